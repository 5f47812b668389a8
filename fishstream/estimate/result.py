"""Records what was estimated and where each value came from, and reports it to the user."""

from collections.abc import Mapping
from dataclasses import dataclass

from fishstream.estimate.edge_fov import FovEstimate
from fishstream.estimate.lens_curve import CurveEstimate
from fishstream.estimate.pair_fit import PairFit
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Size
from fishstream.profiles.schema import Profile

LENS_FLAGS = "--from, --lens-fov, --center or --radius"
ROUND_TOLERANCE = 0.02  # radii closer than this are shown as one

# The values of a lens that are reported, and the profile keys that each is made of.
LENS_VALUES = {
    "model": ("model",),
    "fov": ("fov",),
    "center": ("center",),
    "radius": ("radius",),
    "rotation": ("yaw", "pitch", "roll"),
}
STATED_ORIGINS = ("profile", "file")


@dataclass(frozen=True)
class EstimationResult:
    """What was estimated from the picture, and what had to be assumed."""

    is_layout_estimated: bool = False
    # The flags of other likely layouts: close rivals of an estimate, or ones that contradict a tag.
    alternatives: tuple[str, ...] = ()
    clear_rims: tuple[
        bool, ...
    ] = ()  # whether each circle's rim is clear; empty if none was sought
    pair: PairFit | None = None
    roll: float = 0.0  # the degrees by which two lenses were rolled upright
    is_fov_assumed: bool = False
    is_model_assumed: bool = False
    fov: FovEstimate | None = None  # of a single lens, if it replaced the default
    curve: CurveEstimate | None = None  # if it replaced the equidistant model
    likely_mount: str | None = None
    is_mount_stated: bool = False

    @property
    def is_failure(self) -> bool:
        return self.pair is not None and not self.pair.is_matched

    @property
    def is_warning(self) -> bool:
        return self.is_failure or bool(self.alternatives)

    @property
    def _is_fov_from_curve(self) -> bool:
        return self.curve is not None and self.pair is None and self.is_fov_assumed

    def message(self, camera: Camera) -> str | None:
        """Return the short line that every run prints, or None if nothing was estimated."""
        notes = [] if all(self.clear_rims) else ["no edge found"]
        if self.fov or self.is_failure or self._is_fov_from_curve:
            notes.append(self._fov_text(camera))
        notes += self._curve_notes() + self._roll_notes() + self._mount_notes(camera)
        if not (
            notes or self.is_layout_estimated or self.alternatives or self.clear_rims or self.pair
        ):
            return None
        advice = f"to override this, use {LENS_FLAGS if camera.lenses else '--from'}"
        if self.alternatives:
            advice = f"if the result is wrong, try {' or '.join(self.alternatives)}"
        return f"{', '.join([self._layout_text(camera), *notes])}; {advice}"

    def summary(self, camera: Camera, size: Size) -> str:
        """Return the line that `fit` prints, which includes the numbers."""
        parts = [self._layout_text(camera)]
        if camera.lenses:
            circles = " and ".join(_circle_text(lens, size) for lens in camera.lenses)
            caveat = "" if all(self.clear_rims) else "no edge found, so the circle is a guess: "
            parts += [caveat + circles, self._fov_text(camera)]
            if self.is_model_assumed and self.curve is None:
                parts.append("equidistant curve assumed")
        return ", ".join(parts + self._curve_notes() + self._roll_notes())

    def _layout_text(self, camera: Camera) -> str:
        """Name the layout, and say whether it was stated, found or guessed."""
        name = f"{camera.layout} ({camera.packing})" if camera.packing else camera.layout
        if not self.alternatives:
            return f"found {name}" if self.is_layout_estimated else f"using {name}"
        if self.is_layout_estimated:
            return f"not sure of the layout, so {name} is a guess"
        return f"the file is tagged as {name}, but the picture does not look like it"

    def _curve_notes(self) -> list[str]:
        if self.curve is None:
            return []
        evidence = "the camera's turning" if self.curve.is_from_rotation else "straight edges"
        return [f"estimated the lens curve from {evidence} (--lens equidistant turns this off)"]

    def _roll_notes(self) -> list[str]:
        text = f"rolled upright by {self.roll:g} degrees (--lens-rotation 0,0,0 turns this off)"
        return [text] if self.roll else []

    def _mount_notes(self, camera: Camera) -> list[str]:
        if self.is_mount_stated or self.likely_mount in (None, "wall"):
            return []
        hint = "--mount changes that" if camera.mount == self.likely_mount else "try --mount auto"
        return [f"looks like a {self.likely_mount} camera ({hint})"]

    def _fov_text(self, camera: Camera) -> str:
        """Give each lens's FOV, with its margin or the match of the seam."""
        fovs = "FOV " + " and ".join(f"{lens.fov:.1f}" for lens in camera.lenses)
        if self.curve and self._is_fov_from_curve:
            return f"{fovs} give or take {self.curve.fov_margin(camera.lenses[0].max_theta):.1f}"
        if self.fov:
            margin = f"give or take {self.fov.uncertainty:.0f}"
            return f"{fovs} {margin}, from {self.fov.edges} straight edges"
        if self.pair is None:
            return f"{fovs} assumed" if self.is_fov_assumed else fovs
        if self.is_failure:
            return (
                f"the lenses have too little in common at the seam to be fitted, so {fovs} is kept"
            )
        return f"{fovs}, seam match {max(self.pair.before, 0):.2f} -> {self.pair.after:.2f}"


def _circle_text(lens: Lens, size: Size) -> str:
    x, y = lens.center_pixels(size)
    wide, high = lens.radius_pixels(size)
    is_round = abs(wide / high - 1) < ROUND_TOLERANCE
    radius = f"{(wide + high) / 2:.1f}" if is_round else f"{wide:.1f},{high:.1f}"
    return f"centre {x:.1f},{y:.1f} radius {radius}"


@dataclass(frozen=True)
class ValueOrigins:
    """Where the layout, the mount and each value of each lens came from.

    An origin is `flag`, `profile`, `file`, `estimate`, `default`, `profile, refined` or `file,
    refined`.
    """

    layout: str
    mount: str
    lenses: tuple[dict[str, str], ...]


def trace_origins(layers: Mapping[str, Profile], start: Camera, fitted: Camera) -> ValueOrigins:
    """Return the origin of each value.

    `layers` maps origins to profiles, strongest first. Together they resolve to the camera `start`,
    which fitting then turned into `fitted`.
    """

    def of_top(key: str) -> str:
        return next((name for name, layer in layers.items() if key in layer.top), "default")

    def of_lens(index: int, keys: tuple[str, ...]) -> str:
        swaps = (
            layer.top["swap_lenses"] for layer in layers.values() if "swap_lenses" in layer.top
        )
        table = len(start.lenses) - 1 - index if next(swaps, False) else index
        names = (name for name, layer in layers.items() if layer.lens(table).keys() & keys)
        origin = next(names, "default")
        before, after = start.lenses[index], fitted.lenses[index]
        if all(getattr(before, key) == getattr(after, key) for key in keys):
            return origin
        return f"{origin}, refined" if origin in STATED_ORIGINS else "estimate"

    lenses = tuple(
        {value: of_lens(index, keys) for value, keys in LENS_VALUES.items()}
        for index in range(len(start.lenses))
    )
    return ValueOrigins(of_top("layout"), of_top("mount"), lenses)
