"""Applies maps to frames. `warper.py` is the entry point, and hands each plane to a sampler.

warper.py            settings and a frame -> the output frame
sampling.py          the choice of sampler, interpolation and supersampling
remap_sampler.py     the reference sampler: full maps and `cv2.remap`
grid_sampler.py      the fast sampler, for planes of 8 to 16 bits
  grid.py              its sparse maps
  grid_kernel.py       its SIMD kernel
  interpolation.py     that kernel's reads of the source, and why they are safe
stitch/              exposure and parallax corrections between two lenses
attached_objects.py  masks of what moves with the camera, for photogrammetry
"""
