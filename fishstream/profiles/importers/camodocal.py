"""camodocal's YAML, which VINS-Mono and KITTI-360 use too."""

from fishstream.profiles.importers.fields import Fields, checked_size, plain, unsupported
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

BROWN = "k1 k2 p1 p2"


def read_camodocal(fields: Fields) -> Calibration | None:
    if not fields.has("model_type"):
        return None
    kind = plain(fields.word("model_type"))
    if kind == "mei":
        model, pixels = "unified", "gamma1 gamma2 u0 v0"
        xi = fields.table("mirror_parameters").number("xi")
        terms = (xi, *fields.table("distortion_parameters").each(BROWN))
    elif kind == "kannalabrandt":
        model, pixels = "kannala-brandt", "mu mv u0 v0"
        terms = fields.table("projection_parameters").each("k2 k3 k4 k5")
    elif kind in ("pinhole", "pinholefull"):
        model, pixels = "pinhole", "fx fy cx cy"
        table = fields.table("distortion_parameters")
        rational = [table.number(key) if table.has(key) else 0 for key in ("k3", "k4", "k5", "k6")]
        terms = (*table.each(BROWN), *rational)
    else:
        raise unsupported("camodocal's model", fields.word("model_type"))
    fx, fy, cx, cy = fields.table("projection_parameters").each(pixels)
    size = checked_size("the image size", *fields.each("image_width image_height"))
    return Calibration("camodocal", {"0": Intrinsics(model, terms, (fx, fy), (cx, cy), size)})
