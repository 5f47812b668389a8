"""Converts one source: plans the job, opens the sinks, and runs the frames through the chain."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream import pipeline
from fishstream.chain import Chain
from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size
from fishstream.jobs.colmap_views import colmap_settings
from fishstream.jobs.motion import with_motion_correction
from fishstream.jobs.plan import make_plan
from fishstream.jobs.time_map import (
    apply_time_map,
    check_sampling,
    expected_frames,
    render_at_source_time,
    with_output_rate,
)
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.media.urls import Name
from fishstream.media.write.colmap import rig_file
from fishstream.media.write.encoders import MUXERS, check_encoding
from fishstream.media.write.outputs import (
    check_target,
    check_together,
    claim_target,
    is_one_picture,
    open_sinks,
)
from fishstream.media.write.sink import Job, Sink, with_no_signal_screen
from fishstream.motion.live import LiveStabilizer
from fishstream.profiles.resolve import warn_of_stretched_views
from fishstream.render.sampling import choose_interpolation, choose_sampler
from fishstream.render.warper import HISTORY_SECONDS
from fishstream.settings import Settings
from fishstream.system.outputs import check_output

log = logging.getLogger(__name__)

# Called with the frames done, and the frames expected where that is known.
Progress = Callable[[int, int | None], None]
STANDARD_SIZES = ((1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))
NARROWEST_SOURCE = 640  # a smaller source is not enlarged to those sizes


class NoFramesError(FishstreamError):
    """A span of time holds no frame."""

    def __str__(self) -> str:
        return "there are no frames between --start and the end"


def make_job(config: ConvertConfig, source: SourceInfo, settings: Settings) -> Job:
    """Return what a sink must know about the frames that it will get."""
    source = with_output_rate(source, config.encoding)
    span = config.start, config.end
    return Job(source, settings, config.encoding, *span, config.input_options, config.overwrite)


def plan_job(
    source: Source,
    config: ConvertConfig,
    settings: Settings | None = None,
    output: Path | None = None,
) -> Job:
    """Decide everything that is the same for all frames of a conversion.

    Args:
        settings: Those of an earlier source from the same camera, which save a new fit.
        output: The file that decides the default size. None stands for a video file.
    """
    info = source.info
    if info.duration is not None and config.start >= info.duration:
        length = f"{float(info.duration):.2f} s"
        raise UsageError(
            f"--start {float(config.start):g} is past the end of {info.name} ({length})"
        )
    settings = settings or make_plan(source, config).settings
    warn_of_stretched_views(config.flags.over(config.profile), settings)
    if config.encoding.colmap:
        settings = colmap_settings(settings, config, info.size)
    job = make_job(config, info, settings)
    # The output's size is fixed here, because the source's may change midway.
    size = default_output_size(settings, info, output)
    sampler = choose_sampler(config.sampler, expected_frames(job))
    settings = replace(settings, size=size, sampler=sampler, source_kind=info.kind)
    interp = choose_interpolation(settings, info.size, info.format)
    return replace(job, settings=replace(settings, interp=interp))


def lead_in_seconds(settings: Settings) -> Fraction:
    """Return how many seconds before a frame affect its picture, through the seam's smoothing."""
    is_smoothed = settings.match_exposure or settings.parallax
    has_seam = settings.camera.layout == "dual-fisheye"
    return Fraction(str(HISTORY_SECONDS)) if is_smoothed and has_seam else Fraction(0)


def convert_source(
    source: Source,
    output: Name | Sequence[Name],
    config: ConvertConfig,
    progress: Progress | None = None,
    measuring: Progress | None = None,
) -> int:
    """Convert an open source to one output or several, and return the number of frames written.

    Args:
        progress: Is called after each frame that is written.
        measuring: Is called after each frame of the earlier pass that measures camera motion.
    """
    names = [output] if isinstance(output, str | os.PathLike) else list(output)
    check_together(names, source.info)
    with ExitStack() as claims:
        for name in names:
            check_sampling(config.encoding, Path(name))
            claims.enter_context(claim_target(name, config.encoding.colmap))
            if config.encoding.colmap:
                check_output(rig_file(name), config.overwrite, source.info.files)
            else:
                check_target(name, source, config.overwrite)
            check_encoding(config.encoding, Path(name).suffix)
        main_output = min(names, key=lambda name: is_one_picture(Path(name)))
        job = with_motion_correction(
            source, plan_job(source, config, output=Path(main_output)), main_output, measuring
        )
        return Converter().run(source, job, open_sinks(names, job), progress)


class Converter:
    """Runs jobs one after another, and keeps the maps from one job for the next."""

    def __init__(self) -> None:
        self._chain = Chain()

    def run(self, source: Source, job: Job, sink: Sink, progress: Progress | None = None) -> int:
        """Render the job's frames into the sink, and return how many were written."""
        if not sink.is_real_time:
            source.keep_every_frame()
        expected = 1 if sink.takes_one_frame else expected_frames(job)

        def report(done: int) -> None:
            if progress:
                progress(done, expected)

        render = render_at_source_time(self._start_chain(job, sink))
        if sink.is_video and job.source.is_real_time:
            source.fill_gaps()
            render = with_no_signal_screen(
                render, source, job.settings.output_size(job.source.size)
            )
        frames = apply_time_map(self._frames(source, job), source.info, job, sink)
        return pipeline.run(frames, render, sink, report)

    def _start_chain(self, job: Job, sink: Sink) -> Callable[[Frame], Frame]:
        """Return the function that renders each frame of the job."""
        live = LiveStabilizer()  # for a source whose motion could not be measured ahead
        self._chain.restart(job.correction or live, sink.blank)
        must_check_level = job.settings.stabilization.level and job.correction is None

        def render(frame: Frame) -> Frame:
            nonlocal must_check_level
            rendered = self._chain.render(frame, job.settings)
            if must_check_level and not live.is_level:
                log.warning("levelling waits for uprights or a horizon in %s", job.source.name)
            must_check_level = False
            return rendered

        return render

    def _frames(self, source: Source, job: Job) -> Frames:
        """Yield the job's frames. The chain first sees the lead-in, as in a run from time 0."""
        lead = lead_in_seconds(job.settings) if job.source.has_timeline else 0
        first = job.settings_at(float(job.start)), job.source.size, job.source.format
        is_empty = True
        with (
            ThreadPoolExecutor(1) as aside,
            closing(source.frames(max(job.start - lead, Fraction(0)), job.end)) as frames,
        ):
            building = aside.submit(self._chain.prepare, *first)  # while the decoder starts
            for frame in frames:
                if not lead or frame.time >= job.start:
                    building.result()
                    is_empty = False
                    yield frame
                elif is_empty:  # the render stage is not using the chain yet
                    self._chain.observe(frame, job.settings)
        if is_empty:
            raise NoFramesError


def default_output_size(settings: Settings, source: SourceInfo, output: Path | None = None) -> Size:
    """Return the output's size. An `output` of None stands for a video file."""
    is_to_video = output is None or output.suffix.lower() in MUXERS
    if source.has_timeline and is_to_video:
        return video_size(settings, source.size)
    return settings.output_size(source.size)


def video_size(settings: Settings, frame_size: Size) -> Size:
    """Return a video's size. A reframed one gets the first standard size that keeps detail."""
    width, height = settings.output_size(frame_size)
    if settings.size or not _is_reframed(settings) or max(frame_size) < NARROWEST_SOURCE:
        return width, height
    large_enough = (size for size in STANDARD_SIZES if size[0] >= max(width, height))
    long, short = next(large_enough, STANDARD_SIZES[-1])
    return (long, short) if width >= height else (short, long)


def _is_reframed(settings: Settings) -> bool:
    """Return whether the output is one flat view of a sphere, or one that keyframes steer."""
    is_flat = settings.grid == (1, 1) and PROJECTIONS[settings.view.projection].is_directional
    return is_flat and (settings.camera.fov == 360 or bool(settings.keyframes))
