"""What was estimated from the picture, and the line that tells the user so."""

from dataclasses import dataclass

from fishstream.fit.pair import PairFit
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

    @property
    def is_empty(self) -> bool:
        return self.is_layout_sure is None and not self.edges and self.pair is None

    @property
    def is_failure(self) -> bool:
        return self.pair is not None and not self.pair.is_matched

    def line(self, camera: Camera, size: Size) -> str:
        verb = {None: "using", True: "found", False: "guessed"}[self.is_layout_sure]
        if not camera.lenses:
            return f"{verb} {camera.layout}; override with --from"
        parts = [f"{verb} {camera.layout}", self._circles(camera, size)]
        fovs = " and ".join(f"{lens.fov:.1f}" for lens in camera.lenses)
        if self.is_failure:
            parts.append(f"too little in common at the seam to fit the lenses, so FOV {fovs} stays")
        elif self.pair:
            parts.append(f"FOV {fovs}, seam match {max(self.pair.before, 0):.2f}")
            parts[-1] += f" -> {self.pair.after:.2f}"
        else:
            parts.append(f"FOV {fovs} assumed" if self.is_fov_assumed else f"FOV {fovs}")
        if roll := 90 * round(camera.lenses[0].roll / 90):
            parts.append(f"rolled by {roll} (--lens-rotation 0,0,0 undoes that)")
        return f"{', '.join(parts)}; override with {LENS_FLAGS}"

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
