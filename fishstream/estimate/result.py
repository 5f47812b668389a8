"""What was estimated from the picture, and the words that tell the user so."""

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
ELLIPSE_SHARE = 0.02  # radii closer than this are shown as one

# The values of a lens that are reported, and the profile keys that each is made of.
LENS_VALUES = {
    "model": ("model",),
    "fov": ("fov",),
    "center": ("center",),
    "radius": ("radius",),
    "rotation": ("yaw", "pitch", "roll"),
}
STATED = ("profile", "file")


@dataclass(frozen=True)
class EstimationResult:
    is_layout_estimated: bool = False
    # Flags for what else the picture may be: rivals of an estimate, or what speaks against a tag.
    alternatives: tuple[str, ...] = ()
    edges: tuple[bool, ...] = ()  # whether each circle's was clear; empty if none was looked for
    pair: PairFit | None = None
    roll: float = 0.0  # by which two lenses were set upright
    is_fov_assumed: bool = False
    is_model_assumed: bool = False
    fov: FovEstimate | None = None  # of one lens, where it took the place of the default
    curve: CurveEstimate | None = None  # where it took the place of the equidistant rule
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

    def line(self, camera: Camera) -> str | None:
        """Short, for every run; `info` has the numbers. None if nothing was estimated."""
        notes = [] if all(self.edges) else ["no edge found"]
        notes += (
            [self._fovs(camera)] if self.fov or self.is_failure or self._is_fov_from_curve else []
        )
        notes += self._curve() + self._turn() + self._mount(camera)
        if not (notes or self.is_layout_estimated or self.alternatives or self.edges or self.pair):
            return None
        advice = f"override with {LENS_FLAGS if camera.lenses else '--from'}"
        if self.alternatives:
            advice = f"if the result is wrong, try {' or '.join(self.alternatives)}"
        return f"{', '.join([self._verdict(camera), *notes])}; {advice}"

    def summary(self, camera: Camera, size: Size) -> str:
        """With the numbers, for `fit`."""
        parts = [self._verdict(camera)]
        if camera.lenses:
            circles = " and ".join(circle_text(lens, size) for lens in camera.lenses)
            doubt = "" if all(self.edges) else "no edge found, so guessed "
            parts += [doubt + circles, self._fovs(camera)]
            if self.is_model_assumed and self.curve is None:
                parts.append("equidistant curve assumed")
        return ", ".join(parts + self._curve() + self._turn())

    def _verdict(self, camera: Camera) -> str:
        name = f"{camera.layout} ({camera.packing})" if camera.packing else camera.layout
        if not self.alternatives:
            return f"found {name}" if self.is_layout_estimated else f"using {name}"
        if self.is_layout_estimated:
            return f"not sure of the layout, guessed {name}"
        return f"tagged {name}, but the picture does not look like it"

    def _curve(self) -> list[str]:
        if self.curve is None:
            return []
        evidence = "the camera's turning" if self.curve.is_from_turning else "straight edges"
        return [f"lens curve from {evidence} (--lens equidistant prevents that)"]

    def _turn(self) -> list[str]:
        text = f"rolled upright by {self.roll:g} (--lens-rotation 0,0,0 prevents that)"
        return [text] if self.roll else []

    def _mount(self, camera: Camera) -> list[str]:
        if self.is_mount_stated or self.likely_mount in (None, "wall"):
            return []
        hint = "--mount changes that" if camera.mount == self.likely_mount else "try --mount auto"
        return [f"looks like a {self.likely_mount} camera ({hint})"]

    def _fovs(self, camera: Camera) -> str:
        fovs = "FOV " + " and ".join(f"{lens.fov:.1f}" for lens in camera.lenses)
        if self.curve and self._is_fov_from_curve:
            return f"{fovs} give or take {self.curve.fov_margin(camera.lenses[0].max_theta):.1f}"
        if self.fov:
            margin = f"give or take {self.fov.uncertainty:.0f}"
            return f"{fovs} {margin}, from {self.fov.edges} straight edges"
        if self.pair is None:
            return f"{fovs} assumed" if self.is_fov_assumed else fovs
        if self.is_failure:
            return f"too little in common at the seam to fit the lenses, so {fovs} stays"
        return f"{fovs}, seam match {max(self.pair.before, 0):.2f} -> {self.pair.after:.2f}"


def circle_text(lens: Lens, size: Size) -> str:
    x, y = lens.center_pixels(size)
    wide, high = lens.radius_pixels(size)
    is_round = abs(wide / high - 1) < ELLIPSE_SHARE
    radius = f"{(wide + high) / 2:.1f}" if is_round else f"{wide:.1f},{high:.1f}"
    return f"centre {x:.1f},{y:.1f} radius {radius}"


@dataclass(frozen=True)
class Origins:
    """Each is flag, profile, file, estimate, default, `profile, refined` or `file, refined`."""

    layout: str
    mount: str
    lenses: tuple[dict[str, str], ...]


def trace_origins(layers: Mapping[str, Profile], start: Camera, fitted: Camera) -> Origins:
    """`layers` are by name, strongest first. They settle to `start`, which became `fitted`."""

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
        return f"{origin}, refined" if origin in STATED else "estimate"

    lenses = tuple(
        {value: of_lens(index, keys) for value, keys in LENS_VALUES.items()}
        for index in range(len(start.lenses))
    )
    return Origins(of_top("layout"), of_top("mount"), lenses)
