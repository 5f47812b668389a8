"""Cameras that are attached to this machine. `capture.py` opens one, through OpenCV."""
