"""Watching and steering a source while it plays."""
