"""Profiles: settings as people write them, in TOML files and in flags."""
