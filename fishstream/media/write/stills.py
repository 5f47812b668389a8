"""Frames to stills: one picture, the six faces of a cube, or a numbered picture for each frame."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.cube import FACE_AIMS
from fishstream.geometry.space import angles_of, rotation
from fishstream.geometry.view import View
from fishstream.media.pixels import note_tone_mapping, to_picture
from fishstream.media.stills.encoding import FORMATS, encode_still
from fishstream.media.stills.losses import lost_in_still, report
from fishstream.media.tags.exif import EXIF, Metadata, metadata_for
from fishstream.media.tags.frame_exif import FrameExif
from fishstream.media.write.numbering import Numbering, check_numbered, numbered, remove_older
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
    return any(view.projection == "cubemap" and view.faces == "files" for view in settings.views)


def face_files(path: Path) -> list[Path]:
    return [path.with_stem(f"{path.stem}_{face}") for face in FACE_AIMS]


class StillSink(Sink):
    """Every picture waits under a temporary name until the run is over."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self.takes_one_frame = Numbering.of(path) is None
        self._count = 0
        self._waiting: dict[str, str] = {}  # temporary names, by final name; paths are large
        self._new_folders: list[Path] = []
        self._format = FORMATS[path.suffix.lower()]
        self._has_faces = wants_face_files(job.settings)
        self._patterns = self._checked_patterns()
        until = float(job.start if self.takes_one_frame else job.end or math.inf)
        is_video = not job.source.is_single_frame
        self._exif = FrameExif(job.source, job.encoding.location, until) if is_video else None

    def _checked_patterns(self) -> list[Path]:
        """The name of each part of a frame, with any counter still in it."""
        job = self._job
        width, height = job.settings.output_size(job.source.size)
        if not self._has_faces:
            self._format.check_size((width, height))
            return [self._path]
        if job.settings.grid != (1, 1):
            raise UsageError("--faces files takes one view, not a grid or a stereo pair")
        if width != len(FACE_AIMS) * height:
            strip = f"{len(FACE_AIMS) * height}x{height}"
            raise UsageError(f"with --faces files, --size is that of six faces in a row: {strip}")
        for pattern in face_files(self._path):
            check = check_output if self.takes_one_frame else check_numbered
            check(pattern, job.overwrite, job.source.files)
        return face_files(self._path)

    def write(self, frame: Frame) -> None:
        self._count += 1
        source, location = self._job.source.still_metadata, self._job.encoding.location
        if self._exif:
            source = {**source, EXIF: self._exif.at(float(frame.time))}
        for pattern, (part, settings) in zip(self._patterns, self._parts(frame), strict=True):
            metadata = metadata_for(source, part.size, settings, location)
            if not self._waiting:
                self._report_changes(frame, metadata)
            self._add(numbered(pattern, self._count), encode_still(pattern.suffix, part, metadata))

    def _add(self, name: Path, content: bytes) -> None:
        try:
            self._make_folder(name.parent)
            self._waiting[str(name)] = str(temporary := self._temporary_for(name))
            try:
                temporary.write_bytes(content)
            except BaseException:
                Path(self._waiting.pop(str(name))).unlink(missing_ok=True)
                raise
        except OSError as error:
            raise cannot_write(name, error) from None

    def _temporary_for(self, name: Path) -> Path:
        return temporary_name(name)

    def _make_folder(self, folder: Path) -> None:
        if not folder.exists():
            self._make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            self._new_folders.append(folder)

    def _parts(self, frame: Frame) -> Iterator[tuple[Frame, Settings]]:
        """The picture of each file, with the settings that would give just that."""
        settings = self._job.settings_at(float(frame.time))
        if not self._has_faces:
            yield frame, settings
            return
        cube = rotation(settings.view.yaw, settings.view.pitch, settings.view.roll)
        faces = np.hsplit(to_picture(frame), len(FACE_AIMS))
        for face, aim in zip(faces, FACE_AIMS.values(), strict=True):
            view = View("perspective", 90, *angles_of(cube @ rotation(*aim)))
            yield Frame.of(face).with_colour_tags_of(frame.format), settings.with_view(view)

    def _report_changes(self, frame: Frame, metadata: Metadata) -> None:
        source, pixels = self._job.source, frame.format
        if self._format.needs_srgb(pixels, metadata) and pixels.is_hdr:
            note_tone_mapping(pixels, "a 16-bit .png or an .exr")
        elif self._format.needs_srgb(pixels, metadata):
            log.info("the colours are converted to sRGB for %s", self._format.name)
        elif self._format.holds_light and pixels.depth < 32:
            log.info("the colours are converted to linear light for %s", self._format.name)
        report(self._path, source, lost_in_still(source, frame, self._format, metadata))

    def finish(self) -> None:
        self._commit(Path)
        if self._job.overwrite:
            remove_older(self._patterns, self._count)

    def salvage(self) -> Path | None:
        """Earlier files of the same names stay, since the run that was to replace them failed."""
        if self.takes_one_frame or not self._waiting:
            self.discard()
            return None
        if not self._would_replace:
            self._commit(Path)
            return self._path
        self._commit(lambda name: unused_name(_partial(Path(name))))
        return _partial(self._path)

    @property
    def _would_replace(self) -> bool:
        return any(Path(name).exists() for name in self._waiting)

    @uninterrupted()
    def _commit(self, new_name: Callable[[str], Path]) -> None:
        try:
            for name in list(self._waiting):
                commit(Path(self._waiting[name]), new_name(name))
                del self._waiting[name]
        except OSError as error:
            raise cannot_write(name, error) from None
        finally:
            self.discard()
        if self._exif:
            self._exif.report()

    def discard(self) -> None:
        while self._waiting:
            Path(self._waiting.popitem()[1]).unlink(missing_ok=True)
        while self._new_folders:
            with suppress(OSError):  # it is not empty
                self._new_folders.pop().rmdir()


def _partial(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.partial")
