"""The corrections that the settings ask for, in order."""

from typing import Any, NamedTuple

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Size
from fishstream.render.stitch.exposure import Exposure
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.parallax import Parallax
from fishstream.render.stitch.stage import Stage
from fishstream.settings import Settings

SMALLEST_SIDE = 16


class Needs(NamedTuple):
    """All that stitching depends on. The views are not among it, so steering costs it nothing."""

    camera: Camera
    size: Size
    pixels: PixelFormat
    match_exposure: bool
    parallax: bool

    @classmethod
    def of(cls, frame: Frame, settings: Settings) -> "Needs":
        camera = Camera(settings.camera.layout, settings.camera.lenses)  # the mount turns the view
        return cls(camera, frame.size, frame.format, settings.match_exposure, settings.parallax)


class Stitcher:
    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        camera, size, pixels, match_exposure, parallax = needs
        self._stages: list[Stage[Any, Any]] = []
        self._last: Frame | None = None
        has_seam = camera.layout == "dual-fisheye" and min(size) >= SMALLEST_SIDE
        if has_seam and (match_exposure or parallax):
            meshes = [Mesh(camera, index, size) for index in range(2)]
            # Exposure goes first, as darkening belongs to the place where a pixel was recorded.
            if match_exposure:
                self._stages.append(Exposure(camera, meshes, size, pixels))
            if parallax:
                self._stages.append(Parallax(camera, meshes, size, pixels))

    def forget(self) -> None:
        self._last = None
        for stage in self._stages:
            stage.forget()

    def observe(self, frame: Frame) -> None:
        if frame is not self._last:  # a paused picture is drawn again and again
            for stage in self._stages:
                stage.observe(frame)
        self._last = frame if self._stages else None

    def stitch(self, frame: Frame) -> Frame:
        """The corrected frame, which is valid until the next call."""
        self.observe(frame)
        for stage in self._stages:
            frame = stage.correct(frame)
        return frame
