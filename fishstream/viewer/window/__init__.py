"""The preview in a desktop window, which OpenCV provides. Start at `preview.py`."""
