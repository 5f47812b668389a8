"""One open page, over one WebSocket: commands come in, and its pictures and state go out.

A browser opens only six HTTP connections to a server, but hundreds of WebSockets.
"""

import asyncio
import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiohttp import WSMsgType, web

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Pair
from fishstream.viewer.keys import KEYS
from fishstream.viewer.playback import pause_mark
from fishstream.viewer.recording import Recording
from fishstream.viewer.session import Scene
from fishstream.viewer.viewport import Viewport
from fishstream.viewer.web.channels import Channels, Shot
from fishstream.viewer.web.commands import COMMANDS, Command, obey, pair
from fishstream.viewer.web.recordings import Recordings
from fishstream.viewer.web.state import page_state
from fishstream.viewer.web.streaming import REPEAT_SECONDS, STALL_SECONDS, Audience

LARGEST_MESSAGE = 4096  # bytes
MOST_AHEAD = 2  # pictures on their way, which hides the round trip and lets no lag build up
MOST_REPLIES = 16  # that wait for a page which takes none
STATE_SECONDS = 0.1
SMALLEST_SIDE = 64
LONGEST_SIDE = 4096


class Visit:
    def __init__(
        self, viewport: Viewport, channels: Channels, audience: Audience, recordings: Recordings
    ) -> None:
        self._viewport = viewport
        self._session = viewport.session
        self._channels = channels
        self._audience = audience
        self._recordings = recordings
        self._recording: Recording | None = None
        self._private = channels.private(self._shot)
        self._socket = web.WebSocketResponse(
            heartbeat=STALL_SECONDS, compress=False, max_msg_size=LARGEST_MESSAGE
        )
        self._room = asyncio.BoundedSemaphore(MOST_AHEAD)
        self._has_size = asyncio.Event()
        self._replies: deque[dict[str, Any]] = deque([{"keys": KEYS}], MOST_REPLIES)
        self._commands: dict[str, Command] = {
            **COMMANDS,
            "size": (pair, self._resize),
            "point": (pair, Viewport.point),
            "enlarge": (pair, Viewport.toggle_tile),
            "key": (COMMANDS["key"][0], self._press),
        }

    async def run(self, request: web.Request) -> web.WebSocketResponse:
        await self._socket.prepare(request)
        parts = self._listen(), self._send_pictures(), self._send_states()
        tasks = [asyncio.create_task(part) for part in parts]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(ConnectionError):
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            if self._recording:
                self._recordings.release(self._recording)
        return self._socket

    async def _listen(self) -> None:
        async for message in self._socket:
            if message.type != WSMsgType.TEXT:
                return
            if message.data == "shown":
                with suppress(ValueError):  # more were shown than sent
                    self._room.release()
                continue
            try:
                obey(self._viewport, message.data, self._commands)
            except FishstreamError as error:
                self._replies.append({"refusal": str(error)})

    async def _send_pictures(self) -> None:
        await self._has_size.wait()
        sent = b""
        while True:
            await self._room.acquire()
            while True:
                change = self._audience.change
                is_shared = self._viewport.shows_output
                channel = self._channels.output_for_pages() if is_shared else self._private
                if (picture := await channel.newest()) is not sent:
                    break
                await asyncio.wait([change], timeout=REPEAT_SECONDS)  # a loss tells nobody
            await self._socket.send_bytes(sent := picture)

    async def _send_states(self) -> None:
        """Even one that is unchanged is repeated, by which the page knows that it is connected."""
        loop = asyncio.get_running_loop()
        sent, repeat_at = None, 0.0
        while True:
            path = self._recording.path if self._recording else None
            state = page_state(self._viewport) | {"recording": path and path.name}
            if state != sent or loop.time() > repeat_at:
                await self._socket.send_json({"state": state})
                sent, repeat_at = state, loop.time() + REPEAT_SECONDS
            while self._replies:
                await self._socket.send_json(self._replies.popleft())
            await asyncio.sleep(STATE_SECONDS)

    def _shot(self) -> Shot:
        viewport = self._viewport
        with self._session.lock:
            return Shot(viewport.scene(), viewport.size, False, viewport.shows_source)

    def _recorded_scene(self) -> Scene:
        scene = self._viewport.scene()
        width, height = self._viewport.picture_size(scene)
        if self._viewport.shows_output or self._viewport.shows_source:
            width, height = self._channels.output_size(scene)
        size = width + width % 2, height + height % 2
        return scene._replace(settings=replace(scene.settings, size=size))

    def _resize(self, viewport: Viewport, size: Pair) -> None:
        """The page's shape, with no more pixels than a stream has."""
        width, height = (min(max(side, SMALLEST_SIDE), LONGEST_SIDE) for side in size)
        scale = min(math.sqrt(math.prod(self._channels.box) / (width * height)), 1)
        viewport.resize((2 * round(width * scale / 2), 2 * round(height * scale / 2)))
        self._has_size.set()

    def _press(self, viewport: Viewport, key: str) -> None:
        is_live = self._session.source.info.is_real_time
        pauses_alone = is_live or not viewport.can_steer
        if key == "enter":  # answered here, so that the profile holds every command before it
            self._replies.append({"download": "profile.toml"})
        elif key == "r":
            viewport.require_steering()
            if self._recording is None:
                self._recording = self._recordings.open(self._session, self._recorded_scene)
            self._recording.toggle()
        elif key == "space" and viewport.held:
            viewport.held = None
        elif key in ("space", "n") and pauses_alone and not self._session.playback.is_paused:
            scene = self._session.scene()
            viewport.held = scene._replace(pause_mark=pause_mark() if is_live else "")
        else:
            viewport.press(key)
