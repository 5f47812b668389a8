"""The commands that describe a source or measure its lenses."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fishstream.cli import flags
from fishstream.cli.console import FrameBar, printable, say, show_messages
from fishstream.errors import UsageError

# How pixels are sampled and matched is up to the program that applies exported maps.
NOT_IN_MAPS = ("interp", "sampler", "parallax", "match_exposure")
MAP_FLAGS = {name: option for name, option in flags.VIEW.items() if name not in NOT_IN_MAPS}


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.INPUT)
def info(
    options: flags.Options,
    source: flags.SourceName,
    as_json: flags.Json = False,
) -> None:
    """Show what a source is, where each value came from, and what convert would do.

    Examples:
      fishstream info clip.mp4
      fishstream info clip.mp4 --json
    """
    from fishstream.config import ConvertConfig
    from fishstream.jobs.describe import as_lines, describe
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.system.messages import collect_warnings

    show_messages(quiet=True)
    config = ConvertConfig.from_options(options)
    with collect_warnings([]) as warnings, open_source(source, config.input_options) as opened:
        data = describe(opened.info, make_plan(opened, config)) | {"warnings": warnings}
    print(json.dumps(data, indent=2) if as_json else "\n".join(map(printable, as_lines(data))))


@flags.with_flags(flags.SOURCE, flags.INPUT)
def fit(
    options: flags.Options,
    source: flags.SourceName,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PROFILE", help="The profile to write.")
    ],
    picture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save a picture of the circles, and of the seam before and after the fit.",
        ),
    ] = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Estimate the lenses from footage, and save them as a profile.

    Examples:
      fishstream fit clip.mp4 -o camera.toml
      fishstream fit clip.mp4 -o camera.toml --picture fit.png
    """
    from fishstream.config import ConvertConfig
    from fishstream.jobs.fit import fit_source
    from fishstream.media.opening import open_source

    show_messages(quiet)
    config = ConvertConfig.from_options(options)
    with open_source(source, config.input_options) as opened:
        summary = fit_source(opened, config, output, picture, overwrite)
    if not quiet:
        print(summary)


def calibrate(
    board: Annotated[
        str,
        typer.Option(
            "--board", metavar="CxR", help="The board's inner corners across and down, such as 8x6."
        ),
    ],
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="INPUT...", help="Stills, folders or videos that show the chessboard."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the lens as a profile (.toml), or as .yaml, .xml, .json or .npz.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help="The output's format: profile, opencv or ros. The default for .yaml is opencv.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            "--plot", metavar="FILE", help="Save a picture of the boards' coverage and errors."
        ),
    ] = None,
    page: Annotated[
        Path | None,
        typer.Option(
            "--print-board", metavar="FILE", help="Only write a board to print, as .pdf or .png."
        ),
    ] = None,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Measure a lens from pictures of a chessboard.

    Examples:
      fishstream calibrate --board 8x6 --print-board board.pdf
      fishstream calibrate shots --board 8x6 -o lens.toml
    """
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
    with FrameBar("searching") as progress:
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


@flags.with_flags(flags.SOURCE, MAP_FLAGS, flags.INPUT)
def export(
    options: flags.Options,
    source: flags.SourceName,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The file to write: .npz for OpenCV, or .pgm for ffmpeg.",
        ),
    ],
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write the maps for cv2.remap or for ffmpeg's remap filter.

    Examples:
      fishstream export clip.mp4 --to perspective -o maps.npz
      fishstream export clip.mp4 -o maps.pgm
    """
    from fishstream.config import ConvertConfig
    from fishstream.jobs.export import export_maps
    from fishstream.media.opening import open_source

    show_messages(quiet)
    config = ConvertConfig.from_options(options)
    with open_source(source, config.input_options) as opened:
        written = export_maps(opened, output, config, overwrite)
    for path in written:
        print(path)


def profiles(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The profile to print as TOML.")
    ] = None,
) -> None:
    """List the built-in profiles, or print one as a start for your own.

    Examples:
      fishstream profiles
      fishstream profiles gear-360
    """
    from fishstream.profiles.files import built_in_profiles, format_profile, load_profile

    if name is not None:
        print(format_profile(load_profile(name)), end="")
        return
    profiles = built_in_profiles()
    width = max(map(len, profiles))
    for known, path in profiles.items():
        print(f"{known:{width}}  {load_profile(path).top['description']}")


def cameras() -> None:
    """List the attached cameras, with their formats, sizes and frame rates."""
    from fishstream.media.read.webcam.devices import camera_lines

    lines = camera_lines()
    for line in lines:
        print(line)
    if not lines:
        say("no camera is attached")
