"""Hides the seam between two lenses, by matching their exposure and compensating their parallax.

    stitcher.py    measures a few frames each second, and smooths the results over time
    strip.py       the overlap of the lenses, unrolled so that they can be compared
    exposure.py    gains that match exposure, white balance and vignetting
    parallax.py    displacements that align near objects, and a seam that avoids the rest
      flow.py        the optical flow between the lenses
      path.py        the probabilities of closed paths through a table of costs
    mesh.py        the coarse mesh on which all corrections are given
    tone.py        the tone curve that applies a gain
    corrector.py   applies the corrections to a copy of the source, for the remap sampler

The grid sampler needs no such copy, because it applies the corrections while it samples.
"""
