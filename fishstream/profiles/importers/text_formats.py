"""Importers for tools with a text format of their own: OCamCalib and fusion2sphere.

The JSON of py-OCamCalib is here too, because it describes the same model as OCamCalib.
"""

import math
import re

from fishstream.errors import UsageError
from fishstream.geometry.space import Size
from fishstream.options import values
from fishstream.options.values import field_of_view
from fishstream.profiles.importers.calibration import Calibration, Intrinsics
from fishstream.profiles.importers.documents import DocumentTable, checked_size, unsupported

# The lines of the file in order, by the names that messages use.
OCAMCALIB_LINES = (
    "the direct polynomial",
    "the inverse polynomial",
    "the centre",
    "c, d, e",
    "the size",
)
FUSION_LENSES = ("front", "back")
FUSION_KEYS = ("IMAGE", "RADIUS", "CENTER", "FOV")
FUSION_DEFAULT_FOV = 180.0


def read_ocamcalib(text: str) -> Calibration | None:
    """Read OCamCalib's `calib_results.txt`, which holds Scaramuzza's model with rows first."""
    lines = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    # The file starts with the number of terms and the first term.
    if not lines or not re.fullmatch(r"\d+ [-+]?\d\S*", " ".join(lines[0][:2])):
        return None
    if len(lines) != len(OCAMCALIB_LINES):
        raise UsageError(f"an OCamCalib file has five lines of numbers; this has {len(lines)}")
    table = DocumentTable(dict(zip(OCAMCALIB_LINES, lines, strict=True)))
    count, *terms = table.numbers("the inverse polynomial")
    if count != len(terms):
        raise UsageError(f"the inverse polynomial has {len(terms)} terms, but says {count:g}")
    row, column = table.numbers("the centre", count=2)
    c, d, e = table.numbers("c, d, e", count=3)
    if c <= 0:
        raise UsageError(f"the affine parameter c must be near 1, not {c:g}")
    height, width = table.numbers("the size", count=2)
    size = checked_size("the size", width, height)
    # The polynomial gives pixels, so the focal lengths hold only the stretch.
    camera = Intrinsics("ocamcalib", tuple(terms), (1, c), (column, row), size, (e, d / c))
    return Calibration("OCamCalib", {"0": camera})


def read_py_ocamcalib(document: DocumentTable) -> Calibration | None:
    """Read the JSON of py-OCamCalib. It gives the centre as x then y, and no image size."""
    if not document.has("taylor_coefficient"):
        return None
    x, y = document.numbers("distortion_center", count=2)
    (c, d), (e, f) = document.matrix(2, "stretch_matrix").tolist()
    if min(c, f) <= 0:
        raise UsageError("stretch_matrix must be near the identity")
    # The file lists the highest power first. The last term is only the fit's error at the axis.
    terms = document.numbers("inverse_poly")[-2::-1]
    camera = Intrinsics("polynomial", terms, (c, f), (x, y), None, (d / c, e / f))
    return Calibration("py-OCamCalib", {"0": camera})


def read_fusion2sphere(text: str) -> Calibration | None:
    """Read a parameter file of fusion2sphere: two equidistant lenses, each in its own picture."""
    lines = [line.partition("#")[0].partition(":") for line in text.split("\n")]
    entries = [(key.strip().upper(), value.split()) for key, _, value in lines if key.strip()]
    if not entries or entries[0][0] != "IMAGE" or "RADIUS" not in dict(entries):
        return None
    tables: list[dict[str, list[str]]] = []
    for key, words in entries:
        if key not in FUSION_KEYS:  # the other keys are flips and rotations
            raise unsupported("fusion2sphere's key", key)
        if key == "IMAGE":
            tables.append({})
        if key in tables[-1]:
            raise UsageError(f"{key} is given twice for one image")
        tables[-1][key] = words
    if len(tables) != len(FUSION_LENSES):
        raise UsageError(f"a fusion2sphere file has two IMAGE lines; this has {len(tables)}")
    size = _size_in_comment(text)
    cameras = {
        name: _fusion_camera(DocumentTable(table, name), size)
        for name, table in zip(FUSION_LENSES, tables, strict=True)
    }
    return Calibration("fusion2sphere", cameras, is_pair=True)


def _size_in_comment(text: str) -> Size | None:
    """Read the size from the comment `# front - W x H`, with which published files start.

    The format itself has no key for the size.
    """
    match = re.match(r"\s*#.{0,40}front\W+(\d{1,5}) ?[x×] ?(\d{1,5})\b", text, re.IGNORECASE)
    return checked_size("the size", int(match[1]), int(match[2])) if match else None


def _fusion_camera(table: DocumentTable, size: Size | None) -> Intrinsics:
    x, y = table.numbers("CENTER", count=2)
    fov = table.number("FOV") if table.has("FOV") else FUSION_DEFAULT_FOV
    focal = table.number("RADIUS") / math.radians(values.parsed("FOV", field_of_view, fov) / 2)
    return Intrinsics("equidistant", (), (focal, focal), (x, y), size, fov=fov)
