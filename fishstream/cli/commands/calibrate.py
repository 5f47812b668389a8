import json
from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import progress_bar, show_messages
from fishstream.errors import UsageError


def command(
    board: Annotated[
        str, typer.Option("--board", metavar="CxR", help="The inner corners, such as 8x6.")
    ],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="INPUT", help="Stills, folders or videos of a chessboard."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A profile (.toml), or .yaml, .xml, .json or .npz."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="NAME", help="profile, opencv (the default for .yaml) or ros."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option("--plot", help="Draw coverage and errors into this picture.")
    ] = None,
    page: Annotated[
        Path | None, typer.Option("--print-board", help="Only write a board, as .pdf or .png.")
    ] = None,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Measure a lens from pictures of a chessboard."""
    from fishstream.jobs.calibrate import (
        CalibrationOutputs,
        calibrate_files,
        parse_board,
        save_board,
        summarize_calibration,
    )
    from fishstream.system.outputs import check_output

    show_messages(quiet)
    corners = parse_board(board)
    if page:
        if inputs or output or plot or as_json:
            raise UsageError("--print-board goes with --board alone")
        check_output(page, overwrite)
        save_board(corners, page)
        return
    if not inputs:
        raise UsageError("give pictures of the board, or --print-board board.pdf to make one")
    if not (output or as_json):
        raise UsageError("give -o lens.toml to keep the result, or --json to print it")
    with progress_bar("searching") as progress:
        result = calibrate_files(
            inputs, corners, CalibrationOutputs(output, kind, plot, overwrite), progress
        )
    found = summarize_calibration(result)
    if as_json:
        print(json.dumps(found, indent=2))
    elif not quiet:
        print(f"views   {found['views']} used, {len(found['dropped'])} dropped")
        print(f"rms     {found['rms']:.3f} px")
        print("focal   {:.2f}, {:.2f} px".format(*found["focal"]))
        print("center  {:.2f}, {:.2f}".format(*found["center"]))
        print(f"fov     {found['fov']:.1f} degrees; the boards reach {found['covered_fov']:.1f}")
