"""Pictures as JPEG. One is made only when a viewer asks, and then serves all who want it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import cv2

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Size
from fishstream.viewer.pictures import Easel, alone, fitted, shape_in, with_bars
from fishstream.viewer.session import Scene, Session

JPEG_QUALITY = 85
LARGEST_BOX = (1920, 1080)  # a picture is fitted into this, unless a size was asked for
SMALLEST_BOX = (960, 540)
PAGE_THREADS = 2


class NoSuchViewError(FishstreamError):
    """No view has this name, or none has any more."""


class Shot(NamedTuple):
    """All that decides a JPEG."""

    scene: Scene
    box: Size  # which the picture is fitted into
    has_bars: bool = True  # so that it is the size of the box, whatever its shape
    shows_source: bool = False


class Channel:
    def __init__(self, look: Callable[[], Shot], encode: "Encode") -> None:
        self._look = look
        self._encode = encode
        self._easel = Easel()
        self._shot: Shot | None = None
        self._job: asyncio.Future[bytes] | None = None

    async def newest(self) -> bytes:
        """The picture in the making, or else this moment's. The same object until a change."""
        if self._job is None or self._job.done():
            shot = self._look()
            if self._job is None or shot != self._shot:
                self._shot = shot
                self._job = self._encode(self._easel, shot)
        return await asyncio.shield(self._job)  # a viewer who leaves must not cancel it for all

    async def current(self) -> bytes:
        """A picture that shows every change made before this call."""
        if self._job and self._look() != self._shot:
            await asyncio.wait([self._job])
        return await self.newest()


Encode = Callable[[Easel, Shot], asyncio.Future[bytes]]


class Channels:
    """All views together, each view alone, and the source with its outlines.

    Each keeps its first size, since a change upsets recorders. Another shape gets black bars.
    """

    def __init__(self, session: Session) -> None:
        self.encoded = 0  # pictures so far
        self._session = session
        settings, frame_size = session.controls.settings, session.source.info.size
        side = min(max(*frame_size, SMALLEST_BOX[0]), LARGEST_BOX[0])
        self.box = fitted(LARGEST_BOX, (side, side))
        self.size = settings.size or shape_in(self.box, settings, frame_size)
        source_size = fitted(frame_size, self.box)
        self._named: dict[str, Channel] = {}
        # However many pages look around, the streams do not queue behind them.
        self._for_pages = ThreadPoolExecutor(PAGE_THREADS)
        self.whole = self._channel(lambda: Shot(self._output(), self.size))
        self.source = self._channel(lambda: Shot(session.scene(), source_size, shows_source=True))
        self._unbarred = self._channel(lambda: Shot(self._output(), self.box, has_bars=False))

    def close(self) -> None:
        self._for_pages.shutdown(cancel_futures=True)

    def named(self, name: str) -> Channel:
        size = self._view_scene(name).settings.size  # an unknown name gets no channel
        if name not in self._named:
            is_alone = len(self._session.controls.settings.views) == 1
            own = self._channel(lambda: Shot(self._view_scene(name), size or self.size))
            self._named[name] = self.whole if is_alone else own
        return self._named[name]

    def output_for_pages(self) -> Channel:
        is_same = self.output_size(self._session.scene()) == self.size
        return self.whole if is_same else self._unbarred

    def output_size(self, scene: Scene) -> Size:
        """At which a page is sent this scene as the output."""
        size = shape_in(self.size, scene.settings, scene.frame.size)
        return size if size == self.size else shape_in(self.box, scene.settings, scene.frame.size)

    def private(self, look: Callable[[], Shot]) -> Channel:
        return self._channel(look, self._for_pages)

    def _channel(self, look: Callable[[], Shot], threads: Executor | None = None) -> Channel:
        def encode(easel: Easel, shot: Shot) -> asyncio.Future[bytes]:
            self.encoded += 1
            return asyncio.get_running_loop().run_in_executor(threads, _jpeg, easel, shot)

        return Channel(look, encode)

    def _output(self) -> Scene:
        """Which view and lens the keys move is left out, as it does not change this picture."""
        return self._session.scene()._replace(steered=0, tuned=None)

    def _view_scene(self, name: str) -> Scene:
        scene = self._output()
        names = [view.name for view in scene.settings.views]
        if name not in names:
            raise NoSuchViewError("no view has that name")
        whole = replace(scene.settings, size=shape_in(self.size, scene.settings, scene.frame.size))
        return scene._replace(settings=alone(whole, scene.frame.size, names.index(name)))


def _jpeg(easel: Easel, shot: Shot) -> bytes:
    scene = shot.scene
    if shot.shows_source:
        picture = easel.source(scene, shot.box)
    else:
        picture = easel.views(scene, shape_in(shot.box, scene.settings, scene.frame.size))
    picture = with_bars(picture, shot.box) if shot.has_bars else picture
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()
