"""Frames to stills: one picture, the six faces of a cube, or a numbered picture for each frame."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.cube import FACE_AIMS
from fishstream.geometry.space import angles_of, rotation
from fishstream.geometry.view import View
from fishstream.media.pixels import note_tone_mapping, to_picture
from fishstream.media.stills.encoding import FORMATS, encode_still
from fishstream.media.stills.losses import lost_in_still, report
from fishstream.media.tags.exif import Metadata, metadata_for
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

# Not before a letter, so that names such as 100%done.png stay plain.
COUNTER = re.compile(r"%(?:0([1-9]))?d(?![^\W\d_])")


class Numbering(NamedTuple):
    """A name with a counter in it, such as %04d.png."""

    before: str
    digits: int
    after: str

    @classmethod
    def of(cls, path: Path) -> "Numbering | None":
        found = COUNTER.search(path.name)
        if found is None:
            return None
        return cls(path.name[: found.start()], int(found[1] or 1), path.name[found.end() :])

    def name(self, number: int) -> str:
        return f"{self.before}{number:0{self.digits}d}{self.after}"

    def existing(self, folder: Path) -> list[Path]:
        pattern = rf"{re.escape(self.before)}\d{{{self.digits},}}{re.escape(self.after)}"
        return sorted(each for each in folder.iterdir() if re.fullmatch(pattern, each.name))


def wants_face_files(settings: Settings) -> bool:
    return any(view.projection == "cubemap" and view.faces == "files" for view in settings.views)


class StillSink(Sink):
    """Every picture waits under a temporary name until the run is over."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self._numbering = Numbering.of(path)
        self.takes_one_frame = self._numbering is None
        self._count = 0
        self._waiting: dict[Path, Path] = {}  # temporary names, by final name
        self._format = FORMATS[path.suffix.lower()]
        self._has_faces = wants_face_files(job.settings)
        if self._has_faces:
            self._check_faces()
        else:
            self._format.check_size(job.settings.output_size(job.source.size))

    def _check_faces(self) -> None:
        width, height = self._job.settings.output_size(self._job.source.size)
        if self._job.settings.grid != (1, 1):
            raise UsageError("--faces files takes one view, not a grid or a stereo pair")
        if width != len(FACE_AIMS) * height:
            strip = f"{len(FACE_AIMS) * height}x{height}"
            raise UsageError(f"with --faces files, --size is that of six faces in a row: {strip}")
        for name in self._names(1):
            check_output(name, self._job.overwrite, self._job.source.files)

    def _names(self, number: int) -> list[Path]:
        path = self._path.with_name(self._numbering.name(number)) if self._numbering else self._path
        if self._has_faces:
            return [path.with_stem(f"{path.stem}_{face}") for face in FACE_AIMS]
        return [path]

    def write(self, frame: Frame) -> None:
        self._count += 1
        names = self._names(self._count)
        source, location = self._job.source.still_metadata, self._job.encoding.location
        for name, (part, settings) in zip(names, self._parts(frame), strict=True):
            metadata = metadata_for(source, part.size, settings, location)
            if self._count == 1 and name == names[0]:
                self._report_changes(frame, metadata)
            content = encode_still(name.suffix, part, metadata)
            temporary = temporary_name(name)
            try:
                temporary.write_bytes(content)
                self._waiting[name] = temporary
            except OSError as error:
                raise cannot_write(name, error) from None
            finally:
                if name not in self._waiting:
                    temporary.unlink(missing_ok=True)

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
            yield Frame.of(face).coloured_as(frame.format), settings.with_view(view)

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
        self._commit({name: name for name in self._waiting})

    def salvage(self) -> Path | None:
        """Earlier files of the same names stay, since the run that was to replace them failed."""
        if self._numbering is None or not self._waiting:
            self.discard()
            return None
        if not any(name.exists() for name in self._waiting):
            self.finish()
            return self._path
        self._commit({name: unused_name(_partial(name)) for name in self._waiting})
        return _partial(self._path)

    @uninterrupted()
    def _commit(self, new_names: dict[Path, Path]) -> None:
        try:
            for name, new_name in new_names.items():
                commit(self._waiting[name], new_name)
                del self._waiting[name]
        except OSError as error:
            raise cannot_write(new_name, error) from None
        finally:
            self.discard()

    def discard(self) -> None:
        while self._waiting:
            self._waiting.popitem()[1].unlink(missing_ok=True)


def _partial(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.partial")
