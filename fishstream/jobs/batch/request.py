"""From what `convert` was given to a batch."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.jobs.batch.inputs import Item, Naming, list_items, single_item
from fishstream.jobs.batch.ledger import Ledger
from fishstream.jobs.batch.run import Batch, Spread
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import expand_name
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.outputs import check_target
from fishstream.options import values

log = logging.getLogger(__name__)

MOST_JOBS = 4096


def read_spread(jobs: str | None, segment: str | None, scheduler: str | None) -> Spread:
    if jobs is not None and scheduler is not None:
        raise UsageError("--jobs is for this machine; with --scheduler the cluster's workers count")
    spread = Spread(scheduler=scheduler)
    if jobs is not None:
        spread = replace(spread, jobs=values.parsed("--jobs", values.whole(1, MOST_JOBS), jobs))
    if segment is not None:
        seconds = values.parsed("--segment", values.positive_seconds, segment)
        spread = replace(spread, segment=Fraction(str(seconds)))
    return spread


def into_file(source: str, output: str, order: ConvertConfig, spread: Spread) -> Batch:
    """One input to a file that the user has named. It is refused as a plain conversion would be."""
    with open_source(source, order.input_options) as opened:
        check_target(output, opened, order.overwrite)
    item = single_item(_path(source, spread), _path(output, spread))
    if not item.source.is_file() or len(opened.info.files) > 1:
        partners = tuple(path for path in opened.info.files if path != Path(source))
        item = Item(item.source, item.output, partners, is_still=opened.info.is_single_frame)
    if spread.segment and opened.info.has_timeline and opened.info.input is None:
        log.warning("%s is a sequence of stills, so it stays in one piece", source)
        spread = replace(spread, segment=None)
    return Batch([item], _portable(order, spread), spread, None)


def into_folder(
    inputs: Sequence[str],
    output: str,
    order: ConvertConfig,
    spread: Spread,
    naming: Naming,
    recursive: bool,
) -> Batch:
    folder = _path(output, spread)
    named = [_path(name, spread) for name in inputs]
    paths = [path for name in named for path in ([name] if name.is_dir() else expand_name(name))]
    is_named_as_file = folder.suffix.lower() in (*MUXERS, *STILL_SUFFIXES)
    if is_named_as_file and not folder.is_dir() and not output.endswith(("/", os.sep)):
        raise UsageError(
            f"a folder or several inputs go into a folder, and {output} names a file;"
            " stills can make one video, and --join makes one of the files of a take"
        )
    access = order.input_options
    if access.back and (len(paths) > 1 or paths[0].is_dir()):
        raise UsageError("--back is for one input; in a batch, lens pairs are found by their names")
    items, passed_over = list_items(paths, folder, naming, recursive, access.join)
    return Batch(items, _portable(order, spread), spread, Ledger(order), passed_over)


def _path(name: str | Path, spread: Spread) -> Path:
    """A cluster's workers have a working folder of their own."""
    if not name:
        raise UsageError("a file name is empty")
    return Path(name) if spread.scheduler is None else Path(name).absolute()


def _portable(order: ConvertConfig, spread: Spread) -> ConvertConfig:
    access = order.input_options
    following = tuple(_path(path, spread) for path in access.following)
    return order.with_input_options(
        back=access.back and _path(access.back, spread), following=following
    )
