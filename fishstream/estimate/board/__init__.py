"""A lens calibrated from pictures of a chessboard."""
