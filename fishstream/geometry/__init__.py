"""Output pixel -> ray -> rotation -> lens -> source pixel. No I/O: numpy and numba only."""
