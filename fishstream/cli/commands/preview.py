from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.shell import command_line
from fishstream.errors import FishstreamError

RECORDING = flags.Group(
    "Recording with R", [flag for flag in flags.ENCODING.flags if flag.name == "roll_over"]
)


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.MOTION, flags.CAPTURE, RECORDING)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(help="A camera, a stream, a video or a still.")] = "0",
    save_profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where Enter saves the profile.")
    ] = None,
) -> None:
    """Show a source in a window and tune it by keyboard. Press H there for the keys."""
    from fishstream.viewer.window.highgui import display_problem

    # The display is tried in another process, while this one loads the rest and opens the source.
    display = ThreadPoolExecutor(1).submit(display_problem)

    from fishstream.config import ConvertConfig
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.media.urls import display_name
    from fishstream.render.warper import warm_up
    from fishstream.system.outputs import check_output
    from fishstream.viewer.viewport import opens_looking_around
    from fishstream.viewer.window.clip import Origin
    from fishstream.viewer.window.convert_options import equivalent_options
    from fishstream.viewer.window.preview import Preview

    order = ConvertConfig.from_options(options)
    options.pop("roll_over", None)
    with open_source(source, order.input_options) as opened:
        output = "out.png" if opened.info.is_single_frame else "out.mp4"
        convert = ["fishstream", "convert", display_name(source), "-o", output]
        if problem := display.result():
            instead = command_line([*convert, *flags.as_arguments(options)])
            raise FishstreamError(f"{problem}; use fishstream serve, or write a file: {instead}")
        if save_profile:
            check_output(save_profile, overwrite=True, inputs=opened.info.files)
        # On the first run this compiles, on another core, while the lens is fitted.
        ThreadPoolExecutor(1).submit(warm_up, opened.info.format, order.sampler)
        plan = make_plan(opened, order, {"mount": "auto"})
        settings = replace(plan.settings, sampler=order.sampler)
        if plan.origins.mount == "estimate":  # convert would not look for it
            options["mount"] = settings.camera.mount
        preview = Preview(
            opened,
            settings,
            save_profile,
            order.encoding.roll_over,
            opens_looking_around(settings, order),
            Origin(source, order.input_options),
        )
        preview.run()
        controls, saved = preview.session.controls, preview.saver.saved_profile
        same = equivalent_options(opened, options, order, controls, saved)
    print(command_line([*convert, *flags.as_arguments(same | preview.clipper.span.options)]))
