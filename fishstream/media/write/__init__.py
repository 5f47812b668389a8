"""Sinks: frames to files, pieces and streams."""
