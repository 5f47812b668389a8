"""The numba kernels that fill the maps, one for each kind of source."""
