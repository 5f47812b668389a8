"""The render stage that every command shares."""

from collections.abc import Callable

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Size
from fishstream.geometry.view import View
from fishstream.render.renderer import Renderer
from fishstream.render.stitch.history import TICKS_PER_SECOND, WINDOW_TICKS
from fishstream.render.stitch.stitcher import Needs, Stitcher
from fishstream.settings import Settings

Allocator = Callable[[Size, PixelFormat], Frame]

# A warped frame depends on no frame that is older than this.
HISTORY_SECONDS = WINDOW_TICKS / TICKS_PER_SECOND

WARM_UP_SIZE = (32, 32)


def warm_up(pixels: PixelFormat, sampler: str) -> None:
    """Compile or load the kernels that such frames usually need, by warping a tiny one."""
    settings = Settings(Camera(), (View(),), WARM_UP_SIZE, sampler=sampler)
    Renderer(settings, WARM_UP_SIZE, pixels).render(Frame.empty(WARM_UP_SIZE, pixels))


class Warper:
    """Warps a run of frames. Maps are rebuilt only for new settings or a new shape of frame."""

    def __init__(self, blank: Allocator = Frame.empty) -> None:
        self._blank = blank
        self._built_for: tuple[Settings, Size, PixelFormat] | None = None
        self._renderer: Renderer | None = None
        self._stitcher: Stitcher | None = None

    def forget(self) -> None:
        """Drop what is smoothed over time, so that the next frame counts as the first."""
        if self._stitcher:
            self._stitcher.forget()

    def observe(self, frame: Frame, settings: Settings) -> None:
        """Take in a frame that comes before the first one to be warped."""
        self._stitcher_for(frame, settings).observe(frame)

    def prepare(self, settings: Settings, size: Size, pixels: PixelFormat) -> Renderer:
        """Build the maps for such frames, unless they are there."""
        wanted = (settings, size, pixels)
        if self._renderer is None or wanted != self._built_for:
            self._renderer = None  # frees the old maps first
            self._renderer = Renderer(*wanted)
            self._built_for = wanted
        return self._renderer

    def warp(self, frame: Frame, settings: Settings) -> Frame:
        renderer = self.prepare(settings, frame.size, frame.format)
        out = self._blank(renderer.size, renderer.format)
        return renderer.render(frame, out, self._stitcher_for(frame, settings))

    def _stitcher_for(self, frame: Frame, settings: Settings) -> Stitcher:
        needs = Needs.of(frame, settings)
        if self._stitcher is None or self._stitcher.needs != needs:
            self._stitcher = Stitcher(needs)
        return self._stitcher
