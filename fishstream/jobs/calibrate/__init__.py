"""The files around a chessboard calibration: pictures in, and a lens out."""
