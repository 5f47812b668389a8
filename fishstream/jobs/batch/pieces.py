"""A video cut into pieces, and what is stored of it so that a later run can carry on."""

import logging
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from fishstream import __version__
from fishstream.config import ConvertConfig
from fishstream.jobs.batch import serialize
from fishstream.jobs.batch.ledger import order_digest
from fishstream.jobs.batch.serialize import Identity
from fishstream.jobs.convert import NoFramesError, lead_in_seconds, plan_job
from fishstream.media.read.probing import cut_times
from fishstream.media.read.source import Source, SourceInfo, SourcePart
from fishstream.media.write.segments import LIBRARY_VERSION, SegmentTiming
from fishstream.media.write.sink import Job
from fishstream.settings import Settings

log = logging.getLogger(__name__)

SPLIT_NAME = "split.json"


@dataclass(frozen=True)
class Split:
    key: str  # a digest of all that the pieces depend on
    settings: Settings  # with the fit, which a resumed run must not do again
    origin: Fraction  # the source's time at which the output begins
    cuts: tuple[Fraction, ...]

    def spans(self, order: ConvertConfig) -> list[tuple[Fraction, Fraction | None]]:
        return list(zip((order.start, *self.cuts), (*self.cuts, order.end), strict=True))


@dataclass(frozen=True)
class Note:
    """Written after its piece, so it says that the piece is whole."""

    split: str  # a digest of the Split
    file: str | None  # None where the span holds no frame
    identity: Identity | None
    timing: SegmentTiming


def split_key(source: SourceInfo, order: ConvertConfig, length: Fraction) -> str:
    identities = [Identity.of(path) for path in source.files]
    return serialize.digest(__version__, LIBRARY_VERSION, identities, order_digest(order), length)


def load_or_plan(folder: Path, source: Source, order: ConvertConfig, length: Fraction) -> Split:
    key = split_key(source.info, order, length)
    split = serialize.load(folder / SPLIT_NAME, Split)
    if split and split.key == key:
        return split
    if any(folder.glob("piece-*.json")):
        message = "%s starts afresh: its pieces are from another input, options or version"
        log.info(message, source.info.name)
    job = plan_job(source, order)
    return Split(key, job.settings, _origin(source, job), _cuts(job, length))


def _origin(source: Source, job: Job) -> Fraction:
    if not job.start:
        return Fraction(0)
    with closing(source.frames(job.start, job.end)) as frames:
        for frame in frames:
            return frame.time
    raise NoFramesError


def _cuts(job: Job, length: Fraction) -> tuple[Fraction, ...]:
    info = job.source
    if info.duration is None:
        log.warning("%s does not say how long it is, so it stays in one piece", info.name)
        return ()
    parts = info.parts or (SourcePart(info, Fraction(0), Fraction(0), info.duration),)
    obstacles = (part.info.input.scan.seek_problem for part in parts if part.info.input)
    if obstacle := next(filter(None, obstacles), None):
        log.warning("%s %s, so it stays in one piece", info.name, obstacle)
        return ()
    end = min(job.end or info.duration, info.duration)
    length = max(length, 1 / info.rate)
    lead = lead_in_seconds(job.settings)
    cuts = tuple(cut for part in parts for cut in _cuts_in(part, job.start, end, length, lead))
    longest = max(last - first for first, last in pairwise((job.start, *cuts, end)))
    if longest > 2 * length + lead:
        log.info("%s has few keyframes, so pieces are up to %.1f s long", info.name, longest)
    return cuts


def _cuts_in(
    part: SourcePart, start: Fraction, end: Fraction, length: Fraction, lead: Fraction
) -> list[Fraction]:
    """Where one file of a take is cut. It begins with a keyframe, so that is a cut too."""
    first, last = max(start, part.start), min(end, part.end)
    if part.info.input is None or first >= last:
        return []
    own = cut_times(part.info.input, first - part.shift, last - part.shift, length, lead)
    return [first] * (first > start) + [cut + part.shift for cut in own]


def note_path(folder: Path, index: int) -> Path:
    return folder / f"piece-{index:05}.json"


def whole_pieces(folder: Path, split: Split) -> dict[int, Note]:
    """The pieces of this split that are there and unharmed, by their number."""
    name = serialize.digest(split)
    whole = {}
    for index in range(len(split.cuts) + 1):
        note = serialize.load(note_path(folder, index), Note)
        if note and note.split == name and _is_unharmed(folder, note):
            whole[index] = note
    return whole


def _is_unharmed(folder: Path, note: Note) -> bool:
    if note.file is None or note.identity is None:
        return not note.timing.packets
    return note.identity.is_in(folder / note.file)


def files_of(folder: Path, notes: dict[int, Note]) -> set[Path]:
    """All that is worth keeping for another run."""
    videos = {folder / note.file for note in notes.values() if note.file}
    return {folder / SPLIT_NAME, *videos, *(note_path(folder, index) for index in notes)}
