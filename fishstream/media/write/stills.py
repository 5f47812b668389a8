"""Frames to stills: one picture, the six faces of a cube, or a numbered picture for each frame."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.cube import FACE_AIMS
from fishstream.media.pixels import to_picture
from fishstream.media.read.stills import encode_still
from fishstream.media.tags.exif import metadata_for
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
        self._has_faces = wants_face_files(job.settings)
        if self._has_faces:
            self._check_faces()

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
        for name, part in zip(names, np.hsplit(to_picture(frame), len(names)), strict=True):
            size = part.shape[1], part.shape[0]
            metadata = metadata_for(self._job.source.still_metadata, size, self._job.settings)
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
