"""One source converted to its outputs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream import pipeline
from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, UsageError
from fishstream.jobs.motion import measured, renderer_of, unrolled
from fishstream.jobs.plan import make_plan
from fishstream.jobs.rig import rig_settings
from fishstream.jobs.sampling import as_sampled, check_sampling, keeping_times, sampled
from fishstream.jobs.sizes import default_size
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.media.urls import Name
from fishstream.media.write.colmap import rig_file
from fishstream.media.write.encoders import check_encoding
from fishstream.media.write.files import is_one_picture
from fishstream.media.write.live.no_signal import showing_lost_signal
from fishstream.media.write.outputs import check_target, check_together, claim_target, open_sinks
from fishstream.media.write.sink import Job, Sink
from fishstream.profiles.resolve import warn_of_stretched_views
from fishstream.render.samplers import interpolation_for, sampler_for
from fishstream.render.warper import HISTORY_SECONDS, Warper
from fishstream.settings import Settings
from fishstream.system.outputs import check_output

# Called with the frames done, and the frames expected where that is known.
Progress = Callable[[int, int | None], None]


class NoFramesError(FishstreamError):
    """A span of time holds no frame."""

    def __str__(self) -> str:
        return "there are no frames between --start and the end"


def make_job(config: ConvertConfig, source: SourceInfo, settings: Settings) -> Job:
    """Return what a sink must know about the frames that it will get."""
    source = as_sampled(source, config.encoding)
    span = config.start, config.end
    return Job(source, settings, config.encoding, *span, config.input_options, config.overwrite)


def plan_job(
    source: Source,
    order: ConvertConfig,
    settings: Settings | None = None,
    output: Path | None = None,
) -> Job:
    """Decide all that the frames of a job have in common. `settings` stand in for a new fit."""
    info = source.info
    if info.duration is not None and order.start >= info.duration:
        length = f"{float(info.duration):.2f} s"
        raise UsageError(
            f"--start {float(order.start):g} is past the end of {info.name} ({length})"
        )
    settings = settings or make_plan(source, order).settings
    warn_of_stretched_views(order.flags.over(order.profile), settings)
    if order.encoding.colmap:
        settings = rig_settings(settings, order, info.size)
    job = make_job(order, info, settings)
    size = default_size(settings, info, output)  # pinned, since a source may change its own midway
    sampler = sampler_for(order.sampler, expected_frames(job))
    settings = replace(settings, size=size, sampler=sampler, source_kind=info.kind)
    interp = interpolation_for(settings, info.size, info.format)
    return replace(job, settings=replace(settings, interp=interp))


def expected_frames(job: Job) -> int | None:
    if job.source.is_single_frame:
        return 1
    if job.encoding.every:
        return None
    ends = [end for end in (job.end, job.source.duration) if end is not None]
    return max(round((min(ends) - job.start) * job.source.rate), 1) if ends else None


def lead_in(settings: Settings) -> Fraction:
    """The seconds before a frame that have a say in its picture."""
    is_smoothed = settings.match_exposure or settings.parallax
    has_seam = settings.camera.layout == "dual-fisheye"
    return Fraction(str(HISTORY_SECONDS)) if is_smoothed and has_seam else Fraction(0)


def convert_source(
    source: Source,
    output: Name | Sequence[Name],
    order: ConvertConfig,
    progress: Progress | None = None,
    measuring: Progress | None = None,
) -> int:
    """Returns the number of frames written. `measuring` follows the pass that finds the motion."""
    names = [output] if isinstance(output, str | os.PathLike) else list(output)
    check_together(names, source.info)
    with ExitStack() as claims:
        for name in names:
            check_sampling(order.encoding, Path(name))
            claims.enter_context(claim_target(name, order.encoding.colmap))
            if order.encoding.colmap:
                check_output(rig_file(name), order.overwrite, source.info.files)
            else:
                check_target(name, source, order.overwrite)
            check_encoding(order.encoding, Path(name).suffix)
        longest = min(names, key=lambda name: is_one_picture(Path(name)))
        job = measured(source, plan_job(source, order, output=Path(longest)), longest, measuring)
        return Converter().run(source, job, open_sinks(names, job), progress)


class Converter:
    """Runs jobs one after another. The maps stay for as long as the settings do."""

    def __init__(self) -> None:
        self._sink: Sink
        self._warper = Warper(lambda size, pixels: self._sink.blank(size, pixels))

    def run(self, source: Source, job: Job, sink: Sink, progress: Progress | None = None) -> int:
        """Returns the number of frames written."""
        self._sink = sink
        self._warper.forget()
        if not sink.is_real_time:
            source.keep_every_frame()
        expected = 1 if sink.takes_one_frame else expected_frames(job)

        def report(done: int) -> None:
            if progress:
                progress(done, expected)

        render = keeping_times(renderer_of(job, self._warper))
        if sink.is_video and job.source.is_real_time:
            source.fill_gaps()
            render = showing_lost_signal(render, source, job.settings.output_size(job.source.size))
        frames = sampled(self._frames(source, job), source.info, job, sink)
        return pipeline.run(frames, render, sink, report)

    def _frames(self, source: Source, job: Job) -> Frames:
        """The job's frames. The warper sees those just before, as in a run from the beginning."""
        lead = lead_in(job.settings) if job.source.has_timeline else 0
        first = job.settings_at(float(job.start)), job.source.size, job.source.format
        is_empty = True
        with (
            ThreadPoolExecutor(1) as aside,
            closing(source.frames(max(job.start - lead, Fraction(0)), job.end)) as frames,
        ):
            building = aside.submit(self._warper.prepare, *first)  # while the decoder starts
            for frame in frames:
                if not lead or frame.time >= job.start:
                    building.result()
                    is_empty = False
                    yield frame
                elif is_empty:  # the render stage is not using the warper yet
                    self._warper.observe(unrolled(frame, job), job.settings_at(float(frame.time)))
        if is_empty:
            raise NoFramesError
