"""The result of every importer, and its conversion to a profile.

A calibration file measures in pixels, and a profile in fractions of the frame. Some files give no
image size, so the conversion is done again by `adapt_to_frame` when the frame size is known.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.camera import LAYOUTS, default_lenses
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS, Coefficients, fold_angle
from fishstream.geometry.space import Array, Pair, Size, euler_angles
from fishstream.options.values import parsed
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import LENS_KEYS, Profile, Table

logger = logging.getLogger(__name__)

MIN_FOV = 1.0  # degrees
ASPECT_RATIO_TOLERANCE = 0.01
MAX_STEREO_ANGLE = 45  # degrees; two lenses whose axes differ by less are a stereo pair
# A centre further than this fraction of the frame from its middle suggests another resolution.
MAX_CENTER_OFFSET = 0.1


@dataclass(frozen=True)
class Intrinsics:
    """One calibrated camera, in pixels."""

    model: str
    coefficients: Coefficients
    focal: Pair
    center: Pair
    size: Size | None  # of the pictures that were calibrated, if the file gives it
    skew: Pair = (0.0, 0.0)
    fov: float | None = None  # few files say where the picture ends
    pose: Array | None = field(default=None, compare=False)  # rotates its rays to the rig's axes

    def __post_init__(self) -> None:
        model = MODELS[self.model]
        count = len(self.coefficients)
        if not model.min_coefficients <= count <= model.max_coefficients:
            raise UsageError(f"the {self.model} model cannot have {count} coefficients")
        if min(self.focal) <= 0:
            raise UsageError(f"the focal length must be above 0, not {min(self.focal):g}")
        if 2 * np.degrees(fold_angle(self.model, self.coefficients)) < MIN_FOV:
            raise UsageError(f"the coefficients of the {self.model} lens give no field of view")

    def to_lens(self, size: Size) -> Lens:
        """Return the lens, given the size of the pictures that the pixel values refer to."""
        pixels = self.focal, self.center, size
        lens = Lens.calibrated(self.model, self.coefficients, *pixels, self.fov)
        return replace(lens, skew=self.skew)


@dataclass(frozen=True)
class Calibration:
    """The cameras in one calibration file."""

    tool: str  # the program that wrote the file, for messages
    # The keys are the names that --camera takes. A camera with an unsupported model is stored as
    # its error, which is raised only if that camera is selected.
    cameras: Mapping[str, Intrinsics | UsageError]
    is_pair: bool = False  # two lenses of one camera, used together unless one is selected
    note: str = ""  # tells the user what had to be assumed


@dataclass(frozen=True)
class ImportedProfile(Profile):
    """A profile that keeps its intrinsics, so that it can be adapted to the frame size later."""

    cameras: tuple[Intrinsics, ...] = ()


def to_profile(cameras: tuple[Intrinsics, ...], description: str) -> ImportedProfile:
    """Make a profile from one camera, or from two that share a frame.

    If the file gives no image size, one is guessed until `adapt_to_frame` is called.
    """
    top: Table = {"description": description, "layout": _choose_layout(cameras)}
    # Two lenses must still be aligned, unless the file gives the rotation between them.
    if len(cameras) == 1 or _relative_pose(cameras):
        top = {**top, "refine": False}
    return _place_lenses(ImportedProfile(top, cameras=cameras), None)


def adapt_to_frame(profile: Profile, size: Size, flags: Table) -> Profile:
    """Adapt any profile to frames of this size, and warn if it was calibrated for other frames.

    `flags` holds the top-level keys that the command line sets. They override the profile's.
    """
    top = {**profile.top, **flags}
    lens_count = LAYOUTS[top.get("layout", "fisheye")]
    if lens_count == 0:
        return profile
    if not isinstance(profile, ImportedProfile):
        if "calibrated_size" in top:
            _check_aspect_ratio(top["calibrated_size"], size)
        return profile
    if top["layout"] == "perspective":
        raise UsageError("--from perspective is for ideal pictures; a calibration needs no --from")
    columns, rows = (1, lens_count) if top.get("stacked") else (lens_count, 1)
    size_per_lens = size[0] // columns, size[1] // rows
    camera = profile.cameras[0]
    if camera.size:
        _check_aspect_ratio(camera.size, size_per_lens)
    else:
        _check_center(camera, size_per_lens)
    if lens_count > len(profile.cameras):
        # One calibration is used for both lenses, so they must still be aligned.
        top = {key: top[key] for key in top if key != "refine"}
    return _place_lenses(replace(profile, top=top), size_per_lens)


def _choose_layout(cameras: tuple[Intrinsics, ...]) -> str:
    """Choose the layout from the number of cameras and the angle between them."""
    if len(cameras) == 1:
        return "fisheye"
    pose = _relative_pose(cameras)
    is_parallel = pose is not None and max(abs(pose[0]), abs(pose[1])) < MAX_STEREO_ANGLE
    return "stereo-fisheye" if is_parallel else "dual-fisheye"


def _relative_pose(cameras: tuple[Intrinsics, ...]) -> tuple[float, float, float] | None:
    """Return the yaw, pitch and roll of the second camera in the axes of the first, if known."""
    first, second = cameras[0].pose, cameras[-1].pose
    if len(cameras) == 1 or first is None or second is None:
        return None
    return euler_angles(first.T @ second)


def _place_lenses(profile: ImportedProfile, size_per_lens: Size | None) -> ImportedProfile:
    """Put each lens in its part of the frame. `size_per_lens` is used if the file gives no size."""
    stacked = profile.top.get("stacked", False)
    defaults = default_lenses(profile.top["layout"], (1, 1), stacked=stacked)
    scale = (1, 1 / len(defaults)) if stacked else (1 / len(defaults), 1)
    pose = _relative_pose(profile.cameras)
    tables = []
    for index, default in enumerate(defaults):
        camera = profile.cameras[min(index, len(profile.cameras) - 1)]
        lens = camera.to_lens(camera.size or size_per_lens or _guess_size(camera))
        center = np.add(default.center, np.subtract(lens.center, 0.5) * scale)
        radius = np.multiply(lens.radius, scale)
        yaw, pitch, roll = pose if pose and index else (default.yaw, 0.0, 0.0)
        lens = replace(lens, center=tuple(center), radius=tuple(radius))
        tables.append(_validated_table(replace(lens, yaw=yaw, pitch=pitch, roll=roll)))
    return replace(profile, lenses=tuple(tables))


def _validated_table(lens: Lens) -> Table:
    """Return the lens's table, checked against the same limits as a profile written by hand."""
    table = lens_table(lens)
    return {key: parsed(f"the calibration's {key}", LENS_KEYS[key], table[key]) for key in table}


def _guess_size(camera: Intrinsics) -> Size:
    """Return the image size that has the principal point at its middle."""
    x, y = camera.center
    if min(x, y) < 1:
        raise UsageError(f"the centre ({x:g}, {y:g}) is not in pixels from the top-left corner")
    return round(2 * x + 1), round(2 * y + 1)


def _check_aspect_ratio(calibrated: Size, size: Size) -> None:
    """Warn if the picture has another aspect ratio than the calibrated ones had."""
    stretch = size[0] / size[1] * calibrated[1] / calibrated[0]
    if abs(stretch - 1) > ASPECT_RATIO_TOLERANCE:
        logger.warning(
            f"the calibration is for {calibrated[0]}x{calibrated[1]}, but this picture is"
            f" {size[0]}x{size[1]}, which is another aspect ratio; the calibration is stretched"
            " to fit, and that is wrong if the camera cropped the picture"
        )


def _check_center(camera: Intrinsics, size: Size) -> None:
    """Use the principal point to judge whether a calibration without a size suits the picture."""
    size_text = f"{size[0]}x{size[1]}"
    x, y = camera.center
    advice = "add image_width and image_height to it"
    if x >= size[0] or y >= size[1]:
        raise UsageError(
            f"the calibration gives no image size, and its centre ({x:.0f}, {y:.0f}) is outside"
            f" this {size_text} picture; {advice}"
        )
    if np.abs(np.divide(camera.center, size) - 0.5).max() > MAX_CENTER_OFFSET:
        logger.warning(
            f"the calibration gives no image size, and its centre ({x:.0f}, {y:.0f}) is far from"
            f" the middle of this {size_text} picture; if it was made at another size, {advice}"
        )
    else:
        logger.info(f"the calibration gives no image size, so it is taken to be for {size_text}")
