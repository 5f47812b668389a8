"""Pictures as JPEG. One is made only when a viewer asks, and then serves all who want it."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

import cv2

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array, Size
from fishstream.viewer.pictures import Easel, fitted, shape_in
from fishstream.viewer.session import Scene, Session

JPEG_QUALITY = 85
LARGEST_BOX = (1920, 1080)  # a picture is fitted into this, unless a size was asked for
SMALLEST_BOX = (960, 540)


class NoSuchViewError(FishstreamError):
    """No view has this name, or none has any more."""


class Channel:
    def __init__(self, look: Callable[[], Scene], draw: Callable[[Easel, Scene], Array]) -> None:
        self.encoded = 0  # pictures so far
        self._look = look
        self._draw = draw
        self._easel = Easel()
        self._scene: Scene | None = None
        self._job: asyncio.Task[bytes] | None = None

    async def newest(self) -> bytes:
        """The picture in the making, or else this moment's. The same object until a change."""
        if self._job is None or self._job.done():
            scene = self._look()
            if self._job is None or scene != self._scene:
                self._scene = scene
                self._job = asyncio.create_task(asyncio.to_thread(self._encode, scene))
        return await asyncio.shield(self._job)  # a viewer who leaves must not cancel it for all

    async def current(self) -> bytes:
        """A picture that shows every change made before this call."""
        if self._job and self._look() != self._scene:
            await asyncio.wait([self._job])
        return await self.newest()

    def _encode(self, scene: Scene) -> bytes:
        picture = self._draw(self._easel, scene)
        self.encoded += 1
        return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()


class Channels:
    """All views together, each view alone, and the source with its outlines."""

    def __init__(self, session: Session) -> None:
        self._session = session
        # Chosen once, so that a camera that comes back at another size does not upset recorders.
        side = min(max(*session.source.info.size, SMALLEST_BOX[0]), LARGEST_BOX[0])
        self._box = fitted(LARGEST_BOX, (side, side))
        self._named: dict[str, Channel] = {}
        self.whole = Channel(self._whole_scene, _draw_views)
        self.source = Channel(session.scene, lambda easel, scene: easel.source(scene, self._box))

    @property
    def encoded(self) -> int:
        return sum(each.encoded for each in (self.whole, self.source, *self._named.values()))

    def named(self, name: str) -> Channel:
        views = self._session.controls.settings.views
        self._view_scene(name)  # an unknown name gets no channel
        if len(views) == 1:
            return self.whole
        if name not in self._named:
            self._named[name] = Channel(lambda: self._view_scene(name), _draw_views)
        return self._named[name]

    def _whole_scene(self) -> Scene:
        """Which view and lens the keys move is left out, as it does not change this picture."""
        scene = self._session.scene()
        frame, settings = scene.frame, scene.settings
        size = settings.size or shape_in(self._box, settings, frame.size)
        return Scene(frame, replace(settings, size=size), problem=scene.problem)

    def _view_scene(self, name: str) -> Scene:
        scene = self._whole_scene()
        panes = [pane for pane in scene.settings.panes(scene.frame.size) if pane.view.name == name]
        if not panes:
            raise NoSuchViewError("no view has that name")
        alone = replace(scene.settings, views=(panes[0].view,), columns=None)
        columns, rows = alone.grid  # stereo has two panes
        size: Size = panes[0].size[0] * columns, panes[0].size[1] * rows
        return scene._replace(settings=replace(alone, size=size))


def _draw_views(easel: Easel, scene: Scene) -> Array:
    return easel.views(scene, scene.settings.output_size(scene.frame.size))
