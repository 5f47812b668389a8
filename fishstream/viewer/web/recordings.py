"""What pages record, kept in a temporary folder for them to download.

The server records because a browser's own recorder loses the time that it cannot keep up with.
"""

import asyncio
import secrets
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from fishstream.viewer.recording import Recording
from fishstream.viewer.session import Scene, Session

LONGEST_FILE_SECONDS = 600  # then it is downloaded and the next begins, which bounds the folder
KEPT_SECONDS = 600  # so that a page that lost its connection can still fetch it
POLL_SECONDS = 0.1


class Recordings:
    """Create it on the event loop's thread."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._is_finished: dict[str, bool] = {}  # by file name
        self._open: list[Recording] = []
        self._folder: Path | None = None
        self._lock = threading.Lock()

    def open(self, session: Session, look: Callable[[], Scene]) -> Recording:
        recording = Recording(session, look, self, longest_file=LONGEST_FILE_SECONDS)
        self._open.append(recording)
        return recording

    def release(self, recording: Recording) -> None:
        """Its file is finished in the background."""
        closing = self._loop.run_in_executor(None, recording.close)
        closing.add_done_callback(lambda _: self._open.remove(recording))

    def begin(self) -> Path:
        with self._lock:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="fishstream-"))
            self._folder.mkdir(0o700, exist_ok=True)  # a system clears out what is old
        name = f"{secrets.token_hex(16)}.mp4"
        self._is_finished[name] = False
        return self._folder / name

    def end(self, path: Path, is_whole: bool) -> None:
        self._is_finished[path.name] = True
        self._loop.call_soon_threadsafe(self._loop.call_later, KEPT_SECONDS, self._delete, path)

    async def send(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        while self._is_finished.get(name) is False:
            await asyncio.sleep(POLL_SECONDS)
        if self._folder is None or name not in self._is_finished:
            raise web.HTTPNotFound
        return web.FileResponse(self._folder / name, headers={"Content-Type": "video/mp4"})

    def close(self) -> None:
        for recording in self._open:
            recording.close()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _delete(self, path: Path) -> None:
        del self._is_finished[path.name]
        with suppress(OSError):  # Windows keeps a file that is still being sent
            path.unlink()
