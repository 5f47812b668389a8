from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import show_messages

# How pixels are sampled and matched is up to whoever applies the maps.
NOT_IN_MAPS = ("interp", "sampler", "parallax", "match_exposure")
VIEW = flags.Group("View", [flag for flag in flags.VIEW.flags if flag.name not in NOT_IN_MAPS])


@flags.with_flags(flags.SOURCE, VIEW, flags.CAPTURE)
def command(
    options: flags.Options,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A video, a still or a camera.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="NAME.npz for OpenCV, or NAME.pgm for ffmpeg.")
    ],
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write the maps for cv2.remap or for ffmpeg's remap filter."""
    from fishstream.config import ConvertConfig
    from fishstream.jobs.export import export_maps
    from fishstream.media.opening import open_source

    show_messages(quiet)
    request = ConvertConfig.from_options(options)
    with open_source(source, request.input_options) as opened:
        written = export_maps(opened, output, request, overwrite)
    for path in written:
        print(path)
