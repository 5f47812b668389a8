"""What every source of frames offers."""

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
    from fishstream.media.read.streams.live_sound import LiveSound

Frames = Generator[Frame, None, None]

DEFAULT_RATE = Fraction(30)
CLOCK = Fraction(1, 90000)


@dataclass(frozen=True)
class SourceInfo:
    """The properties of a source, which are known as soon as it is open.

    Callers ask what a source can do, through the properties below, and do not compare `kind`.
    """

    name: str  # for messages
    kind: Literal["still", "video", "live"]  # the label that `fishstream info` prints
    size: Size  # once turned upright
    format: PixelFormat
    files: tuple[Path, ...] = ()  # all that are read
    rate: Fraction = DEFAULT_RATE
    time_base: Fraction = CLOCK
    duration: Fraction | None = None
    pixel_aspect: float = 1.0
    still_metadata: dict[int, bytes] = field(default_factory=dict)  # by cv2.IMAGE_METADATA_*
    declared: Profile = field(default_factory=Profile)  # what the file says of its own geometry
    input: "Input | None" = field(default=None, compare=False)  # of the video, and of its sound
    sound: "LiveSound | None" = field(default=None, compare=False)  # of a live source
    tracks: tuple[int, ...] = ()  # the indexes of the input's video tracks that are read
    side_data: dict[str, bytes] = field(default_factory=dict)  # the first frame's, by its type
    has_alpha: bool = False  # as stored; a video's frames come without it
    parts: "tuple[Part, ...]" = ()  # of a take in several files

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


class Part(NamedTuple):
    """One recording of a take. Times are the take's."""

    info: SourceInfo
    shift: Fraction  # from its own times
    start: Fraction
    end: Fraction

    @property
    def length(self) -> Fraction:
        return self.end - self.start


class Source(ABC):
    info: SourceInfo
    # Of a live source, for any thread to read:
    is_lost = False  # no signal just now; `frames` keeps trying to get it back
    dropped = 0  # frames that gave way to a newer one
    began = 0.0  # on the clock of `time.monotonic`: when a frame with time 0 was captured

    @abstractmethod
    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        """The frames from `start` up to but not including `end`. Each call starts afresh."""

    def samples(self, count: int) -> list[Frame]:
        """Up to `count` frames that stand for the source, the same ones every time for a file."""
        frames = self.frames()
        try:
            return [next(frames)]
        finally:
            frames.close()

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        """The frames that a file holds in a span, by its packets. Some may not decode."""
        return None

    def keep_every_frame(self) -> None:  # noqa: B027 (only a pipe has the choice)
        """Make whatever sends the frames wait for their taker, if it can be made to."""

    def fill_gaps(self) -> None:  # noqa: B027 (only a live source has any)
        """Make `frames` repeat the last one, at the usual rate, for as long as `is_lost`."""

    def close(self) -> None:
        """Release a device or a connection."""
        if self.info.input:
            self.info.input.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class OneFrame(Source):
    """A still that is already in memory."""

    def __init__(self, frame: Frame, name: str = "the frame") -> None:
        self._frame = frame
        self.info = SourceInfo(name, "still", frame.size, frame.format)

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        yield self._frame
