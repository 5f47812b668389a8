"""Gyroflow's lens profiles."""

from dataclasses import replace

from fishstream.errors import UsageError
from fishstream.profiles.importers.fields import Fields, plain, unsupported
from fishstream.profiles.importers.intrinsics import Calibration
from fishstream.profiles.importers.opencv import from_matrix

SCALE_KEYS = ("input_horizontal_stretch", "input_vertical_stretch", "crop")
UNSCALED = (0, 1)  # 0 is a value that was never set


def read_gyroflow(fields: Fields) -> Calibration | None:
    if not fields.has("fisheye_params"):
        return None
    _refuse_reshaping(fields)
    table = fields.table("fisheye_params")
    name = fields.word("distortion_model", default="opencv_fisheye")
    if plain(name) == "opencvfisheye":
        terms = table.numbers("distortion_coeffs", count=4)
        # Zeros mean no distortion here, and an equidistant lens to OpenCV.
        model, terms = ("kannala-brandt", terms) if any(terms) else ("pinhole", ())
    elif plain(name) == "insta360":
        k1, k2, k3, p1, p2, xi = table.numbers("distortion_coeffs", count=6)
        model, terms = "unified", (xi, k1, k2, p1, p2, k3)
    else:
        raise unsupported("Gyroflow's model", name)
    width, height = fields.size("calib_dimension")
    camera = from_matrix(model, terms, table.matrix(3, "camera_matrix"), (width, height))
    if fields.word("asymmetrical").lower() != "true":  # Gyroflow then ignores the matrix's centre
        camera = replace(camera, center=((width - 1) / 2, (height - 1) / 2))
    return Calibration("Gyroflow", {"0": camera})


def _refuse_reshaping(fields: Fields) -> None:
    """These change the picture after the lens, so ignoring one would bend it."""
    if fields.has("digital_lens"):
        raise unsupported("Gyroflow's digital_lens", fields.word("digital_lens"))
    if fields.word("is_superview").lower() == "true":
        raise unsupported("Gyroflow's digital lens", "SuperView")
    if fields.has("distortion_model_id") and fields.number("distortion_model_id"):
        raise unsupported("Gyroflow's distortion_model_id", fields.get("distortion_model_id"))
    for key in SCALE_KEYS:
        if fields.has(key) and fields.number(key) not in UNSCALED:
            raise UsageError(f"Gyroflow's {key} of {fields.number(key):g} is not supported")
