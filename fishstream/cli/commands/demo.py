from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import progress_bar, say, show_messages

DEMO_VIEW = {"size": "1280x720", "fov": "110"}
DEFAULT_OUTPUT = Path("fishstream-demo.mp4")


@flags.with_flags(flags.VIEW, flags.MOTION)
def command(
    options: flags.Options,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write this file and open no window.")
    ] = None,
    shake: Annotated[bool, typer.Option("--shake", help="Film with an unsteady hand.")] = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Dewarp a generated room: no camera or download is needed."""
    from fishstream.config import ConvertConfig
    from fishstream.demo import DemoSource
    from fishstream.jobs.convert import convert_source, plan_job
    from fishstream.system.outputs import unused_name
    from fishstream.viewer.window.highgui import display_problem
    from fishstream.viewer.window.preview import Preview

    show_messages(quiet)
    view = options if "to" in options else DEMO_VIEW | options
    order = ConvertConfig.from_options({**view, "fit": False, "overwrite": overwrite})
    if output is None:
        problem = display_problem()
        if problem is None:
            source = DemoSource(shake=shake)
            Preview(source, plan_job(source, order).settings, None).run()
            return
        output = DEFAULT_OUTPUT if overwrite else unused_name(DEFAULT_OUTPUT)
        say(f"{problem}, so the demo is written to a file")
    with progress_bar(output.name) as progress:
        convert_source(DemoSource(shake=shake), output, order, progress, progress.measuring)
    print(output)
