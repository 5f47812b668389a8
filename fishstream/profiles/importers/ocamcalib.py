"""Scaramuzza's model: OCamCalib's `calib_results.txt`, and the JSON of py-OCamCalib."""

import re

from fishstream.errors import UsageError
from fishstream.profiles.importers.fields import Fields, checked_size
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

LINES = ("the direct polynomial", "the inverse polynomial", "the centre", "c, d, e", "the size")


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
    # From the highest power down. The last term is what the fit left over at the axis.
    terms = fields.numbers("inverse_poly")[-2::-1]
    camera = Intrinsics("polynomial", terms, (c, f), (x, y), None, (d / c, e / f))
    return Calibration("py-OCamCalib", {"0": camera})
