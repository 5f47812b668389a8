"""A faster `cv2.remap` for 8-bit planes, bilinear sampling and a constant border.

A warp is smooth, so the pixels of an 8x8 output block nearly always come from one 16x16 window
of the source. Loading that window whole and picking from it in registers is much cheaper than
fetching four taps from memory for every pixel.

    sampler.py     the public class: checks its arguments and shares out the work
    tables.py      maps -> a table of blocks
    kernel.py      table + source -> output, and why its unchecked memory accesses are safe
    blocks.py      the vector code for one block
    taps.py        picking taps from a window, once for each instruction path
    vectors.py     a little notation for writing vector code
    compiling.py   the options given to numba
    cpu.py         which instruction path to use
"""

from fishstream.render.fast.cpu import beats_opencv, instruction_path
from fishstream.render.fast.sampler import FastSampler

__all__ = ["FastSampler", "beats_opencv", "instruction_path"]
