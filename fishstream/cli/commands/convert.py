from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import progress_bar, show_messages


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.CAPTURE, flags.ENCODING, flags.SPAN)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A video or a still.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The file to write.")],
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Convert a video or a still."""
    from fishstream.conversion import Order, convert_source
    from fishstream.media.opening import open_source

    show_messages(quiet)
    order = Order.read({**options, "overwrite": overwrite})
    with (
        open_source(source, order.request.access) as opened,
        progress_bar(Path(output).name) as progress,
    ):
        convert_source(opened, output, order, progress)
