"""Sinks, which take rendered frames to files, streams and devices. Start at `outputs.py`."""
