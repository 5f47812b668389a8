"""The render stage that every command shares."""

from collections.abc import Callable

from fishstream.geometry.space import Size
from fishstream.render.frame import Frame, PixelFormat
from fishstream.render.renderer import Renderer
from fishstream.settings import Settings

Allocator = Callable[[Size, PixelFormat], Frame]

# A warped frame depends on no frame that is older than this.
HISTORY_SECONDS = 1.25


class Warper:
    """Warps a run of frames. Maps are rebuilt only for new settings or a new shape of frame."""

    def __init__(self, blank: Allocator = Frame.empty) -> None:
        self._blank = blank
        self._built_for: tuple[Settings, Size, PixelFormat] | None = None
        self._renderer: Renderer | None = None

    def observe(self, frame: Frame, settings: Settings) -> None:
        """Take in a frame that comes before the first one to be warped."""

    def warp(self, frame: Frame, settings: Settings) -> Frame:
        wanted = (settings, frame.size, frame.format)
        if self._renderer is None or wanted != self._built_for:
            self._renderer = None  # frees the old maps first
            self._renderer = Renderer(*wanted)
            self._built_for = wanted
        renderer = self._renderer
        return renderer.render(frame, self._blank(renderer.size, renderer.format))
