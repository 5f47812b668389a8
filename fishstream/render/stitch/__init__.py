"""Corrections that hide the seam between two lenses, made to the frame before it is rendered."""
