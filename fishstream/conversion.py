"""One source converted to one output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from fishstream import pipeline
from fishstream.errors import UsageError
from fishstream.media.opening import Name, check_target, open_sink
from fishstream.media.sink import Encoding, Job
from fishstream.media.source import Source
from fishstream.plan import make_plan
from fishstream.profiles import values
from fishstream.profiles.options import Request, flag, read_options
from fishstream.render.frame import Frame
from fishstream.render.warper import Warper

# Called with the frames done, and the frames expected where that is known.
Progress = Callable[[int, int | None], None]

OUTPUT_OPTIONS = {
    "codec": values.text,
    "crf": values.between(0, 63),
    "preset": str,
    "pixel_format": values.text,
    "roll_over": values.between(0.001, 10**5),
    "start": values.seconds,
    "duration": values.positive_seconds,
    "overwrite": values.boolean,
}


@dataclass(frozen=True)
class Order:
    """Everything that was asked of a conversion, checked."""

    request: Request = field(default_factory=Request)
    encoding: Encoding = field(default_factory=Encoding)
    start: Fraction = Fraction(0)
    end: Fraction | None = None
    overwrite: bool = False

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "Order":
        """From `ConvertOptions`, given as values or as typed text. None counts as not given."""
        picture = {name: value for name, value in options.items() if name not in OUTPUT_OPTIONS}
        output = {
            name: values.parsed(flag(name), parser, options[name])
            for name, parser in OUTPUT_OPTIONS.items()
            if options.get(name) is not None
        }
        # By way of text, so that 0.1 is a tenth and not the nearest binary fraction.
        start = Fraction(str(output.pop("start", 0)))
        end = start + Fraction(str(output.pop("duration"))) if "duration" in output else None
        overwrite = output.pop("overwrite", False)
        return cls(read_options(picture), Encoding(**output), start, end, overwrite)


def plan_job(source: Source, order: Order) -> Job:
    """Decide the settings. The size is pinned, since a source may change its own midway."""
    info = source.info
    if info.duration is not None and order.start >= info.duration:
        length = f"{float(info.duration):.2f} s"
        raise UsageError(
            f"--start {float(order.start):g} is past the end of {info.name} ({length})"
        )
    settings = make_plan(source, order.request).settings
    settings = replace(settings, size=settings.output_size(info.size))
    return Job(info, settings, order.encoding, order.start, order.end)


def expected_frames(job: Job) -> int | None:
    if job.source.kind == "still":
        return 1
    ends = [end for end in (job.end, job.source.duration) if end is not None]
    return max(round((min(ends) - job.start) * job.source.rate), 1) if ends else None


def convert_source(
    source: Source, output: Name, order: Order, progress: Progress | None = None
) -> int:
    """Returns the number of frames written."""
    check_target(output, source, order.overwrite)
    job = plan_job(source, order)
    sink = open_sink(output, job)
    warper = Warper(sink.blank)
    expected = 1 if sink.takes_one_frame else expected_frames(job)

    def render(frame: Frame) -> Frame:
        return warper.warp(frame, job.settings.at(float(frame.time)))

    def report(done: int) -> None:
        if progress:
            progress(done, expected)

    return pipeline.run(source.frames(job.start, job.end), render, sink, report)
