"""Maps applied to frames: planes, the seam, and filtering where the output is coarse."""
