"""Encode pictures as JPEG, and stream them to clients as Motion JPEG.

A picture is encoded only when a client asks for it, and is then shared by all who want it. Each
client takes the newest picture when it is ready for one, so a slow client delays no other.
"""

import asyncio
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import cv2
from aiohttp import web

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Size
from fishstream.viewer.rendering import (
    PreviewRenderer,
    fit_output,
    fit_size,
    letterbox,
    single_view_settings,
)
from fishstream.viewer.session import RenderState, Session

JPEG_QUALITY = 85
# Unless a size was asked for, pictures fit a 16:9 box that is as wide as the source's longer side,
# within these limits.
MAX_BOX = (1920, 1080)
MIN_BOX = (960, 540)
PRIVATE_CHANNEL_THREADS = 2

MAX_CLIENTS = 64
STALL_SECONDS = 30.0  # a client that accepts no data for this long is disconnected
REPEAT_SECONDS = 1.0  # an unchanged picture is sent again, so that players do not time out
FIRST_REPEAT_SECONDS = 0.05
MAX_UNSENT_BYTES = 2**16
MJPEG_CONTENT_TYPE = "multipart/x-mixed-replace; boundary=frame"
MJPEG_PART_HEADER = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"


class NoSuchViewError(FishstreamError):
    """No view has the requested name, or the view that had it is gone."""


class JpegSpec(NamedTuple):
    """Everything that decides one JPEG. Equal specs give equal JPEGs."""

    state: RenderState
    box: Size  # the picture is fitted into this
    is_letterboxed: bool = True  # black bars give it the size of the box, whatever its shape
    shows_source: bool = False


_StartEncoding = Callable[[PreviewRenderer, JpegSpec], asyncio.Future[bytes]]


class JpegChannel:
    """One sequence of JPEGs. It encodes one at a time, and only if the spec has changed."""

    def __init__(self, get_spec: Callable[[], JpegSpec], start_encoding: _StartEncoding) -> None:
        self._get_spec = get_spec
        self._start_encoding = start_encoding
        self._renderer = PreviewRenderer()
        self._spec: JpegSpec | None = None
        self._jpeg: asyncio.Future[bytes] | None = None

    async def newest(self) -> bytes:
        """Return the JPEG that is being encoded, or else one of this moment.

        The result is the same object for as long as nothing changes.
        """
        if self._jpeg is None or self._jpeg.done():
            spec = self._get_spec()
            if self._jpeg is None or spec != self._spec:
                self._spec = spec
                self._jpeg = self._start_encoding(self._renderer, spec)
        return await asyncio.shield(self._jpeg)  # a client that leaves must not cancel it for all

    async def up_to_date(self) -> bytes:
        """Return a JPEG that shows every change made before this call."""
        if self._jpeg and self._get_spec() != self._spec:
            await asyncio.wait([self._jpeg])
        return await self.newest()


class JpegChannels:
    """A session's channels: the whole output, each view alone, and the source with its outlines.

    Each keeps its first size, because recorders cannot follow a change. A picture of another shape
    gets black bars.
    """

    def __init__(self, session: Session) -> None:
        self.encoded_count = 0
        self._session = session
        settings, frame_size = session.controls.settings, session.source.info.size
        side = min(max(*frame_size, MIN_BOX[0]), MAX_BOX[0])
        self.max_size = fit_size(MAX_BOX, (side, side))
        self.output_size = settings.size or fit_output(self.max_size, settings, frame_size)
        source_size = fit_size(frame_size, self.max_size)
        self._by_view_name: dict[str, JpegChannel] = {}
        # Private channels have their own threads, so that the shared ones never wait behind them.
        self._private_executor = ThreadPoolExecutor(PRIVATE_CHANNEL_THREADS)
        self.output = self._make_channel(lambda: JpegSpec(self._output_state(), self.output_size))
        self.source = self._make_channel(
            lambda: JpegSpec(session.render_state(), source_size, shows_source=True)
        )
        self._output_without_bars = self._make_channel(
            lambda: JpegSpec(self._output_state(), self.max_size, is_letterboxed=False)
        )

    def close(self) -> None:
        self._private_executor.shutdown(cancel_futures=True)

    def for_view(self, name: str) -> JpegChannel:
        """Return the channel of one view, or raise `NoSuchViewError`."""
        size = self._view_state(name).settings.size or self.output_size
        if name not in self._by_view_name:
            if len(self._session.controls.settings.views) == 1:
                channel = self.output
            else:
                channel = self._make_channel(lambda: JpegSpec(self._view_state(name), size))
            self._by_view_name[name] = channel
        return self._by_view_name[name]

    def output_for_pages(self) -> JpegChannel:
        """Return a channel of the output without black bars. If possible, that is `output`."""
        has_no_bars = self.page_output_size(self._session.render_state()) == self.output_size
        return self.output if has_no_bars else self._output_without_bars

    def page_output_size(self, state: RenderState) -> Size:
        """Return the size of the pictures that `output_for_pages` gives for this state."""
        size = fit_output(self.output_size, state.settings, state.frame.size)
        if size == self.output_size:
            return size
        return fit_output(self.max_size, state.settings, state.frame.size)

    def make_private(self, get_spec: Callable[[], JpegSpec]) -> JpegChannel:
        """Make a channel for one page's own picture, such as a look-around."""
        return self._make_channel(get_spec, self._private_executor)

    def _make_channel(
        self, get_spec: Callable[[], JpegSpec], executor: Executor | None = None
    ) -> JpegChannel:
        def start_encoding(renderer: PreviewRenderer, spec: JpegSpec) -> asyncio.Future[bytes]:
            self.encoded_count += 1
            loop = asyncio.get_running_loop()
            return loop.run_in_executor(executor, _render_jpeg, renderer, spec)

        return JpegChannel(get_spec, start_encoding)

    def _output_state(self) -> RenderState:
        """Return the state without the selected view and lens, which do not affect the output."""
        return self._session.render_state()._replace(selected_view=0, selected_lens=None)

    def _view_state(self, name: str) -> RenderState:
        """Return the state of one view alone, at the size that it has in the output's stream."""
        state = self._output_state()
        names = [view.name for view in state.settings.views]
        if name not in names:
            raise NoSuchViewError("no view has that name")
        frame_size = state.frame.size
        grid = replace(
            state.settings, size=fit_output(self.output_size, state.settings, frame_size)
        )
        return state._replace(settings=single_view_settings(grid, frame_size, names.index(name)))


def _render_jpeg(renderer: PreviewRenderer, spec: JpegSpec) -> bytes:
    state = spec.state
    if spec.shows_source:
        picture = renderer.render_source(state, spec.box)
    else:
        size = fit_output(spec.box, state.settings, state.frame.size)
        picture = renderer.render_views(state, size)
    if spec.is_letterboxed:
        picture = letterbox(picture, spec.box)
    _, jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
    return jpeg.tobytes()


class ConnectedClients:
    """Counts the clients, and wakes them when the session changes.

    Create it on the event loop's thread.
    """

    def __init__(self, session: Session) -> None:
        self.count = 0
        self._session = session
        self._loop = asyncio.get_running_loop()
        self.next_change: asyncio.Future[None] = self._loop.create_future()
        session.listeners.append(self._on_change)

    def close(self) -> None:
        self._session.listeners.remove(self._on_change)

    @contextmanager
    def admit(self) -> Iterator[None]:
        """Count one client for the length of the block, or refuse it if there are too many."""
        if self.count >= MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(
                text=f"there are {MAX_CLIENTS} viewers already\n", headers={"Retry-After": "5"}
            )
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1

    async def send_mjpeg(self, request: web.Request, channel: JpegChannel) -> web.StreamResponse:
        """Stream a channel until the client leaves or stalls, or the view is gone."""
        response = web.StreamResponse(headers={"Content-Type": MJPEG_CONTENT_TYPE})
        transport = request.transport
        if transport is None:
            return response
        with self.admit():
            _limit_send_buffers(transport)
            try:
                await channel.up_to_date()  # before the headers, so an error gets its own status
                await response.prepare(request)
                await self._send_parts(response, channel)
            except (ConnectionError, TimeoutError, NoSuchViewError):
                transport.abort()
        return response

    async def _send_parts(self, response: web.StreamResponse, channel: JpegChannel) -> None:
        """Send each new picture, and repeat an unchanged one now and then."""
        sent, repeat_at = b"", 0.0
        while True:
            change = self.next_change  # taken first, so that no change during encoding is missed
            jpeg = await channel.newest()
            if jpeg is sent and self._loop.time() < repeat_at:
                await asyncio.wait([change], timeout=repeat_at - self._loop.time())
                continue
            async with asyncio.timeout(STALL_SECONDS):
                await response.write(b"".join([MJPEG_PART_HEADER % len(jpeg), jpeg, b"\r\n"]))
            # Chromium shows a picture only when the next begins, so the last one is repeated soon.
            is_last = jpeg is not sent and not self._session.playback.is_playing
            repeat_at = self._loop.time() + (FIRST_REPEAT_SECONDS if is_last else REPEAT_SECONDS)
            sent = jpeg

    def _on_change(self) -> None:
        if self.count:
            with suppress(RuntimeError):  # raised if the loop has closed
                self._loop.call_soon_threadsafe(self._wake_clients)

    def _wake_clients(self) -> None:
        self.next_change.set_result(None)
        self.next_change = self._loop.create_future()


def _limit_send_buffers(transport: asyncio.Transport) -> None:
    """Keep the system from buffering megabytes for a slow client, which would be seconds of lag."""
    transport.set_write_buffer_limits(high=0)
    option = getattr(socket, "TCP_NOTSENT_LOWAT", None)
    if option is not None:
        with suppress(OSError):
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.IPPROTO_TCP, option, MAX_UNSENT_BYTES)
