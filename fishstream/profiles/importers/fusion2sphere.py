"""The parameter files of fusion2sphere: two ideal lenses, each in a picture of its own."""

import math
import re

from fishstream.errors import UsageError
from fishstream.geometry.space import Size
from fishstream.options import values
from fishstream.options.values import field_of_view
from fishstream.profiles.importers.fields import Fields, checked_size, unsupported
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

LENSES = ("front", "back")
KEYS = ("IMAGE", "RADIUS", "CENTER", "FOV")
DEFAULT_FOV = 180.0


def read_fusion2sphere(text: str) -> Calibration | None:
    lines = [line.partition("#")[0].partition(":") for line in text.split("\n")]
    entries = [(key.strip().upper(), value.split()) for key, _, value in lines if key.strip()]
    if not entries or entries[0][0] != "IMAGE" or "RADIUS" not in dict(entries):
        return None
    tables: list[dict[str, list[str]]] = []
    for key, words in entries:
        if key not in KEYS:  # flips and rotations
            raise unsupported("fusion2sphere's key", key)
        if key == "IMAGE":
            tables.append({})
        if key in tables[-1]:
            raise UsageError(f"{key} is given twice for one image")
        tables[-1][key] = words
    if len(tables) != len(LENSES):
        raise UsageError(f"a fusion2sphere file has two IMAGE lines; this has {len(tables)}")
    size = _commented_size(text)
    cameras = zip(LENSES, tables, strict=True)
    lenses = {name: _camera(Fields(table, name), size) for name, table in cameras}
    return Calibration("fusion2sphere", lenses, is_pair=True)


def _commented_size(text: str) -> Size | None:
    """The format has no place for it, but the published files start with `# front - W x H`."""
    found = re.match(r"\s*#.{0,40}front\W+(\d{1,5}) ?[x×] ?(\d{1,5})\b", text, re.IGNORECASE)
    return checked_size("the size", int(found[1]), int(found[2])) if found else None


def _camera(fields: Fields, size: Size | None) -> Intrinsics:
    x, y = fields.numbers("CENTER", count=2)
    fov = fields.number("FOV") if fields.has("FOV") else DEFAULT_FOV
    focal = fields.number("RADIUS") / math.radians(values.parsed("FOV", field_of_view, fov) / 2)
    return Intrinsics("equidistant", (), (focal, focal), (x, y), size, fov=fov)
