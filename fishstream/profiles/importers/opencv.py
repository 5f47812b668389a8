"""Importers for files with a camera matrix and distortion coefficients: OpenCV, ROS and Gyroflow.

OpenCV has no fixed layout, so this module knows the names that its samples and tutorials use.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.lens_models import MODELS, Coefficients
from fishstream.geometry.space import Array, Size
from fishstream.options import values
from fishstream.profiles.importers.calibration import Calibration, Intrinsics
from fishstream.profiles.importers.documents import (
    DocumentTable,
    checked_size,
    normalize_key,
    unsupported,
)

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
# These follow K and D in the keys of a single camera, and of the cameras of a stereo pair.
KEY_SUFFIXES = ("", "0", "1", "2", "left", "right", "L", "R")

MODEL_ALIASES = {
    "kannala-brandt": ("equidistant", "fisheye", "opencv_fisheye", "kannala_brandt", "kb4"),
    "pinhole": ("plumb_bob", "rational_polynomial", "pinhole", "radtan", "opencv", "brown_conrady"),
    "unified": ("omnidir", "omni", "mei"),
}
FISHEYE_COEFFICIENT_COUNT = 4
PINHOLE_COEFFICIENT_COUNTS = (0, 4, 5, 8, 12, 14)
FISHEYE_NOTE = (
    "the calibration has four coefficients and names no model, so it is read as OpenCV's fisheye;"
    " for an ordinary lens, add distortion_model: plumb_bob"
)

GYROFLOW_SCALE_KEYS = ("input_horizontal_stretch", "input_vertical_stretch", "crop")
GYROFLOW_UNSCALED = (0, 1)  # 0 means that the value was never set


class _CameraEntry(NamedTuple):
    """The place of one camera's keys in a file."""

    name: str
    table: DocumentTable
    suffix: str  # of each key, as in K1 and D1


def read_opencv(document: DocumentTable) -> Calibration | None:
    """Read a file from OpenCV, or a `camera_info` from ROS."""
    entries = _find_cameras(document)
    if not entries:
        return None
    cameras = {entry.name or "0": _read_camera(entry, document) for entry in entries}
    if len(entries) == 2:
        poses = _stereo_poses(entries[0], entries[1], document)
        cameras = {
            name: replace(cameras[name], pose=pose)
            for name, pose in zip(cameras, poses, strict=True)
        }
    is_model_guessed = any(
        camera.model == "kannala-brandt" and _declared_model(entry.table, document) is None
        for camera, entry in zip(cameras.values(), entries, strict=True)
    )
    tool = "ROS" if _is_ros(document) else "OpenCV"
    return Calibration(tool, cameras, note=FISHEYE_NOTE if is_model_guessed else "")


def _find_cameras(document: DocumentTable) -> list[_CameraEntry]:
    """Look for cameras at the top level, then in a section each, then together in one section."""
    if entries := _cameras_in(document):
        return entries
    sections = list(document.tables())
    if entries := [_CameraEntry(key, table, "") for key, table in sections if _has_matrix(table)]:
        return entries
    for _, table in sections:
        if entries := _cameras_in(table):
            return entries
    return []


def _cameras_in(table: DocumentTable) -> list[_CameraEntry]:
    return [_CameraEntry(each, table, each) for each in KEY_SUFFIXES if _has_matrix(table, each)]


def _has_matrix(table: DocumentTable, suffix: str = "") -> bool:
    return table.has(*(key + suffix for key in MATRIX_KEYS))


def _is_ros(table: DocumentTable) -> bool:
    return table.has("rectification_matrix") and table.has("projection_matrix")


def _stereo_poses(
    first: _CameraEntry, second: _CameraEntry, document: DocumentTable
) -> list[Array | None]:
    """Return the rotation of each camera to common axes, where the file gives it.

    R takes the first camera's rays to the second's. R1 and R2 take each to the rectified axes.
    """
    table = first.table if first.table is second.table else document
    if table.has(*ROTATION_KEYS):
        return [np.eye(3), table.rotation(*ROTATION_KEYS).T]
    keys = [f"R{entry.suffix}" for entry in (first, second)]
    return [table.rotation(key) if table.has(key) else None for key in keys]


def _read_camera(entry: _CameraEntry, document: DocumentTable) -> Intrinsics:
    """Read one camera. If the file names no model, the number of coefficients decides."""
    _, table, suffix = entry
    matrix = table.matrix(3, *(key + suffix for key in MATRIX_KEYS))
    coefficients = table.distortion(*(key + suffix for key in DISTORTION_KEYS))
    count = len(coefficients)
    model_by_count = "kannala-brandt" if count == FISHEYE_COEFFICIENT_COUNT else "pinhole"
    model = _declared_model(table, document) or model_by_count
    if model == "pinhole":
        coefficients = _pinhole_coefficients(coefficients)
    elif count < FISHEYE_COEFFICIENT_COUNT or any(coefficients[FISHEYE_COEFFICIENT_COUNT:]):
        raise UsageError(f"the {model} model has four coefficients, not {count}")
    else:
        coefficients = coefficients[:FISHEYE_COEFFICIENT_COUNT]  # ROS pads them with a zero
    if model == "unified":
        coefficients = (table.number("xi" + suffix), *coefficients)
    return _from_matrix(model, coefficients, matrix, _read_size(table) or _read_size(document))


def _declared_model(table: DocumentTable, document: DocumentTable) -> str | None:
    """Return the lens model that the file names or implies, if there is one."""
    name = table.text(*MODEL_KEYS) or document.text(*MODEL_KEYS)
    if name:
        for model, aliases in MODEL_ALIASES.items():
            if normalize_key(name) in map(normalize_key, aliases):
                return model
        raise unsupported("the distortion model", name)
    if table.has("xi", "xi1"):
        return "unified"
    for key in ("fisheye_model", "fisheye"):
        if table.has(key):
            word = table.text(key)
            is_fisheye = word == "1" or (word != "0" and values.parsed(key, values.boolean, word))
            return "kannala-brandt" if is_fisheye else "pinhole"
    return "pinhole" if _is_ros(table) else None


def _pinhole_coefficients(coefficients: Coefficients) -> Coefficients:
    """Drop the thin prism and tilt coefficients, which must be zero."""
    max_count = MODELS["pinhole"].max_coefficients
    if len(coefficients) not in PINHOLE_COEFFICIENT_COUNTS:
        raise UsageError(f"OpenCV has no model with {len(coefficients)} distortion coefficients")
    if any(coefficients[max_count:]):
        raise UsageError("OpenCV's thin prism and tilted sensor models are not supported")
    return coefficients[:max_count]


def _read_size(table: DocumentTable) -> Size | None:
    if table.has(*WIDTH_KEYS, *HEIGHT_KEYS):
        return checked_size("the image size", table.number(*WIDTH_KEYS), table.number(*HEIGHT_KEYS))
    return table.size(*SIZE_KEYS) if table.has(*SIZE_KEYS) else None


def _from_matrix(
    model: str, coefficients: Coefficients, matrix: Array, size: Size | None
) -> Intrinsics:
    """Take the focal lengths, the principal point and the skew from a camera matrix."""
    if not np.allclose(matrix[2], (0, 0, 1)):
        matrix = matrix.T  # MATLAB stores it transposed
    (fx, skew, cx), (zero, fy, cy), last_row = matrix.tolist()
    if zero or fx <= 0 or not np.allclose(last_row, (0, 0, 1)):
        raise UsageError("the camera matrix must look like [fx, s, cx, 0, fy, cy, 0, 0, 1]")
    shear = 0.0 if model == "pinhole" else skew / fx  # OpenCV's pinhole functions ignore the skew
    return Intrinsics(model, coefficients, (fx, fy), (cx, cy), size, (shear, 0.0))


def read_gyroflow(document: DocumentTable) -> Calibration | None:
    """Read a lens profile of Gyroflow."""
    if not document.has("fisheye_params"):
        return None
    _refuse_digital_lens(document)
    table = document.table("fisheye_params")
    name = document.text("distortion_model", default="opencv_fisheye")
    if normalize_key(name) == "opencvfisheye":
        coefficients = table.numbers("distortion_coeffs", count=4)
        model = "kannala-brandt"
        if not any(coefficients):
            # To Gyroflow, zeros mean no distortion. To OpenCV they mean an equidistant lens.
            model, coefficients = "pinhole", ()
    elif normalize_key(name) == "insta360":
        k1, k2, k3, p1, p2, xi = table.numbers("distortion_coeffs", count=6)
        model, coefficients = "unified", (xi, k1, k2, p1, p2, k3)
    else:
        raise unsupported("Gyroflow's model", name)
    width, height = document.size("calib_dimension")
    camera = _from_matrix(model, coefficients, table.matrix(3, "camera_matrix"), (width, height))
    if document.text("asymmetrical").lower() != "true":
        # Gyroflow then ignores the principal point in the matrix.
        camera = replace(camera, center=((width - 1) / 2, (height - 1) / 2))
    return Calibration("Gyroflow", {"0": camera})


def _refuse_digital_lens(document: DocumentTable) -> None:
    """Refuse settings that reshape the picture after the lens. Ignoring one would distort it."""
    if document.has("digital_lens"):
        raise unsupported("Gyroflow's digital_lens", document.text("digital_lens"))
    if document.text("is_superview").lower() == "true":
        raise unsupported("Gyroflow's digital lens", "SuperView")
    if document.has("distortion_model_id") and document.number("distortion_model_id"):
        raise unsupported("Gyroflow's distortion_model_id", document.get("distortion_model_id"))
    for key in GYROFLOW_SCALE_KEYS:
        if document.has(key) and document.number(key) not in GYROFLOW_UNSCALED:
            raise UsageError(f"Gyroflow's {key} of {document.number(key):g} is not supported")
