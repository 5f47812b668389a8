"""An in and an out point, and converting what lies between them while the window stays up."""

import logging
import math
import threading
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fishstream.config import ConvertConfig, InputOptions
from fishstream.errors import reason
from fishstream.jobs.convert import convert_source
from fishstream.media.opening import open_source
from fishstream.media.urls import Name
from fishstream.profiles.resolve import profile_of
from fishstream.system.outputs import unused_name
from fishstream.viewer.session import Session


class Origin(NamedTuple):
    """How to open the session's source once more, as that one is being played."""

    name: Name
    access: InputOptions


class Span(NamedTuple):
    start: Fraction = Fraction(0)
    end: Fraction | None = None  # the first moment that is left out

    @property
    def options(self) -> dict[str, str]:
        """Of `convert`. The start is rounded down, so that its frame is kept."""
        start = math.floor(self.start * 1000) / 1000
        options = {"start": f"{start:.3f}"} if start else {}
        return options | ({"duration": f"{float(self.end) - start:.3f}"} if self.end else {})


class Clipper:
    def __init__(self, session: Session, origin: Origin | None) -> None:
        self.span = Span()
        self.progress = ""  # in words, while it converts
        self._session = session
        self._origin = origin if session.timeline else None
        self._thread: threading.Thread | None = None
        self._is_stopped = False

    def mark_in(self) -> None:
        """At the frame on show. Marking the same frame again takes the mark away."""
        if self._is_possible():
            start, end = self._session.playback.capture.position, self.span.end
            start = Fraction(0) if start == self.span.start else start
            self.span = Span(start, end if end and end > start else None)
            self._session.tell(f"in point at {float(start):.2f} s; C converts")

    def mark_out(self) -> None:
        """The frame on show is the last one."""
        if self._is_possible():
            last, start = self._session.playback.capture.position, self.span.start
            # Half way to the next frame, so that no rounding can add or lose one.
            end = last + 1 / self._session.source.info.rate / 2
            is_again = end == self.span.end
            self.span = Span(start if start < end else Fraction(0), None if is_again else end)
            where = "the end" if is_again else f"{float(last):.2f} s"
            self._session.tell(f"out point at {where}; C converts")

    def toggle(self) -> None:
        """Start converting, or stop and keep the frames so far."""
        if self.progress:
            self._is_stopped = True
        elif self._is_possible() and self._origin:
            self._session.pause()  # which leaves the processor to the conversion
            settings = self._session.controls.settings
            name, access = self._origin
            order = ConvertConfig(
                profile=profile_of(settings),
                sampler=settings.sampler,
                input_options=access,
                start=self.span.start,
                end=self.span.end,
            )
            files = self._session.source.info.files
            path = unused_name(Path(f"{files[0].stem if files else 'fishstream'}-clip.mp4"))
            self._is_stopped, self.progress = False, f"converting to {path}"
            self._thread = threading.Thread(target=self._convert, args=(name, order, path))
            self._thread.start()

    def close(self) -> None:
        self._is_stopped = True
        if self._thread:
            self._thread.join()

    def _is_possible(self) -> bool:
        if self._origin is None:
            self._session.tell("converting a span needs a video file; R records")
        return self._origin is not None

    def _convert(self, name: Name, order: ConvertConfig, path: Path) -> None:
        converting = partial(self._report, f"converting to {path}")
        measuring = partial(self._report, "measuring motion")
        try:
            with open_source(name, order.input_options) as source:
                convert_source(source, path, order, converting, measuring)
            self._session.tell(f"saved the video {path}", logging.INFO)
        except KeyboardInterrupt as stop:
            kept = f"; {stop}" if str(stop) else ""
            self._session.tell(f"stopped converting{kept}", logging.INFO)
        except Exception as error:  # the window stays up, so that no marks are lost
            self._session.tell(f"could not convert: {reason(error)}", logging.WARNING)
        self.progress = ""

    def _report(self, work: str, done: int, expected: int | None) -> None:
        if self._is_stopped:
            raise KeyboardInterrupt  # on which the pipeline closes the file with what it has
        share = f"{min(done / expected, 1):.0%}" if expected else f"{done} frames"
        self.progress = f"{work}: {share}; C stops"
