"""Sources of frames: files, streams and cameras. `media/opening.py` chooses among them."""
