"""The geometry of a warp: output pixel -> ray -> rotation -> lens -> source pixel.

A `View` gives the ray of each output pixel, a `Camera` describes the source, and `maps.py` joins
the two. Nothing here reads a picture or a file, and it depends only on numpy and numba.
"""
