"""Importers for the calibration tools of robotics: Kalibr, Basalt and camodocal."""

import re

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.space import Array, Size
from fishstream.options.values import normal_name
from fishstream.profiles.importers.calibration import Calibration, Intrinsics
from fishstream.profiles.importers.documents import (
    DocumentTable,
    checked_size,
    normalize_key,
    unsupported,
)

# Kalibr's camera model and distortion model give our model, and the count of numbers that come
# before the focal lengths. Kalibr labels a fisheye `pinhole`, with `equidistant` distortion.
KALIBR_MODELS = {
    ("pinhole", "equidistant"): ("kannala-brandt", 0),
    ("pinhole", "equi"): ("kannala-brandt", 0),
    ("pinhole", "radtan"): ("pinhole", 0),
    ("pinhole", "none"): ("pinhole", 0),
    ("omni", "radtan"): ("unified", 1),
    ("omni", "none"): ("unified", 1),
    ("eucm", "none"): ("extended-unified", 2),
    ("ds", "none"): ("double-sphere", 2),
}
KALIBR_DISTORTION_COUNT = 4
# Basalt's camera type gives our model, and the keys of its coefficients.
BASALT_MODELS = {
    "ds": ("double-sphere", "xi alpha"),
    "eucm": ("extended-unified", "alpha beta"),
    "ucm": ("extended-unified", "alpha"),  # the same model with a beta of 1
    "kb4": ("kannala-brandt", "k1 k2 k3 k4"),
    "pinhole": ("pinhole", ""),
    "pinhole-radtan8": ("pinhole", "k1 k2 p1 p2 k3 k4 k5 k6"),
}
BROWN_CONRADY_KEYS = "k1 k2 p1 p2"


def read_kalibr(document: DocumentTable) -> Calibration | None:
    """Read a camera chain of Kalibr or OpenVINS, or a file with one such camera."""
    tables = {"cam0": document} if _is_kalibr_camera(document) else dict(document.tables())
    if not any(map(_is_kalibr_camera, tables.values())):
        return None
    cameras: dict[str, Intrinsics | UsageError] = {}
    pose: Array | None = None
    for name, table in tables.items():
        # The name counts too. Otherwise a damaged first camera would be skipped in silence.
        if _is_kalibr_camera(table) or re.fullmatch(r"cam\d+", normalize_key(name)):
            is_origin = not cameras and not table.has("T_cam_imu", "T_imu_cam")
            pose = np.eye(3) if is_origin else _kalibr_pose(table, pose)
            cameras[name] = _kalibr_camera(table, pose)
    return Calibration("Kalibr", cameras)


def _is_kalibr_camera(table: DocumentTable) -> bool:
    return table.has("intrinsics") and table.has("camera_model")


def _kalibr_camera(table: DocumentTable, pose: Array | None) -> Intrinsics | UsageError:
    """Read one camera, or return the error for a model that is not supported."""
    projection, distortion = table.get("camera_model"), table.get("distortion_model")
    key = normalize_key(projection), normalize_key(distortion)
    if key not in KALIBR_MODELS:
        return unsupported("Kalibr's model", f"{projection}-{distortion}")
    model, leading_count = KALIBR_MODELS[key]
    *coefficients, fx, fy, cx, cy = table.numbers("intrinsics", count=leading_count + 4)
    if key[1] != "none":
        keys = "distortion_coeffs", "distortion_coefficients"
        coefficients += table.numbers(*keys, count=KALIBR_DISTORTION_COUNT)
    size = table.size("resolution")
    return Intrinsics(model, tuple(coefficients), (fx, fy), (cx, cy), size, pose=pose)


def _kalibr_pose(table: DocumentTable, previous: Array | None) -> Array | None:
    """Return the rotation from a camera to the rig, given that of the previous camera.

    T_a_b takes points from b to a. Kalibr writes the first two keys, and OpenVINS the third.
    """
    if table.has("T_cn_cnm1") and previous is not None:
        return np.asarray(previous @ table.rotation("T_cn_cnm1").T)
    if table.has("T_cam_imu"):
        return table.rotation("T_cam_imu").T
    return table.rotation("T_imu_cam") if table.has("T_imu_cam") else None


def read_basalt(document: DocumentTable) -> Calibration | None:
    """Read Basalt's JSON."""
    if not document.has("value0"):
        return None
    rig = document.table("value0")
    entries = _basalt_list(rig, "intrinsics")
    sides = rig.numbers("resolution", count=2 * len(entries))
    poses = _basalt_list(rig, "T_imu_cam") if rig.has("T_imu_cam") else []
    cameras = {}
    for index, entry in enumerate(entries):
        size = checked_size("resolution", *sides[2 * index : 2 * index + 2])
        pose = _basalt_pose(poses[index]) if index < len(poses) else None
        cameras[f"cam{index}"] = _basalt_camera(entry, size, pose)
    return Calibration("Basalt", cameras)


def _basalt_list(rig: DocumentTable, key: str) -> list[DocumentTable]:
    """Read a list that has one table for each camera."""
    entries = rig.get(key)
    if not isinstance(entries, list) or not entries:
        raise UsageError(f"{key} must be a list with an entry for each camera")
    return [DocumentTable(entry, f"{key}[{index}]") for index, entry in enumerate(entries)]


def _basalt_camera(entry: DocumentTable, size: Size, pose: Array | None) -> Intrinsics | UsageError:
    """Read one camera, or return the error for a model that is not supported."""
    camera_type = normal_name(str(entry.get("camera_type")))
    if camera_type not in BASALT_MODELS:
        return unsupported("Basalt's model", camera_type)
    model, keys = BASALT_MODELS[camera_type]
    table = entry.table("intrinsics")
    fx, fy, cx, cy = table.named_numbers("fx fy cx cy")
    coefficients = table.named_numbers(keys)
    if camera_type == "ucm":
        coefficients += (1.0,)
    return Intrinsics(model, coefficients, (fx, fy), (cx, cy), size, pose=pose)


def _basalt_pose(pose: DocumentTable) -> Array | None:
    """Convert a quaternion to a matrix. scipy could do it, but it is slow to import."""
    quaternion = np.array(pose.named_numbers("qx qy qz qw"))
    if np.linalg.norm(quaternion) == 0:
        return None
    x, y, z, w = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.asarray(np.eye(3) + 2 * w * cross + 2 * cross @ cross)


def read_camodocal(document: DocumentTable) -> Calibration | None:
    """Read camodocal's YAML, which VINS-Mono and KITTI-360 use too."""
    if not document.has("model_type"):
        return None
    model_type = normalize_key(document.text("model_type"))
    if model_type == "mei":
        model, projection_keys = "unified", "gamma1 gamma2 u0 v0"
        xi = document.table("mirror_parameters").number("xi")
        distortion = document.table("distortion_parameters")
        coefficients = (xi, *distortion.named_numbers(BROWN_CONRADY_KEYS))
    elif model_type == "kannalabrandt":
        model, projection_keys = "kannala-brandt", "mu mv u0 v0"
        coefficients = document.table("projection_parameters").named_numbers("k2 k3 k4 k5")
    elif model_type in ("pinhole", "pinholefull"):
        model, projection_keys = "pinhole", "fx fy cx cy"
        table = document.table("distortion_parameters")
        rational = [table.number(key) if table.has(key) else 0 for key in ("k3", "k4", "k5", "k6")]
        coefficients = (*table.named_numbers(BROWN_CONRADY_KEYS), *rational)
    else:
        raise unsupported("camodocal's model", document.text("model_type"))
    fx, fy, cx, cy = document.table("projection_parameters").named_numbers(projection_keys)
    size = checked_size("the image size", *document.named_numbers("image_width image_height"))
    camera = Intrinsics(model, coefficients, (fx, fy), (cx, cy), size)
    return Calibration("camodocal", {"0": camera})
