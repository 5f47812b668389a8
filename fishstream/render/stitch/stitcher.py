"""Measures the corrections that the settings ask for, and applies them all in one pass."""

from typing import NamedTuple

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Size
from fishstream.render.stitch.changes import Bend, Corrections, between, correction_of
from fishstream.render.stitch.exposure import NEAR_WHITE, ExposureMatcher, GainMaps, Metering
from fishstream.render.stitch.history import History
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.parallax import Flow, Parallax, has_overlap
from fishstream.render.stitch.planes import Corrector
from fishstream.settings import Settings, Vignetting

SMALLEST_SIDE = 16


class Needs(NamedTuple):
    """All that stitching depends on. The views are not among it, so steering costs it nothing."""

    camera: Camera
    size: Size
    pixels: PixelFormat
    match_exposure: bool
    vignetting: Vignetting
    parallax: bool
    joins: bool  # or else one lens is shown alone, and nothing of the other may enter it

    @classmethod
    def of(cls, frame: Frame, settings: Settings) -> "Needs":
        camera = Camera(settings.camera.layout, settings.camera.lenses)  # the mount turns the view
        joins = settings.seam in ("blend", "cut")
        corrections = (
            settings.match_exposure,
            settings.vignetting or Vignetting(),
            settings.parallax,
        )
        return cls(camera, frame.size, frame.format, *corrections, joins)


class Measured(NamedTuple):
    exposure: Metering | None
    flow: Flow | None


class Stitcher:
    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        camera, size, pixels, match_exposure, vignetting, parallax, joins = needs
        has_seam = camera.layout == "dual-fisheye" and min(size) >= SMALLEST_SIDE
        lenses = range(2 if has_seam and (match_exposure or parallax) else 0)
        meshes = self._meshes = [Mesh(camera, lens, size) for lens in lenses]
        self._exposure = self._parallax = None
        if meshes and match_exposure:
            self._exposure = ExposureMatcher(camera, vignetting, meshes, size, pixels)
        if meshes and parallax and has_overlap(camera):
            self._parallax = Parallax(camera, meshes, size, pixels, joins)
        self._history: History[Measured, Corrections | None] = History()
        self._last: Frame | None = None
        self._corrector: Corrector | None = None

    def forget(self) -> None:
        self._last = None
        self._history.forget()

    def observe(self, frame: Frame) -> None:
        if self._meshes and frame is not self._last:  # a paused picture is drawn again and again
            self._history.observe(frame, self._measure)
            self._last = frame

    def corrections(self, frame: Frame) -> Corrections | None:
        """None if nothing needs correcting. They glide from one result to the next."""
        if not self._meshes:
            return None
        self.observe(frame)
        before, after, progress = self._history.latest(self._settle)
        if before is after:
            return after
        return between(before or self._joined(), after or self._joined(), progress)

    def stitch(self, frame: Frame) -> Frame:
        """The corrected frame, which is valid until the next call."""
        corrections = self.corrections(frame)
        if corrections is None:
            return frame
        self._corrector = self._corrector or Corrector(self._meshes, frame.size, frame.format)
        return self._corrector.apply(corrections, frame)

    def _measure(self, frame: Frame) -> Measured:
        return Measured(
            self._exposure.measure(frame) if self._exposure else None,
            self._parallax.measure(frame) if self._parallax else None,
        )

    def _settle(self, recent: list[tuple[float, Measured]]) -> Corrections | None:
        exposures = [(weight, each.exposure) for weight, each in recent if each.exposure]
        flows = [(weight, each.flow) for weight, each in recent if each.flow]
        gains = self._exposure.gain_maps(exposures) if self._exposure else None
        bends = self._parallax.settle(flows) if self._parallax else None
        return self._joined(gains, bends) if gains or bends else None

    def _joined(
        self, gains: GainMaps | None = None, bends: list[Bend] | None = None
    ) -> Corrections:
        maps, fixed_point = gains or ((None, None), NEAR_WHITE)
        lenses = zip(self._meshes, maps, bends or (None, None), strict=True)
        return Corrections(
            [correction_of(*lens, self.needs.pixels) for lens in lenses], fixed_point
        )
