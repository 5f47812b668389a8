"""Basalt's JSON."""

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.space import Array, Size
from fishstream.options.values import normal_name
from fishstream.profiles.importers.fields import Fields, checked_size, unsupported
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics

MODELS = {
    "ds": ("double-sphere", "xi alpha"),
    "eucm": ("extended-unified", "alpha beta"),
    "ucm": ("extended-unified", "alpha"),  # the same with a beta of 1
    "kb4": ("kannala-brandt", "k1 k2 k3 k4"),
    "pinhole": ("pinhole", ""),
    "pinhole-radtan8": ("pinhole", "k1 k2 p1 p2 k3 k4 k5 k6"),
}


def read_basalt(fields: Fields) -> Calibration | None:
    if not fields.has("value0"):
        return None
    rig = fields.table("value0")
    entries = _entries(rig, "intrinsics")
    sides = rig.numbers("resolution", count=2 * len(entries))
    poses = _entries(rig, "T_imu_cam") if rig.has("T_imu_cam") else []
    cameras = {}
    for index, entry in enumerate(entries):
        size = checked_size("resolution", *sides[2 * index : 2 * index + 2])
        pose = _rotation(poses[index]) if index < len(poses) else None
        cameras[f"cam{index}"] = _camera(entry, size, pose)
    return Calibration("Basalt", cameras)


def _entries(rig: Fields, key: str) -> list[Fields]:
    entries = rig.get(key)
    if not isinstance(entries, list) or not entries:
        raise UsageError(f"{key} must be a list with an entry for each camera")
    return [Fields(entry, f"{key}[{index}]") for index, entry in enumerate(entries)]


def _camera(entry: Fields, size: Size, pose: Array | None) -> Intrinsics | UsageError:
    kind = normal_name(str(entry.get("camera_type")))
    if kind not in MODELS:
        return unsupported("Basalt's model", kind)
    model, keys = MODELS[kind]
    table = entry.table("intrinsics")
    fx, fy, cx, cy = table.each("fx fy cx cy")
    terms = table.each(keys) + ((1.0,) if kind == "ucm" else ())
    return Intrinsics(model, terms, (fx, fy), (cx, cy), size, pose=pose)


def _rotation(pose: Fields) -> Array | None:
    quaternion = np.array(pose.each("qx qy qz qw"))
    if np.linalg.norm(quaternion) == 0:
        return None
    x, y, z, w = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.asarray(np.eye(3) + 2 * w * cross + 2 * cross @ cross)
