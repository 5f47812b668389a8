"""The HTTP server: streams of the views, and a page to steer them. Start at `server.py`."""
