"""Rotation measured from the picture. Start at `tracker.py`."""
