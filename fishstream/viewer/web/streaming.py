"""Motion JPEG to many viewers. Each takes the newest picture when it is ready for one."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from aiohttp import web

from fishstream.viewer.session import Session
from fishstream.viewer.web.channels import Channel, NoSuchViewError

MOST_VIEWERS = 64
STALL_SECONDS = 30.0  # a viewer that takes no picture for this long is cut off
REPEAT_SECONDS = 1.0  # a picture at rest is sent again, so that players do not time out
SETTLE_SECONDS = 0.05
UNSENT_BYTES = 2**16
STREAM_TYPE = "multipart/x-mixed-replace; boundary=frame"
PART_HEAD = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"


class Audience:
    """Create it on the event loop's thread."""

    def __init__(self, session: Session) -> None:
        self.count = 0
        self._session = session
        self._loop = asyncio.get_running_loop()
        self.change: asyncio.Future[None] = self._loop.create_future()  # the next one
        session.listeners.append(self._on_change)

    def close(self) -> None:
        self._session.listeners.remove(self._on_change)

    @contextmanager
    def seat(self) -> Iterator[None]:
        if self.count >= MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(
                text=f"there are {MOST_VIEWERS} viewers already\n", headers={"Retry-After": "5"}
            )
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1

    async def stream(self, request: web.Request, channel: Channel) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": STREAM_TYPE})
        transport = request.transport
        if transport is None:
            return response
        with self.seat():
            _queue_little(transport)
            try:
                await channel.current()  # an error can still have its own status
                await response.prepare(request)
                await self._send_pictures(response, channel)
            except (ConnectionError, TimeoutError, NoSuchViewError):
                transport.abort()
        return response

    async def _send_pictures(self, response: web.StreamResponse, channel: Channel) -> None:
        sent, repeat_at = b"", 0.0
        while True:
            change = self.change
            picture = await channel.newest()
            if picture is sent and self._loop.time() < repeat_at:
                await asyncio.wait([change], timeout=repeat_at - self._loop.time())
                continue
            async with asyncio.timeout(STALL_SECONDS):
                await response.write(b"".join([PART_HEAD % len(picture), picture, b"\r\n"]))
            # Chromium shows a picture only once the next begins, so the last is soon sent twice.
            is_last = picture is not sent and not self._session.playback.is_playing
            repeat_at = self._loop.time() + (SETTLE_SECONDS if is_last else REPEAT_SECONDS)
            sent = picture

    def _on_change(self) -> None:
        if self.count:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._wake)

    def _wake(self) -> None:
        self.change.set_result(None)
        self.change = self._loop.create_future()


def _queue_little(transport: asyncio.Transport) -> None:
    """Left alone, the system queues megabytes for a slow viewer, which is seconds of lag."""
    transport.set_write_buffer_limits(high=0)
    option = getattr(socket, "TCP_NOTSENT_LOWAT", None)
    if option is not None:
        with suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, option, UNSENT_BYTES)
