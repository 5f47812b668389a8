"""What cameras record beside the picture: rotation, gravity and GPS. Start at `reading.py`."""
