"""Scaramuzza's model: OCamCalib's `calib_results.txt`, and the JSON of py-OCamCalib."""

import re

import numpy as np
from numpy.polynomial import Polynomial

from fishstream.errors import UsageError
from fishstream.geometry.lens_models import Coefficients
from fishstream.profiles.importers.fields import Fields, checked_size
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

LINES = ("the direct polynomial", "the inverse polynomial", "the centre", "c, d, e", "the size")
INVERSE_DEGREE = 12
INVERSE_SAMPLES = 400


def read_ocamcalib(text: str) -> Calibration | None:
    lines = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    if (
        not lines
        or len(lines[0]) < 2
        or not re.fullmatch(r"\d+ [-+]?\d\S*", " ".join(lines[0][:2]))
    ):
        return None
    if len(lines) != len(LINES):
        raise UsageError(f"an OCamCalib file has five lines of numbers; this has {len(lines)}")
    fields = Fields(dict(zip(LINES, lines, strict=True)))
    count, *terms = fields.numbers("the inverse polynomial")
    if count != len(terms):
        raise UsageError(f"the inverse polynomial has {len(terms)} terms, but says {count:g}")
    row, column = fields.numbers("the centre", count=2)
    c, d, e = fields.numbers("c, d, e", count=3)
    if c <= 0:
        raise UsageError(f"the affine parameter c must be near 1, not {c:g}")
    height, width = fields.numbers("the size", count=2)
    size = checked_size("the size", width, height)
    # The polynomial gives pixels, so the focal lengths only hold the stretch.
    camera = Intrinsics("ocamcalib", tuple(terms), (1, c), (column, row), size, (e, d / c))
    return Calibration("OCamCalib", {"0": camera})


def read_py_ocamcalib(fields: Fields) -> Calibration | None:
    """Here the centre is x then y, and the size is not given."""
    if not fields.has("taylor_coefficient"):
        return None
    x, y = fields.numbers("distortion_center", count=2)
    (c, d), (e, f) = fields.matrix(2, "stretch_matrix").tolist()
    if min(c, f) <= 0:
        raise UsageError("stretch_matrix must be near the identity")
    direct = fields.numbers("taylor_coefficient")
    terms, fov = _inverted(direct, float(np.hypot(x, y)))
    camera = Intrinsics("ocamcalib", terms, (c, f), (x, y), None, (d / c, e / f), fov)
    return Calibration("py-OCamCalib", {"0": camera})


def _inverted(direct: Coefficients, corner: float) -> tuple[Coefficients, float]:
    """The inverse polynomial and the FOV that it covers, out to the frame's corner.

    The file's own `inverse_poly` is fitted over less than that, and runs wild beyond it.
    """
    radii = np.linspace(0, corner, INVERSE_SAMPLES)
    with np.errstate(all="ignore"):
        angles = np.arctan2(radii, Polynomial(direct or (0,))(radii))
    count = int(np.argmin(np.append(np.diff(angles) > 0, False)))
    if count < INVERSE_SAMPLES // 4:
        raise UsageError("taylor_coefficient describes no picture")
    inverse = Polynomial.fit(angles[:count] - np.pi / 2, radii[:count], INVERSE_DEGREE)
    return tuple(map(float, inverse.convert().coef)), float(2 * np.degrees(angles[count - 1]))
