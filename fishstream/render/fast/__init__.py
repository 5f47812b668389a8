"""A faster way to warp planes of 8 to 16 bits, with bilinear or cubic sampling.

Maps are smooth nearly everywhere, so they are traced on a coarse lattice and filled in while the
picture is sampled. No full maps are built or read, and a view may turn on every frame.

    cells.py         the cells of 16x16 samples, and which of them are smooth
    grid.py          tracing the lattice, and every sample of the other cells
    corrections.py   a grid with exposure and parallax in it
    sampler.py       checks the arguments and shares out the work
    kernel.py        grid + source -> output
    fields.py        a cell's values, row by row
    tones.py         the gains that match exposure
    taps.py          the reads of the source, and why they are safe
"""

from fishstream.render.fast.corrections import pack_meshes
from fishstream.render.fast.grid import Grid, trace_grid
from fishstream.render.fast.sampler import Stitching, sample
from fishstream.render.fast.taps import TAPS

__all__ = ["TAPS", "Grid", "Stitching", "pack_meshes", "sample", "trace_grid"]
