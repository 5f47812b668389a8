import shlex
from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.errors import FishstreamError


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.CAPTURE)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(help="A camera's index, a video or a still.")] = "0",
    save_profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where Enter saves the profile.")
    ] = None,
) -> None:
    """Show a source in a window and tune it by keyboard. Press H there for the keys."""
    from fishstream.live.equivalent import equivalent_options
    from fishstream.live.preview import Preview
    from fishstream.live.window import display_problem
    from fishstream.media.opening import open_source
    from fishstream.outputs import check_output
    from fishstream.plan import make_plan
    from fishstream.profiles.options import read_options

    request = read_options(options)
    with open_source(source, request.access) as opened:
        if problem := display_problem():
            instead = shlex.join(["fishstream", "convert", source, "-o", "out.mp4"])
            raise FishstreamError(f"{problem}; write a file instead: {instead}")
        if save_profile:
            check_output(save_profile, overwrite=True, inputs=opened.info.files)
        preview = Preview(opened, make_plan(opened, request).settings, save_profile)
        preview.run()
    same = equivalent_options(preview.controls.settings, opened.info.size, preview.saved_profile)
    output = "out.png" if opened.info.kind == "still" else "out.mp4"
    print(shlex.join(["fishstream", "convert", source, "-o", output, *flags.as_arguments(same)]))
