"""Checks the name of an output, and opens the sink that it stands for."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from fishstream.errors import UsageError
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.urls import PIPE, Name, check_scheme, display_name, is_file_output, scheme_of
from fishstream.media.write.colmap import rig_file
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.files import (
    check_file_output,
    is_numbered,
    making_folder,
    open_file_sink,
)
from fishstream.media.write.live.pipe import STANDARD_OUTPUT, PipeSink
from fishstream.media.write.live.publishing import MUXER_BY_SCHEME, Publisher
from fishstream.media.write.live.recording import RecordingSink
from fishstream.media.write.live.virtual_webcam import VirtualWebcam, check_virtual_webcam
from fishstream.media.write.several import Output, SeveralOutputs
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import wants_face_files
from fishstream.system.outputs import OutputLock


@contextmanager
def claim_target(name: Name, is_scene: bool = False) -> Iterator[None]:
    """Keep other runs from making the same file meanwhile. Many stills get a new folder."""
    path = rig_file(name, is_file_output(name)) if is_scene else Path(name)
    with ExitStack() as stack:
        if is_file_output(name) and (is_scene or is_numbered(path)):
            stack.enter_context(making_folder(path.parent))
        if is_file_output(name) and not path.is_dir():
            stack.enter_context(OutputLock(path))
        yield


def check_target(name: Name, source: Source, overwrite: bool) -> None:
    """Refuse an output that cannot be written, before any work is done for it."""
    text = os.fspath(name)
    if is_file_output(text):
        check_file_output(Path(text), source.info, overwrite)
    elif scheme_of(text):
        check_scheme(text, MUXER_BY_SCHEME, "publish to")
    elif text != PIPE:
        check_virtual_webcam(Path(text))
    elif os.isatty(STANDARD_OUTPUT):
        raise UsageError("-o - would write video to the terminal; pipe it on, as in: | mpv -")


def open_sink(name: Name, job: Job) -> Sink:
    text = os.fspath(name)
    if _is_recording(text, job):
        return RecordingSink(Path(text), job)
    if job.encoding.roll_over:
        raise UsageError("--roll-over is for recording a camera or a live stream to a video file")
    if is_file_output(text):
        return open_file_sink(Path(text), job)
    if text == PIPE:
        return PipeSink(job)
    return Publisher(text, job) if scheme_of(text) else VirtualWebcam(Path(text), job)


def check_together(names: Sequence[Name], source: SourceInfo) -> None:
    """Refuse outputs that cannot share one run."""
    if not names:
        raise UsageError("there is no output")
    places = [os.path.realpath(name) if is_file_output(name) else name for name in names]
    for name, place in zip(names, places, strict=True):
        if places.count(place) > 1:
            raise UsageError(f"the output {display_name(name)} is given twice")
    if len(names) > 1 and source.input and not source.files:
        with source.input.open() as container:
            if container.streams.audio or container.streams.subtitles:
                cause = "is read once, so its sound and subtitles can go to only one output"
                raise UsageError(f"{source.name} {cause}; save it as a file first")


def open_sinks(names: Sequence[Name], job: Job) -> Sink:
    """One sink for them all. `--roll-over` is for those that are recordings."""
    if len(names) == 1:
        return open_sink(names[0], job)
    plain = job
    if any(_is_recording(name, job) for name in names):
        plain = replace(job, encoding=replace(job.encoding, roll_over=None))
    is_live = job.source.is_real_time
    outputs = []
    try:
        for name in names:
            sink = open_sink(name, job if _is_recording(name, job) else plain)
            shown = "standard output" if name == PIPE else display_name(name)
            outputs.append(Output(shown, sink, is_file_output(name), is_live))
    except BaseException:
        SeveralOutputs(outputs, is_live).discard()
        raise
    return SeveralOutputs(outputs, is_live)


def _is_recording(name: Name, job: Job) -> bool:
    is_video_file = is_file_output(name) and Path(name).suffix.lower() in MUXERS
    return is_video_file and job.source.is_real_time and not wants_face_files(job.settings)
