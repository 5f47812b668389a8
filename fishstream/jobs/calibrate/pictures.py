"""Stills, folders and videos, searched for a board."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import cv2

from fishstream.errors import FishstreamError, reason
from fishstream.estimate.board.views import Dropped, Survey
from fishstream.frames import Frame
from fishstream.geometry.camera import LAYOUTS
from fishstream.geometry.space import Size
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.cameras.recording import open_file
from fishstream.media.read.names import lead_file
from fishstream.media.read.source import Source

FRAMES_PER_VIDEO = 120
INTERVAL_WITHOUT_DURATION = Fraction(1, 2)


def list_inputs(inputs: Sequence[Path]) -> list[Path]:
    """Each file once, with a folder standing for the pictures and videos in it."""
    files = []
    for path in inputs:
        try:
            if path.is_dir():
                inside = sorted(each for each in path.iterdir() if each.is_file())
                found = [each for each in inside if lead_file(each)]
                if not found:
                    raise FishstreamError(f"the folder {path} holds no pictures or videos")
                files += found
            else:
                path.stat()
                files.append(path)
        except OSError as error:
            raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    return list(dict.fromkeys(files))


def survey_files(
    files: Sequence[Path], board: Size, progress: Callable[[int, int | None], None]
) -> Survey:
    """A file that cannot be read is dropped, unless none can."""
    survey = Survey(board)
    failures = []
    done, expected = 0, len(files)
    for path in files:
        try:
            with open_file(path) as source:
                is_still = source.info.is_single_frame
                expected += _sample_count(source) - 1
                for frame in _frames(source):
                    name = str(path) if is_still else f"{path} at {float(frame.time):.2f} s"
                    survey.add(name, cv2.cvtColor(to_bgr8(frame), cv2.COLOR_BGR2GRAY), is_still)
                    done += 1
                    progress(done, expected)
        except FishstreamError as error:
            failures.append(error)
            survey.dropped.append(Dropped(str(path), str(error)))
    if failures and not done:
        raise failures[0]
    return survey


def _sample_count(source: Source) -> int:
    frames = round((source.info.duration or 0) * source.info.rate)
    return min(max(frames, 1), FRAMES_PER_VIDEO)


def _frames(source: Source) -> Iterator[Frame]:
    """A still, or frames evenly spread over a video."""
    info = source.info
    layout = info.declared.top.get("layout", "fisheye")
    if LAYOUTS[layout] != 1:
        raise FishstreamError(f"{info.name} is {layout}, and calibrate needs one lens's pictures")
    interval = info.duration / FRAMES_PER_VIDEO if info.duration else INTERVAL_WITHOUT_DURATION
    last_slot = None
    with closing(source.frames()) as frames:
        for frame in frames:
            if frame.time // interval != last_slot:
                last_slot = frame.time // interval
                yield frame
