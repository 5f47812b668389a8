"""The server's side of the page: one WebSocket for each open page, and the pages' recordings.

Commands come in over the socket, and JPEGs and the state go out. The page does not use the Motion
JPEG stream, because a browser opens only six HTTP connections to a server, but hundreds of
WebSockets.
"""

import asyncio
import math
import secrets
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiohttp import WSMsgType, web

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Pair
from fishstream.viewer.playback import make_pause_label
from fishstream.viewer.recording import RecordingController
from fishstream.viewer.session import RenderState, Session
from fishstream.viewer.viewport import KEY_HELP, Viewport
from fishstream.viewer.web.protocol import (
    COMMANDS,
    ControlCommand,
    page_state,
    parse_pair,
    parse_string,
    run_commands,
)
from fishstream.viewer.web.streaming import (
    REPEAT_SECONDS,
    STALL_SECONDS,
    ConnectedClients,
    JpegChannels,
    JpegSpec,
)

MAX_MESSAGE_BYTES = 4096
# Two unacknowledged pictures hide the round trip, and are too few for lag to build up.
MAX_PICTURES_IN_FLIGHT = 2
MAX_QUEUED_REPLIES = 16  # for a page that does not read them
STATE_INTERVAL_SECONDS = 0.1
MIN_SIDE = 64  # pixels
MAX_SIDE = 4096

# After this long a recording is downloaded and the next file begins, which limits the disk space.
MAX_RECORDING_SECONDS = 600
KEEP_RECORDING_SECONDS = 600  # so that a page that lost its connection can still fetch the file
DOWNLOAD_POLL_SECONDS = 0.1


class WebSocketClient:
    """One open page, with its own viewport."""

    def __init__(
        self,
        viewport: Viewport,
        channels: JpegChannels,
        clients: ConnectedClients,
        store: "RecordingStore",
    ) -> None:
        self._viewport = viewport
        self._session = viewport.session
        self._channels = channels
        self._clients = clients
        self._store = store
        self._recording: RecordingController | None = None
        self._private_channel = channels.make_private(self._private_spec)
        self._socket = web.WebSocketResponse(
            heartbeat=STALL_SECONDS, compress=False, max_msg_size=MAX_MESSAGE_BYTES
        )
        self._picture_slots = asyncio.BoundedSemaphore(MAX_PICTURES_IN_FLIGHT)
        self._has_size = asyncio.Event()
        self._replies: deque[dict[str, Any]] = deque([{"keys": KEY_HELP}], MAX_QUEUED_REPLIES)
        self._commands = {
            **COMMANDS,
            "size": ControlCommand(parse_pair, self._resize),
            "point": ControlCommand(parse_pair, Viewport.click),
            "enlarge": ControlCommand(parse_pair, Viewport.toggle_tile),
            "key": ControlCommand(parse_string, self._press),
        }

    async def run(self, request: web.Request) -> web.WebSocketResponse:
        """Accept the connection, and serve it until either side ends it."""
        await self._socket.prepare(request)
        loops = self._receive(), self._send_pictures(), self._send_states()
        tasks = [asyncio.create_task(loop) for loop in loops]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(ConnectionError):
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            if self._recording:
                self._store.release(self._recording)
        return self._socket

    async def _receive(self) -> None:
        """Handle commands, and the word `shown`, by which the page acknowledges a picture."""
        async for message in self._socket:
            if message.type != WSMsgType.TEXT:
                return
            if message.data == "shown":
                with suppress(ValueError):  # the page acknowledged more pictures than were sent
                    self._picture_slots.release()
                continue
            try:
                run_commands(self._viewport, message.data, self._commands)
            except FishstreamError as error:
                self._replies.append({"refusal": str(error)})

    async def _send_pictures(self) -> None:
        """Send a new picture whenever there is one and the page has room for it."""
        await self._has_size.wait()
        sent = b""
        while True:
            await self._picture_slots.acquire()
            sent = await self._next_picture(sent)
            await self._socket.send_bytes(sent)

    async def _next_picture(self, previous: bytes) -> bytes:
        """Wait for a JPEG other than the previous one, from the shared or the private channel."""
        while True:
            change = self._clients.next_change
            is_shared = self._viewport.shows_output
            channel = self._channels.output_for_pages() if is_shared else self._private_channel
            jpeg = await channel.newest()
            if jpeg is not previous:
                return jpeg
            # The timeout is needed because a lost signal notifies no listener.
            await asyncio.wait([change], timeout=REPEAT_SECONDS)

    async def _send_states(self) -> None:
        """Send the state and any replies. An unchanged state is repeated, as a heartbeat."""
        loop = asyncio.get_running_loop()
        sent, repeat_at = None, 0.0
        while True:
            path = self._recording.path if self._recording else None
            state = page_state(self._viewport) | {"recording": path and path.name}
            if state != sent or loop.time() > repeat_at:
                await self._socket.send_json({"state": state})
                sent = state
                repeat_at = loop.time() + REPEAT_SECONDS
            while self._replies:
                await self._socket.send_json(self._replies.popleft())
            await asyncio.sleep(STATE_INTERVAL_SECONDS)

    def _private_spec(self) -> JpegSpec:
        viewport = self._viewport
        with self._session.lock:
            return JpegSpec(
                viewport.render_state(),
                viewport.size,
                is_letterboxed=False,
                shows_source=viewport.shows_source,
            )

    def _state_to_record(self) -> RenderState:
        """Return the viewport's state at the size that the page gets, rounded up to even sides."""
        state = self._viewport.render_state()
        width, height = self._viewport.picture_size(state)
        if self._viewport.shows_output or self._viewport.shows_source:
            width, height = self._channels.page_output_size(state)
        size = width + width % 2, height + height % 2
        return state._replace(settings=replace(state.settings, size=size))

    def _resize(self, viewport: Viewport, size: Pair) -> None:
        """Give the viewport the page's aspect ratio, with no more pixels than a stream has."""
        width, height = (min(max(side, MIN_SIDE), MAX_SIDE) for side in size)
        scale = min(math.sqrt(math.prod(self._channels.max_size) / (width * height)), 1)
        viewport.resize((2 * round(width * scale / 2), 2 * round(height * scale / 2)))
        self._has_size.set()

    def _press(self, viewport: Viewport, key: str) -> None:
        """Handle the keys that act differently on a page, and pass the rest to the viewport."""
        is_live = self._session.source.info.is_real_time
        pauses_only_this_page = is_live or not viewport.can_steer
        if key == "enter":
            # The download starts from this reply, so the profile includes every earlier command.
            self._replies.append({"download": "profile.toml"})
        elif key == "r":
            viewport.check_can_steer()
            if self._recording is None:
                self._recording = self._store.make_controller(self._session, self._state_to_record)
            self._recording.toggle()
        elif key == "space" and viewport.frozen:
            viewport.frozen = None
        elif (
            key in ("space", "n") and pauses_only_this_page and not self._session.playback.is_paused
        ):
            label = make_pause_label() if is_live else ""
            viewport.frozen = self._session.render_state()._replace(pause_label=label)
        else:
            viewport.press(key)


class RecordingStore:
    """The `RecordingDestination` of all pages: a temporary folder, from which they download.

    The server records, because a browser's own recorder loses time when it cannot keep up.
    Create this on the event loop's thread.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._is_finished: dict[str, bool] = {}  # by file name
        self._controllers: list[RecordingController] = []
        self._folder: Path | None = None
        self._lock = threading.Lock()

    def make_controller(
        self, session: Session, get_state: Callable[[], RenderState]
    ) -> RecordingController:
        """Make a controller that records into this store. Pass it to `release` when done."""
        controller = RecordingController(
            session, get_state, self, max_file_seconds=MAX_RECORDING_SECONDS
        )
        self._controllers.append(controller)
        return controller

    def release(self, controller: RecordingController) -> None:
        """Close a controller in the background."""
        closing = self._loop.run_in_executor(None, controller.close)
        closing.add_done_callback(lambda _: self._controllers.remove(controller))

    def new_recording_path(self) -> Path:
        """Return a path with a random name, which no other client can guess."""
        with self._lock:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="fishstream-"))
            self._folder.mkdir(0o700, exist_ok=True)  # the system may delete old temporary folders
        name = f"{secrets.token_hex(16)}.mp4"
        self._is_finished[name] = False
        return self._folder / name

    def on_recording_closed(self, path: Path, is_complete: bool) -> None:
        """Allow the download, and schedule the file's deletion."""
        self._is_finished[path.name] = True
        self._loop.call_soon_threadsafe(
            self._loop.call_later, KEEP_RECORDING_SECONDS, self._delete, path
        )

    async def download(self, request: web.Request) -> web.StreamResponse:
        """Wait until the requested recording is finished, and send it."""
        name = request.match_info["name"]
        while self._is_finished.get(name) is False:
            await asyncio.sleep(DOWNLOAD_POLL_SECONDS)
        if self._folder is None or name not in self._is_finished:
            raise web.HTTPNotFound
        return web.FileResponse(self._folder / name, headers={"Content-Type": "video/mp4"})

    def close(self) -> None:
        """End all recordings, and delete the folder."""
        for controller in self._controllers:
            controller.close()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _delete(self, path: Path) -> None:
        del self._is_finished[path.name]
        with suppress(OSError):  # Windows cannot delete a file that is still being sent
            path.unlink()
