"""Profiles, which are settings as people write them, and the calibration files of other tools."""
