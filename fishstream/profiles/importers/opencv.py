"""A camera matrix and distortion coefficients: OpenCV's files, and ROS `camera_info`.

OpenCV has no fixed layout, so this knows the names that its samples and tutorials use.
"""

from dataclasses import replace

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.lens_models import MODELS, Coefficients
from fishstream.geometry.space import Array, Size
from fishstream.options import values
from fishstream.profiles.importers.fields import Fields, checked_size, plain, unsupported
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

MATRIX_KEYS = ("camera_matrix", "K", "mtx", "M", "intrinsic_matrix", "intrinsics", "intrinsic")
DISTORTION_KEYS = (
    "distortion_coefficients",
    "dist_coeffs",
    "dist_coeff",
    "dist_coefs",
    "distortion_coeffs",
    "distortion",
    "dist",
    "D",
)
ROTATION_KEYS = ("R", "rotation_matrix", "rotation", "rot", "om")
MODEL_KEYS = ("distortion_model", "camera_model", "model")
SIZE_KEYS = ("image_size", "resolution", "DIM", "img_size", "camera_resolution", "size")
WIDTH_KEYS = ("image_width", "width")
HEIGHT_KEYS = ("image_height", "height")
# What follows K and D in the keys of one camera, and of a stereo pair.
SUFFIXES = ("", "0", "1", "2", "left", "right", "L", "R")

MODEL_NAMES = {
    "kannala-brandt": ("equidistant", "fisheye", "opencv_fisheye", "kannala_brandt", "kb4"),
    "pinhole": ("plumb_bob", "rational_polynomial", "pinhole", "radtan", "opencv", "brown_conrady"),
    "unified": ("omnidir", "omni", "mei"),
}
FISHEYE_TERMS = 4
PINHOLE_TERMS = (0, 4, 5, 8, 12, 14)
FISHEYE_NOTE = (
    "four coefficients and no model are taken as OpenCV's fisheye;"
    " for an ordinary lens, add distortion_model: plumb_bob"
)


def read_opencv(fields: Fields) -> Calibration | None:
    found = _cameras_in(fields)
    if not found:
        found = [(key, table, "") for key, table in fields.tables() if _has_camera(table, "")]
    if not found:  # one section may hold a whole stereo pair
        found = next(filter(None, (_cameras_in(table) for _, table in fields.tables())), [])
    if not found:
        return None
    cameras = {name or "0": _camera(table, suffix, fields) for name, table, suffix in found}
    if len(found) == 2:
        (_, first, _), (_, second, _) = found
        holder = first if first is second else fields
        poses = _stereo_poses(holder, [suffix for _, _, suffix in found])
        cameras = {
            name: replace(cameras[name], pose=pose)
            for name, pose in zip(cameras, poses, strict=True)
        }
    is_guess = any(
        camera.model == "kannala-brandt" and _stated_model(table, fields) is None
        for camera, (_, table, _) in zip(cameras.values(), found, strict=True)
    )
    tool = "ROS" if _is_ros(fields) else "OpenCV"
    return Calibration(tool, cameras, note=FISHEYE_NOTE if is_guess else "")


def _stereo_poses(fields: Fields, suffixes: list[str]) -> list[Array | None]:
    """R takes the first camera's rays to the second's; R1 and R2 take each to a common frame."""
    if fields.has(*ROTATION_KEYS):
        return [np.eye(3), fields.rotation(*ROTATION_KEYS).T]
    keys = [f"R{suffix}" for suffix in suffixes]
    return [fields.rotation(key) if fields.has(key) else None for key in keys]


def _cameras_in(fields: Fields) -> list[tuple[str, Fields, str]]:
    """The name, the table and the keys' suffix of each camera whose keys are in this table."""
    return [(suffix, fields, suffix) for suffix in SUFFIXES if _has_camera(fields, suffix)]


def _has_camera(fields: Fields, suffix: str) -> bool:
    return fields.has(*(key + suffix for key in MATRIX_KEYS))


def _is_ros(fields: Fields) -> bool:
    return fields.has("rectification_matrix") and fields.has("projection_matrix")


def _camera(fields: Fields, suffix: str, file: Fields) -> Intrinsics:
    matrix = fields.matrix(3, *(key + suffix for key in MATRIX_KEYS))
    terms = fields.distortion(*(key + suffix for key in DISTORTION_KEYS))
    by_count = "kannala-brandt" if len(terms) == FISHEYE_TERMS else "pinhole"
    model = _stated_model(fields, file) or by_count
    if model == "pinhole":
        terms = _pinhole_terms(terms)
    elif len(terms) < FISHEYE_TERMS or any(terms[FISHEYE_TERMS:]):  # ROS pads with a zero
        raise UsageError(f"the {model} model has four coefficients, not {len(terms)}")
    else:
        terms = terms[:FISHEYE_TERMS]
    if model == "unified":
        terms = (fields.number("xi" + suffix), *terms)
    return from_matrix(model, terms, matrix, _size(fields) or _size(file))


def _stated_model(fields: Fields, file: Fields) -> str | None:
    name = fields.word(*MODEL_KEYS) or file.word(*MODEL_KEYS)
    if name:
        for model, names in MODEL_NAMES.items():
            if plain(name) in map(plain, names):
                return model
        raise unsupported("the distortion model", name)
    if fields.has("xi", "xi1"):
        return "unified"
    for key in ("fisheye_model", "fisheye"):
        if fields.has(key):
            word = fields.word(key)
            is_fisheye = word == "1" or (word != "0" and values.parsed(key, values.boolean, word))
            return "kannala-brandt" if is_fisheye else "pinhole"
    return "pinhole" if _is_ros(fields) else None


def _pinhole_terms(terms: Coefficients) -> Coefficients:
    most = MODELS["pinhole"].most
    if len(terms) not in PINHOLE_TERMS:
        raise UsageError(f"OpenCV has no model with {len(terms)} distortion coefficients")
    if any(terms[most:]):
        raise UsageError("OpenCV's thin prism and tilted sensor models are not supported")
    return terms[:most]


def _size(fields: Fields) -> Size | None:
    if fields.has(*WIDTH_KEYS, *HEIGHT_KEYS):
        sides = fields.number(*WIDTH_KEYS), fields.number(*HEIGHT_KEYS)
        return checked_size("the image size", *sides)
    return fields.size(*SIZE_KEYS) if fields.has(*SIZE_KEYS) else None


def from_matrix(model: str, terms: Coefficients, matrix: Array, size: Size | None) -> Intrinsics:
    if not np.allclose(matrix[2], (0, 0, 1)):
        matrix = matrix.T  # as MATLAB has it
    (fx, skew, cx), (zero, fy, cy), last_row = matrix.tolist()
    if zero or fx <= 0 or not np.allclose(last_row, (0, 0, 1)):
        raise UsageError("the camera matrix must look like [fx, s, cx, 0, fy, cy, 0, 0, 1]")
    # OpenCV's pinhole functions ignore this entry.
    shear = 0.0 if model == "pinhole" else skew / fx
    return Intrinsics(model, terms, (fx, fy), (cx, cy), size, (shear, 0.0))
