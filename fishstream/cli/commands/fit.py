from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import show_messages


@flags.with_flags(flags.SOURCE, flags.CAPTURE)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A file, a camera or a stream.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PROFILE", help="The profile to write.")
    ],
    picture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the circles, and the seam before and after."),
    ] = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Estimate the lenses from footage, and save them as a profile."""
    from fishstream.config import ConvertConfig
    from fishstream.jobs.fit import fit_source
    from fishstream.media.opening import open_source

    show_messages(quiet)
    request = ConvertConfig.from_options(options)
    with open_source(source, request.input_options) as opened:
        summary = fit_source(opened, request, output, picture, overwrite)
    if not quiet:
        print(summary)
