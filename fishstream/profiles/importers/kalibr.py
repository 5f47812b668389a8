"""Kalibr's camera chains. A fisheye is labelled `pinhole` there, with `equidistant` distortion."""

import re

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.space import Array
from fishstream.profiles.importers.fields import Fields, plain, unsupported
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

# By camera model and distortion model: our model, and how many numbers precede the focal lengths.
MODELS = {
    ("pinhole", "equidistant"): ("kannala-brandt", 0),
    ("pinhole", "equi"): ("kannala-brandt", 0),
    ("pinhole", "radtan"): ("pinhole", 0),
    ("pinhole", "none"): ("pinhole", 0),
    ("omni", "radtan"): ("unified", 1),
    ("omni", "none"): ("unified", 1),
    ("eucm", "none"): ("extended-unified", 2),
    ("ds", "none"): ("double-sphere", 2),
}
DISTORTION_TERMS = 4


def read_kalibr(fields: Fields) -> Calibration | None:
    tables = {"cam0": fields} if _is_camera(fields) else dict(fields.tables())
    if not any(map(_is_camera, tables.values())):
        return None
    cameras: dict[str, Intrinsics | UsageError] = {}
    pose: Array | None = None
    for name, table in tables.items():
        # By name too, or a damaged first camera would quietly give way to the second.
        if _is_camera(table) or re.fullmatch(r"cam\d+", plain(name)):
            is_placed = cameras or table.has("T_cam_imu", "T_imu_cam")
            pose = _pose(table, pose) if is_placed else np.eye(3)
            cameras[name] = _camera(table, pose)
    return Calibration("Kalibr", cameras)


def _is_camera(table: Fields) -> bool:
    return table.has("intrinsics") and table.has("camera_model")


def _camera(table: Fields, pose: Array | None) -> Intrinsics | UsageError:
    projection, distortion = table.get("camera_model"), table.get("distortion_model")
    key = plain(projection), plain(distortion)
    if key not in MODELS:
        return unsupported("Kalibr's model", f"{projection}-{distortion}")
    model, leading = MODELS[key]
    *terms, fx, fy, cx, cy = table.numbers("intrinsics", count=leading + 4)
    if key[1] != "none":
        keys = "distortion_coeffs", "distortion_coefficients"
        terms += table.numbers(*keys, count=DISTORTION_TERMS)
    size = table.size("resolution")
    return Intrinsics(model, tuple(terms), (fx, fy), (cx, cy), size, pose=pose)


def _pose(table: Fields, previous: Array | None) -> Array | None:
    """T_a_b takes points from b to a. Kalibr writes the first two, and OpenVINS the third."""
    if table.has("T_cn_cnm1") and previous is not None:
        return np.asarray(previous @ table.rotation("T_cn_cnm1").T)
    if table.has("T_cam_imu"):
        return table.rotation("T_cam_imu").T
    return table.rotation("T_imu_cam") if table.has("T_imu_cam") else None
