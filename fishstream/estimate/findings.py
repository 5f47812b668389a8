"""What was estimated from the picture, and the line that tells the user so."""

from dataclasses import dataclass

from fishstream.estimate.pair.fit import PairFit
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Size

LENS_FLAGS = "--from, --lens-fov, --center, --radius or --no-fit"
ELLIPSE_SHARE = 0.02  # radii closer than this are shown as one


@dataclass(frozen=True)
class Findings:
    is_layout_sure: bool | None = None  # None where the layout was not estimated
    edges: tuple[bool, ...] = ()  # whether each circle's was found; empty if none was looked for
    pair: PairFit | None = None
    is_fov_assumed: bool = False
    roll: float = 0.0  # by which two lenses were set upright

    @property
    def is_empty(self) -> bool:
        return self.is_layout_sure is None and not self.edges and self.pair is None

    @property
    def is_failure(self) -> bool:
        return self.pair is not None and not self.pair.is_matched

    def line(self, camera: Camera, size: Size) -> str:
        flags = LENS_FLAGS if camera.lenses else "--from"
        return f"{self.summary(camera, size)}; override with {flags}"

    def summary(self, camera: Camera, size: Size, fov_note: str = "") -> str:
        verb = {None: "using", True: "found", False: "guessed"}[self.is_layout_sure]
        parts = [f"{verb} {camera.layout}"]
        if camera.lenses:
            parts += [self._circles(camera, size), self._fovs(camera, fov_note)]
        if self.roll:
            parts.append(f"rolled upright by {self.roll:g} (--lens-rotation 0,0,0 prevents that)")
        return ", ".join(parts)

    def _fovs(self, camera: Camera, note: str) -> str:
        fovs = "FOV " + " and ".join(f"{lens.fov:.1f}" for lens in camera.lenses)
        if self.pair is None:
            return fovs + (note or (" assumed" if self.is_fov_assumed else ""))
        if self.is_failure:
            return f"too little in common at the seam to fit the lenses, so {fovs} stays"
        return f"{fovs}, seam match {max(self.pair.before, 0):.2f} -> {self.pair.after:.2f}"

    def _circles(self, camera: Camera, size: Size) -> str:
        circles = " and ".join(circle_text(lens, size) for lens in camera.lenses)
        if all(self.edges):
            return circles
        if any(self.edges):
            return f"no edge found for one lens, {circles}"
        return f"no edge found, so the frame gives {circles}"


def circle_text(lens: Lens, size: Size) -> str:
    x, y = lens.center_pixels(size)
    wide, high = lens.radius_pixels(size)
    is_round = abs(wide / high - 1) < ELLIPSE_SHARE
    radius = f"{(wide + high) / 2:.1f}" if is_round else f"{wide:.1f},{high:.1f}"
    return f"centre {x:.1f},{y:.1f} radius {radius}"
