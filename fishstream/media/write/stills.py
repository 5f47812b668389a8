"""Writes frames as stills: one picture, the six faces of a cube, or a numbered sequence."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.cube import FACE_DIRECTIONS
from fishstream.geometry.space import euler_angles, rotation
from fishstream.geometry.view import View
from fishstream.media.pixels import log_tone_mapping, to_picture
from fishstream.media.stills.encoding import FORMATS, encode_still, lost_in_still, report_losses
from fishstream.media.tags.exif import EXIF, Metadata, metadata_for
from fishstream.media.tags.frame_exif import FrameExif
from fishstream.media.write.numbering import SequencePattern, check_numbered, numbered, remove_older
from fishstream.media.write.sink import Job, Sink
from fishstream.settings import Settings
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import (
    cannot_write,
    check_output,
    commit,
    temporary_name,
    unused_name,
)

log = logging.getLogger(__name__)


def wants_face_files(settings: Settings) -> bool:
    """Return whether each face of a cubemap goes into a file of its own."""
    return any(view.projection == "cubemap" and view.faces == "files" for view in settings.views)


def face_files(path: Path) -> list[Path]:
    """Return the names of the six faces' files for an output name."""
    return [path.with_stem(f"{path.stem}_{face}") for face in FACE_DIRECTIONS]


class StillSink(Sink):
    """Writes each picture under a temporary name, and renames them all when the run ends."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self.takes_one_frame = SequencePattern.of(path) is None
        self._frame_count = 0
        # Temporary names by final name. They are strings, since many Path objects use much memory.
        self._pending: dict[str, str] = {}
        self._new_folders: list[Path] = []
        self._format = FORMATS[path.suffix.lower()]
        self._splits_faces = wants_face_files(job.settings)
        self._patterns = self._checked_patterns()
        self._exif: FrameExif | None = None
        if not job.source.is_single_frame:
            last_time = float(job.start if self.takes_one_frame else job.end or math.inf)
            self._exif = FrameExif(job.source, job.encoding.location, last_time)

    def _checked_patterns(self) -> list[Path]:
        """Check and return the name of each tile of a frame, with any counter still in it."""
        job = self._job
        width, height = job.settings.output_size(job.source.size)
        if not self._splits_faces:
            self._format.check_size((width, height))
            return [self._path]
        if job.settings.grid != (1, 1):
            raise UsageError("--faces files takes one view, not a grid or a stereo pair")
        if width != len(FACE_DIRECTIONS) * height:
            strip = f"{len(FACE_DIRECTIONS) * height}x{height}"
            raise UsageError(f"with --faces files, --size is that of six faces in a row: {strip}")
        check = check_output if self.takes_one_frame else check_numbered
        for pattern in face_files(self._path):
            check(pattern, job.overwrite, job.source.files)
        return face_files(self._path)

    def write(self, frame: Frame) -> None:
        self._frame_count += 1
        source_metadata = self._job.source.still_metadata
        if self._exif:
            source_metadata = {**source_metadata, EXIF: self._exif.at(float(frame.time))}
        location = self._job.encoding.location
        for pattern, (tile, settings) in zip(self._patterns, self._tiles(frame), strict=True):
            metadata = metadata_for(source_metadata, tile.size, settings, location)
            if not self._pending:
                self._report_losses(frame, metadata)
            content = encode_still(pattern.suffix, tile, metadata)
            self._write_pending(numbered(pattern, self._frame_count), content)

    def _tiles(self, frame: Frame) -> Iterator[tuple[Frame, Settings]]:
        """Yield the picture for each file, with the settings that would render only that."""
        settings = self._job.settings_at(float(frame.time))
        if not self._splits_faces:
            yield frame, settings
            return
        cube_rotation = rotation(settings.view.yaw, settings.view.pitch, settings.view.roll)
        faces = np.hsplit(to_picture(frame), len(FACE_DIRECTIONS))
        for face, angles in zip(faces, FACE_DIRECTIONS.values(), strict=True):
            view = View("perspective", 90, *euler_angles(cube_rotation @ rotation(*angles)))
            yield Frame.of(face).with_colour_tags_of(frame.format), settings.with_view(view)

    def _write_pending(self, path: Path, content: bytes) -> None:
        """Write a file under a temporary name, which `_commit` changes to `path`."""
        try:
            self._make_folder(path.parent)
            temporary = self._temporary_for(path)
            self._pending[str(path)] = str(temporary)
            try:
                temporary.write_bytes(content)
            except BaseException:
                del self._pending[str(path)]
                temporary.unlink(missing_ok=True)
                raise
        except OSError as error:
            raise cannot_write(path, error) from None

    def _temporary_for(self, path: Path) -> Path:
        return temporary_name(path)

    def _make_folder(self, folder: Path) -> None:
        """Create a folder and its parents, and remember them for `discard`."""
        if not folder.exists():
            self._make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            self._new_folders.append(folder)

    def _report_losses(self, frame: Frame, metadata: Metadata) -> None:
        """Log how the colours are converted, and what the format cannot hold."""
        source, pixels = self._job.source, frame.format
        if self._format.needs_srgb(pixels, metadata) and pixels.is_hdr:
            log_tone_mapping(pixels, "a 16-bit .png or an .exr")
        elif self._format.needs_srgb(pixels, metadata):
            log.info("the colours are converted to sRGB for %s", self._format.name)
        elif self._format.is_linear_only and pixels.depth < 32:
            log.info("the colours are converted to linear light for %s", self._format.name)
        report_losses(self._path, source, lost_in_still(source, frame, self._format, metadata))

    def finish(self) -> None:
        self._commit()
        if self._job.overwrite:
            remove_older(self._patterns, self._frame_count)

    def salvage(self) -> Path | None:
        """Keep the pictures so far. If they would replace files, they get ".partial" names."""
        if self.takes_one_frame or not self._pending:
            self.discard()
            return None
        if not self._would_replace_files():
            self._commit()
            return self._path
        self._commit(lambda name: unused_name(_partial_name(Path(name))))
        return _partial_name(self._path)

    def _would_replace_files(self) -> bool:
        return any(Path(name).exists() for name in self._pending)

    @uninterrupted()
    def _commit(self, target_for: Callable[[str], Path] = Path) -> None:
        """Rename every pending file, to its final name unless `target_for` gives another."""
        try:
            for name in list(self._pending):
                commit(Path(self._pending[name]), target_for(name))
                del self._pending[name]
        except OSError as error:
            raise cannot_write(name, error) from None
        finally:
            self.discard()
        if self._exif:
            self._exif.report()

    def discard(self) -> None:
        while self._pending:
            _, temporary = self._pending.popitem()
            Path(temporary).unlink(missing_ok=True)
        while self._new_folders:
            with suppress(OSError):  # it is not empty
                self._new_folders.pop().rmdir()


def _partial_name(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.partial")
