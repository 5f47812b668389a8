"""The files that the window's keys write: the profile, snapshots, recordings and clips."""

import logging
import math
import threading
import time
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fishstream.chain import Chain
from fishstream.config import ConvertConfig, InputOptions
from fishstream.errors import FishstreamError, reason
from fishstream.jobs.convert import convert_source
from fishstream.media.opening import open_source
from fishstream.media.pixels import to_picture
from fishstream.media.stills.encoding import write_still
from fishstream.media.urls import Name
from fishstream.profiles.files import load_profile, save_profile
from fishstream.profiles.resolve import profile_of
from fishstream.settings import Settings
from fishstream.system.outputs import unused_name
from fishstream.viewer.background import FileWorker
from fishstream.viewer.recording import RecordingController
from fishstream.viewer.session import RenderState, Session
from fishstream.viewer.viewport import Viewport

DEFAULT_PROFILE_PATH = Path("fishstream-profile.toml")


class FileSaver:
    """Saves the profile, snapshots and recordings in the background.

    It is the `RecordingDestination` of its own `recording`.
    """

    def __init__(
        self, viewport: Viewport, profile_path: Path | None, roll_over: float | None
    ) -> None:
        self._viewport = viewport
        self._session = viewport.session
        self._profile_path = profile_path or unused_name(DEFAULT_PROFILE_PATH)
        self._saved_settings: Settings | None = None
        self._worker = FileWorker(self._session)
        self.recording = RecordingController(self._session, viewport.render_state, self, roll_over)

    @property
    def saved_profile(self) -> Path | None:
        """The profile file, if the settings have not changed since it was saved."""
        is_up_to_date = self._saved_settings == self._session.controls.settings
        return self._profile_path if is_up_to_date else None

    def save_profile(self) -> None:
        self._worker.submit(partial(self._write_profile, self._session.controls.settings))

    def save_snapshot(self) -> None:
        self._worker.submit(partial(self._write_snapshot, self._viewport.render_state()))

    def new_recording_path(self) -> Path:
        return _dated_path(".mp4")

    def on_recording_closed(self, path: Path, is_complete: bool) -> None:
        if is_complete:
            self._session.show_notice(f"saved the recording {path}", logging.INFO)

    def close(self) -> None:
        """Wait until every file is complete."""
        self.recording.close()
        self._worker.close()

    def _write_profile(self, settings: Settings) -> None:
        profile = profile_of(settings)
        top = {**_existing_description(self._profile_path), **profile.top}
        save_profile(replace(profile, top=top), self._profile_path)
        self._saved_settings = settings
        self._session.show_notice(f"saved the profile {self._profile_path}", logging.INFO)

    def _write_snapshot(self, state: RenderState) -> None:
        """Render the frame again at the output's full size, without overlays."""
        path = _dated_path(".png")
        write_still(path, to_picture(Chain().render(state.frame, state.stabilized_settings)))
        self._session.show_notice(f"saved the snapshot {path}", logging.INFO)


def _existing_description(path: Path) -> dict[str, str]:
    """Return the `description` key of the profile that is about to be replaced, if it has one."""
    with suppress(FishstreamError, KeyError):
        if path.is_file():
            return {"description": load_profile(path).top["description"]}
    return {}


def _dated_path(suffix: str) -> Path:
    return unused_name(Path(time.strftime("fishstream-%Y%m%d-%H%M%S") + suffix))


class SourceReference(NamedTuple):
    """How to open the session's source a second time, since the first is in use for playback."""

    name: Name
    input_options: InputOptions


class ClipRange(NamedTuple):
    """The part of a video between the in point and the out point, in seconds."""

    start: Fraction = Fraction(0)
    end: Fraction | None = None  # exclusive; None means the end of the video

    @property
    def convert_options(self) -> dict[str, str]:
        """The same range as options of `convert`. The start is rounded down to keep its frame."""
        start = math.floor(self.start * 1000) / 1000
        options = {}
        if start:
            options["start"] = f"{start:.3f}"
        if self.end:
            options["duration"] = f"{float(self.end) - start:.3f}"
        return options


class ClipExporter:
    """Holds the in and out points, and converts the clip between them while the window is open."""

    def __init__(self, session: Session, reference: SourceReference | None) -> None:
        self.clip = ClipRange()
        self.progress = ""  # the text to show during a conversion
        self._session = session
        self._reference = reference if session.timeline else None
        self._thread: threading.Thread | None = None
        self._must_stop = False

    def set_in_point(self) -> None:
        """Start the clip at the current frame. On the same frame again, remove the in point."""
        if not self._check_source():
            return
        start, end = self._session.playback.capture.position, self.clip.end
        if start == self.clip.start:
            start = Fraction(0)
        self.clip = ClipRange(start, end if end and end > start else None)
        self._session.show_notice(f"the clip starts at {float(start):.2f} s; press C to convert it")

    def set_out_point(self) -> None:
        """End the clip after the current frame. On the same frame again, remove the out point."""
        if not self._check_source():
            return
        last, start = self._session.playback.capture.position, self.clip.start
        # The end is half way to the next frame, so that rounding cannot add or lose a frame.
        end = last + 1 / self._session.source.info.rate / 2
        is_removed = end == self.clip.end
        self.clip = ClipRange(start if start < end else Fraction(0), None if is_removed else end)
        where = "the end of the video" if is_removed else f"{float(last):.2f} s"
        self._session.show_notice(f"the clip ends at {where}; press C to convert it")

    def toggle(self) -> None:
        """Start converting, or stop and keep the frames so far."""
        if self.progress:
            self._must_stop = True
        elif self._check_source() and self._reference:
            self._start(self._reference)

    def close(self) -> None:
        self._must_stop = True
        if self._thread:
            self._thread.join()

    def _check_source(self) -> bool:
        """Tell whether the source can be converted, and show a notice if it cannot."""
        if self._reference is None:
            self._session.show_notice("a clip needs a video file; press R to record instead")
        return self._reference is not None

    def _start(self, reference: SourceReference) -> None:
        self._session.pause()  # this leaves the processor to the conversion
        settings = self._session.controls.settings
        config = ConvertConfig(
            profile=profile_of(settings),
            sampler=settings.sampler,
            input_options=reference.input_options,
            start=self.clip.start,
            end=self.clip.end,
        )
        files = self._session.source.info.files
        stem = files[0].stem if files else "fishstream"
        path = unused_name(Path(f"{stem}-clip.mp4"))
        self._must_stop = False
        self.progress = f"converting to {path}"
        self._thread = threading.Thread(target=self._convert, args=(reference.name, config, path))
        self._thread.start()

    def _convert(self, name: Name, config: ConvertConfig, path: Path) -> None:
        converting = partial(self._on_progress, f"converting to {path}")
        measuring = partial(self._on_progress, "measuring motion")
        try:
            with open_source(name, config.input_options) as source:
                convert_source(source, path, config, converting, measuring)
            self._session.show_notice(f"saved the video {path}", logging.INFO)
        except KeyboardInterrupt as interrupt:
            kept = f"; {interrupt}" if str(interrupt) else ""
            self._session.show_notice(f"stopped converting{kept}", logging.INFO)
        except Exception as error:  # the window stays open, so that no keyframes are lost
            self._session.show_notice(f"could not convert: {reason(error)}", logging.WARNING)
        self.progress = ""

    def _on_progress(self, stage: str, done: int, expected: int | None) -> None:
        if self._must_stop:
            raise KeyboardInterrupt  # the pipeline then closes the file with the frames so far
        amount = f"{min(done / expected, 1):.0%}" if expected else f"{done} frames"
        self.progress = f"{stage}: {amount}; press C to stop"
