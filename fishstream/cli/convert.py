"""The `convert` command, which hands its work to one conversion or to a batch."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fishstream.cli import flags
from fishstream.cli.console import BatchBar, FrameBar, logger, printable, say, show_messages
from fishstream.errors import UsageError

if TYPE_CHECKING:
    from fishstream.config import ConvertConfig
    from fishstream.jobs.batch.run import Batch

NAMES_SHOWN = 3
BATCH_HEADING = "Batches, segments and clusters"


def _batch_option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=BATCH_HEADING)


Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="Videos, stills, folders, a pattern such as %04d.jpg, a camera's number or a URL.",
    ),
]
Outputs = Annotated[
    list[str],
    typer.Option(
        "--output",
        "-o",
        metavar="OUTPUT",
        help="The file, folder or stream to write. Repeat the flag to write several at once.",
    ),
]
Recursive = Annotated[bool, _batch_option("--recursive", "-r", help="Search subfolders too.")]
Formats = Annotated[
    list[str] | None,
    _batch_option(
        "--format",
        metavar="EXT",
        help="The format of the files in an output folder, such as mkv or png."
        " Give the flag twice to set it for both videos and stills.",
    ),
]
Jobs = Annotated[
    str | None,
    _batch_option("--jobs", "-j", metavar="N", help="Convert this many files or segments at once."),
]
SegmentLength = Annotated[
    str | None,
    _batch_option(
        "--segment",
        metavar="SECONDS",
        help="Convert a video in segments of about this length, so that it can be resumed.",
    ),
]
Scheduler = Annotated[
    str | None, _batch_option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]
DryRun = Annotated[bool, _batch_option("--dry-run", help="Show the plan and write nothing.")]


@flags.with_flags(flags.SOURCE, flags.VIEW, flags.MOTION, flags.INPUT, flags.ENCODING, flags.TIME)
def convert(
    options: flags.Options,
    inputs: Inputs,
    outputs: Outputs,
    recursive: Recursive = False,
    formats: Formats = None,
    jobs: Jobs = None,
    segment: SegmentLength = None,
    scheduler: Scheduler = None,
    dry_run: DryRun = False,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Convert videos, stills, folders or a stream.

    Examples:
      fishstream convert clip.mp4 -o sphere.mp4
      fishstream convert clip.mp4 --to perspective --yaw 90 --fov 100 -o flat.mp4
      fishstream convert clip.mp4 --stabilize --level -o steady.mp4
      fishstream convert card -o converted/
    """
    from fishstream.config import ConvertConfig
    from fishstream.media.opening import is_file_name
    from fishstream.media.urls import display_name, is_file_output

    show_messages(quiet)
    config = ConvertConfig.from_options({**options, "overwrite": overwrite})
    wants_batch = dry_run or as_json or (jobs, segment, scheduler) != (None, None, None)
    output = outputs[0]
    is_one = not recursive and _are_one_source(inputs, output, config)
    if is_one:
        config, inputs = (
            config.with_input_options(following=tuple(map(Path, inputs[1:]))),
            inputs[:1],
        )
    has_folder = any(_is_to_folder(inputs, each, is_one) for each in outputs)
    if len(outputs) > 1 and (has_folder or wants_batch or config.encoding.colmap):
        raise UsageError("folders, several inputs, --colmap and the flags for batches take one -o")
    streams = [name for name in inputs if not is_file_name(name)]
    streams += [] if is_file_output(output) else [output]
    if streams and (wants_batch or formats or len(inputs) > 1):
        raise UsageError(
            f"{display_name(streams[0])} is not a file, and only files go with several inputs,"
            " --format, --jobs, --segment, --scheduler, --dry-run and --json"
        )
    if config.encoding.colmap and (wants_batch or len(inputs) > 1):
        raise UsageError("--colmap takes one input, and none of the flags for batches")
    is_to_folder = not (streams or config.encoding.colmap) and _is_to_folder(inputs, output, is_one)
    if formats and not is_to_folder:
        raise UsageError(f"--format is for an output folder; {output} has its own extension")
    if not is_to_folder and not wants_batch:
        _convert_one(inputs[0], outputs, config)
        return

    from fishstream.jobs.batch.inputs import OutputSuffixes
    from fishstream.jobs.batch.run import parse_parallelism, plan_file_batch, plan_folder_batch
    from fishstream.jobs.time_map import check_sampling

    show_messages(quiet, once=True)
    check_sampling(config.encoding, Path() if is_to_folder else Path(output))
    parallelism = parse_parallelism(jobs, segment, scheduler)
    if is_to_folder:
        suffixes = OutputSuffixes.from_flags(formats or [], config.encoding.codec)
        batch = plan_folder_batch(inputs, output, config, parallelism, suffixes, recursive)
    else:
        batch = plan_file_batch(inputs[0], output, config, parallelism)
    try:
        if not dry_run:
            with BatchBar(f"{len(batch.outcomes)} files") as progress:
                batch.run(progress, progress.measuring)
    except KeyboardInterrupt:
        _report(batch, dry_run, as_json, is_to_folder)
        raise
    _report(batch, dry_run, as_json, is_to_folder)
    errors = [outcome.error for outcome in batch.outcomes if outcome.error]
    if errors:
        raise typer.Exit(1) if is_to_folder else errors[0]


def _are_one_source(inputs: list[str], output: str, config: "ConvertConfig") -> bool:
    """Return whether the inputs are a video's stills, a cube's faces or a recording's parts."""
    from fishstream.media.opening import are_one_source, is_file_name
    from fishstream.media.stills.encoding import STILL_SUFFIXES
    from fishstream.media.urls import is_file_output
    from fishstream.media.write.encoders import MUXERS
    from fishstream.media.write.outputs import is_one_picture

    is_named_as_file = Path(output).suffix.lower() in (*MUXERS, *STILL_SUFFIXES)
    may_be_folder = is_file_output(output) and (_is_folder(output) or not is_named_as_file)
    if (may_be_folder and not config.encoding.colmap) or not all(map(is_file_name, inputs)):
        return False
    paths = [Path(name) for name in inputs]
    return are_one_source(paths, config.input_options.join, is_one_picture(Path(output)))


def _is_to_folder(inputs: list[str], output: str, are_one_source: bool) -> bool:
    is_many = len(inputs) > 1 or os.path.isdir(inputs[0])  # noqa: PTH112
    return (is_many and not are_one_source) or _is_folder(output)


def _is_folder(output: str) -> bool:
    return output.endswith(("/", os.sep)) or os.path.isdir(output)  # noqa: PTH112


def _convert_one(source: str, outputs: list[str], config: "ConvertConfig") -> None:
    from fishstream.jobs.convert import convert_source
    from fishstream.media.opening import open_source
    from fishstream.media.urls import display_name

    with (
        open_source(source, config.input_options) as opened,
        FrameBar(", ".join(Path(display_name(each)).name for each in outputs)) as progress,
    ):
        convert_source(opened, outputs, config, progress, progress.measuring)


def _report(batch: "Batch", dry_run: bool, as_json: bool, is_to_folder: bool) -> None:
    outcomes, others = batch.outcomes, [str(path) for path in batch.passed_over]
    if as_json:
        files = [outcome.as_json() for outcome in outcomes]
        print(json.dumps({"files": files, "passed_over": others}, indent=2))
    elif dry_run:
        for outcome in outcomes:
            verb = {"planned": "convert", "skipped": "skip", "failed": "fail"}[outcome.status]
            read = " + ".join(map(str, (outcome.item.source, *outcome.item.partners)))
            print(printable(f"{verb:8}{read} -> {outcome.item.output}"))
    if not is_to_folder:
        return
    for outcome in outcomes:
        if outcome.error:
            source, cause = str(outcome.item.source), str(outcome.error)
            say(f"error: {cause}" if source in cause else f"error: {source}: {cause}")
    counts = Counter(outcome.status for outcome in outcomes)
    words = {"planned": "to convert", "skipped": "skipped as finished"}
    parts = [f"{count} {words.get(word, word)}" for word, count in counts.items()]
    if others:
        names = others[:NAMES_SHOWN] + ["..."] * (len(others) > NAMES_SHOWN)
        parts.append(f"{len(others)} passed over ({', '.join(names)})")
    logger.info(", ".join(parts))
