"""What the fit and `--parallax` cost, beside the conversion that they serve."""

from collections.abc import Callable
from pathlib import Path

from benchmarks.common import RATE, Row, clip, interleaved, ratio_row, seconds_of
from fishstream.config import ConvertConfig
from fishstream.jobs.convert import Converter, plan_job
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.write.outputs import open_sink

FRAMES = 60
CLIP_SECONDS = 10  # long enough to hold as many keyframes as the fit looks at


def measure(folder: Path, runs: int) -> list[Row]:
    """All in this process, so that starting Python pads neither side."""
    output = folder / "fitting.mp4"
    with open_source(clip(folder, CLIP_SECONDS)) as source:

        def fit() -> float:
            return seconds_of(lambda: make_plan(source, ConvertConfig()))

        def conversion(**options: object) -> Callable[[], float]:
            order = ConvertConfig.from_options(
                {"duration": FRAMES / RATE, "overwrite": True, **options}
            )
            job = plan_job(source, order)
            return lambda: seconds_of(lambda: Converter().run(source, job, open_sink(output, job)))

        conversion(parallax=True, duration=1 / RATE)()  # loads the kernels
        turns = fit, conversion(parallax=False), conversion(parallax=True)
        fits, plain, bent = interleaved(runs, *turns)
    output.unlink()
    return [
        ratio_row(f"Fitting 3840x1920, over converting {FRAMES} frames", fits, plain, at_most=1),
        ratio_row("Converting with `--parallax`, over without", bent, plain, at_most=1.5),
    ]
