"""The interface that every source of frames implements, and the description that it gives."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Size
from fishstream.profiles.schema import Profile

if TYPE_CHECKING:
    from fishstream.media.read.inputs import Input
    from fishstream.media.read.live import LiveSound
    from fishstream.media.tags.spherical import SphericalMetadata

log = logging.getLogger(__name__)

Frames = Generator[Frame, None, None]

DEFAULT_RATE = Fraction(30)
DEFAULT_TIME_BASE = Fraction(1, 90000)  # the clock of MPEG and RTP


@dataclass(frozen=True)
class SourceInfo:
    """The properties of a source, which are known as soon as it is open.

    Callers ask what a source can do, through the properties below, and do not compare `kind`.
    """

    name: str  # for messages
    kind: Literal["still", "video", "live"]  # the label that `fishstream info` prints
    size: Size  # after the stored rotation has been applied
    format: PixelFormat
    files: tuple[Path, ...] = ()  # every file that is read
    rate: Fraction = DEFAULT_RATE
    time_base: Fraction = DEFAULT_TIME_BASE
    duration: Fraction | None = None
    pixel_aspect: float = 1.0
    still_metadata: dict[int, bytes] = field(default_factory=dict)  # by cv2.IMAGE_METADATA_*
    declared: Profile = field(default_factory=Profile)  # the geometry that the metadata states
    input: "Input | None" = field(default=None, compare=False)  # gives the packets of all tracks
    sound: "LiveSound | None" = field(default=None, compare=False)  # of a live source
    tracks: tuple[int, ...] = ()  # the stream indexes of the video tracks that are read
    side_data: dict[str, bytes] = field(default_factory=dict)  # the first frame's, by its type
    has_alpha: bool = False  # in the file; a video's frames are delivered without it
    parts: "tuple[SourcePart, ...]" = ()  # if several video files are concatenated

    @property
    def is_single_frame(self) -> bool:
        """Whether there is exactly one frame, and so no frame rate, duration or motion."""
        return self.kind == "still"

    @property
    def is_real_time(self) -> bool:
        """Whether frames arrive as they are captured, so that a slow reader loses some."""
        return self.kind == "live"

    @property
    def has_timeline(self) -> bool:
        """Whether the frames have recorded times, and the reader decides how fast they come."""
        return not (self.is_single_frame or self.is_real_time)

    @property
    def is_seekable(self) -> bool:
        """Whether reading can jump to any time. It cannot in a pipe."""
        return self.has_timeline and bool(self.files or self.duration)

    @property
    def can_read_twice(self) -> bool:
        """Whether the frames can be analysed in one pass and converted in a second."""
        return not self.is_real_time and (self.input is None or bool(self.files))


class SourcePart(NamedTuple):
    """One of several concatenated recordings. `start` and `end` are on their common timeline."""

    info: SourceInfo
    shift: Fraction  # added to the recording's own times to give those on the common timeline
    start: Fraction
    end: Fraction

    @property
    def length(self) -> Fraction:
        return self.end - self.start


class SourceTags(NamedTuple):
    """The metadata of a still or a video track that helps to recognise its camera and layout."""

    camera_label: str  # any text that names the make, the model or the firmware
    spherical: "SphericalMetadata"
    track_name: str = ""
    video_tracks: int = 1  # how many the file has
    same_size_tracks: int = 1  # how many of them have the size of this one

    def warn_of_unread_tracks(self, name: str, read_count: int) -> None:
        if self.video_tracks > read_count:
            message = "%s has %d video tracks; %d of them are read"
            log.warning(message, name, self.video_tracks, read_count)


class Source(ABC):
    """Anything that gives frames. Times are in seconds from the start of the source."""

    info: SourceInfo
    # The state of a live source, which any thread may read:
    is_lost = False  # there is no signal now, and the source is trying to reconnect
    dropped = 0  # frames that a newer one replaced before they were read
    time_origin = 0.0  # the `time.monotonic` at which a frame with time 0 was captured

    @abstractmethod
    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        """Yield the frames from `start` up to but not including `end`. Each call starts anew."""

    def samples(self, count: int) -> list[Frame]:
        """Return up to `count` representative frames. For a file they are always the same."""
        frames = self.frames()
        try:
            return [next(frames)]
        finally:
            frames.close()

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        """Count a file's frames in a time span by their packets. Some may not decode."""
        return None

    def keep_every_frame(self) -> None:  # noqa: B027 (only a pipe has the choice)
        """Make the sender wait for a slow reader, where that is possible, and drop no frame."""

    def fill_gaps(self) -> None:  # noqa: B027 (only a live source has any)
        """Make `frames` repeat the last frame, at the usual rate, for as long as `is_lost`."""

    def close(self) -> None:
        """Release the device or the connection."""
        if self.info.input:
            self.info.input.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class SingleFrameSource(Source):
    """A still picture that is already in memory."""

    def __init__(self, frame: Frame, name: str = "the frame") -> None:
        self._frame = frame
        self.info = SourceInfo(name, "still", frame.size, frame.format)

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        yield self._frame
