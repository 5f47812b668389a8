"""Room on the disk, taken before it is needed, so that a file can always be closed.

An MP4 plays only once its index is written, at the very end. So zeros are appended ahead of the
muxer, which writes over them. A full disk then shows while there is still room for the index.
"""

import os
from pathlib import Path

CLOSING_BYTES = 8192  # for the tracks' headers and the tags
INDEX_BYTES = 64  # for each packet, at most
LONGEST_STEP = 2**20


class NoRoomError(OSError):
    """The packet was not written, and the file can still be closed."""


class Reserve:
    def __init__(self, path: Path, extra_bytes: int) -> None:
        """For a file whose header is written."""
        self._file = path.open("a+b", buffering=0)
        self._length = self._file.seek(0, os.SEEK_END)
        self._needed = self._length + extra_bytes + CLOSING_BYTES

    def add(self, packet_bytes: int) -> None:
        self._needed += packet_bytes + INDEX_BYTES
        try:
            while self._length < self._needed:
                self._file.write(bytes(min(self._needed // 8, LONGEST_STEP)))
                self._length = self._file.tell()
        except OSError as error:
            raise NoRoomError(error.errno, error.strerror) from None

    def release(self) -> None:
        """Cut the zeros off. Any that are the muxer's own come back when it writes on past them."""
        if self._file.closed:
            return
        with self._file as file:
            end = file.seek(0, os.SEEK_END)
            while end:
                start = file.seek(max(end - LONGEST_STEP, 0))
                end = start + len(file.read(end - start).rstrip(b"\0"))
                if end > start:
                    break
            file.truncate(end)
