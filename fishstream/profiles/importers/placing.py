"""From calibrated cameras to a profile, and from that to frames of a known size."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.camera import LAYOUTS, default_lenses
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Size, angles_of
from fishstream.options.values import parsed
from fishstream.profiles.importers.intrinsics import Intrinsics
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import LENS_KEYS, Profile, Table

logger = logging.getLogger(__name__)

SHAPE_TOLERANCE = 0.01
PARALLEL_DEGREES = 45
# A centre further than this share of the frame from its middle suggests another resolution.
LIKELY_OFF_CENTER = 0.1


@dataclass(frozen=True)
class Imported(Profile):
    """A profile that keeps the calibration behind it, since pixels need a frame to mean much."""

    cameras: tuple[Intrinsics, ...] = ()


def profile_from(cameras: tuple[Intrinsics, ...], description: str) -> Imported:
    """One camera, or two that share a frame. Until `for_frame`, a missing size is a guess."""
    top: Table = {"description": description, "layout": _layout(cameras)}
    # Two lenses still need aligning unless the file says how they are turned.
    if len(cameras) == 1 or _relative_pose(cameras):
        top = {**top, "refine": False}
    return _placed(Imported(top, cameras=cameras), None)


def for_frame(profile: Profile, size: Size, flags: Table) -> Profile:
    """Any profile, made ready for frames of this size. `flags` are the top keys laid over it."""
    top = {**profile.top, **flags}
    count = LAYOUTS[top.get("layout", "fisheye")]
    if count == 0:
        return profile
    columns, rows = (1, count) if top.get("stacked") else (count, 1)
    cell = size[0] // columns, size[1] // rows
    if not isinstance(profile, Imported):
        if "calibrated_size" in top:
            _check_shape(top["calibrated_size"], size)
        return profile
    if top["layout"] == "perspective":
        raise UsageError("--from perspective is for ideal pictures; a calibration needs no --from")
    camera = profile.cameras[0]
    if camera.size:
        _check_shape(camera.size, cell)
    else:
        _check_center(camera, cell)
    if count > len(profile.cameras):  # one lens stands in for both, so they need aligning
        top = {key: top[key] for key in top if key != "refine"}
    return _placed(replace(profile, top=top), cell)


def _layout(cameras: tuple[Intrinsics, ...]) -> str:
    if len(cameras) == 1:
        return "fisheye"
    pose = _relative_pose(cameras)
    is_parallel = pose is not None and max(abs(pose[0]), abs(pose[1])) < PARALLEL_DEGREES
    return "stereo-fisheye" if is_parallel else "dual-fisheye"


def _relative_pose(cameras: tuple[Intrinsics, ...]) -> tuple[float, float, float] | None:
    """Yaw, pitch and roll of the second camera, as the first sees it."""
    first, second = cameras[0].pose, cameras[-1].pose
    if len(cameras) == 1 or first is None or second is None:
        return None
    return angles_of(first.T @ second)


def _placed(profile: Imported, cell: Size | None) -> Imported:
    """With each lens in its part of the frame. `cell` stands in for a size that is not given."""
    stacked = profile.top.get("stacked", False)
    places = default_lenses(profile.top["layout"], (1, 1), stacked=stacked)
    share = (1, 1 / len(places)) if stacked else (1 / len(places), 1)
    pose = _relative_pose(profile.cameras)
    tables = []
    for index, place in enumerate(places):
        camera = profile.cameras[min(index, len(profile.cameras) - 1)]
        lens = camera.lens(camera.size or cell or _size_around(camera))
        center = np.add(place.center, np.subtract(lens.center, 0.5) * share)
        radius = np.multiply(lens.radius, share)
        yaw, pitch, roll = pose if pose and index else (place.yaw, 0.0, 0.0)
        lens = replace(lens, center=tuple(center), radius=tuple(radius))
        tables.append(_checked_table(replace(lens, yaw=yaw, pitch=pitch, roll=roll)))
    return replace(profile, lenses=tuple(tables))


def _checked_table(lens: Lens) -> Table:
    """Held to the limits of a profile that someone wrote."""
    table = lens_table(lens)
    return {key: parsed(f"the calibration's {key}", LENS_KEYS[key], table[key]) for key in table}


def _size_around(camera: Intrinsics) -> Size:
    x, y = camera.center
    if min(x, y) < 1:
        raise UsageError(f"the centre ({x:g}, {y:g}) is not in pixels from the top-left corner")
    return round(2 * x + 1), round(2 * y + 1)


def _check_shape(calibrated: Size, size: Size) -> None:
    stretch = size[0] / size[1] * calibrated[1] / calibrated[0]
    if abs(stretch - 1) > SHAPE_TOLERANCE:
        logger.warning(
            f"the calibration is for {calibrated[0]}x{calibrated[1]} and this picture is"
            f" {size[0]}x{size[1]}, another shape; it is stretched to fit, which is wrong if the"
            " camera cropped the picture"
        )


def _check_center(camera: Intrinsics, size: Size) -> None:
    shown = f"{size[0]}x{size[1]}"
    x, y = camera.center
    advice = "add image_width and image_height to it"
    if x >= size[0] or y >= size[1]:
        raise UsageError(
            f"the calibration gives no image size, and its centre ({x:.0f}, {y:.0f}) is outside"
            f" this {shown} picture; {advice}"
        )
    if np.abs(np.divide(camera.center, size) - 0.5).max() > LIKELY_OFF_CENTER:
        logger.warning(
            f"the calibration gives no image size, and its centre ({x:.0f}, {y:.0f}) is far from"
            f" the middle of this {shown} picture; if it was made at another size, {advice}"
        )
    else:
        logger.info(f"the calibration gives no image size, so it is taken to be for {shown}")
