"""One calibration, from the names of its inputs to the files that it leaves."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fishstream.errors import UsageError
from fishstream.estimate.board.calibrate import Calibrated, calibrate
from fishstream.estimate.board.drawing import draw_report
from fishstream.estimate.board.views import Dropped
from fishstream.geometry.space import Size
from fishstream.jobs.calibrate.pictures import list_inputs, survey_files
from fishstream.jobs.calibrate.saving import choose_format, save_calibration
from fishstream.media.read.stills import STILL_SUFFIXES, write_still
from fishstream.options import values
from fishstream.system.outputs import check_output

logger = logging.getLogger(__name__)

CORNER_COUNTS = range(3, 51)


@dataclass(frozen=True)
class Outputs:
    lens: Path | None = None
    format: str | None = None
    plot: Path | None = None
    overwrite: bool = False


def parse_board(text: str) -> Size:
    found = re.fullmatch(r"\s*(\d{1,9})\s*[xX×*,]\s*(\d{1,9})\s*", text)
    if not found:
        raise UsageError(f"--board counts inner corners, like 8x6, not {values.quoted(text)}")
    columns, rows = int(found[1]), int(found[2])
    if columns not in CORNER_COUNTS or rows not in CORNER_COUNTS:
        limits = f"{CORNER_COUNTS[0]} to {CORNER_COUNTS[-1]}"
        raise UsageError(f"--board needs {limits} inner corners each way, not {columns}x{rows}")
    return columns, rows


def calibrate_files(
    inputs: Sequence[Path],
    board: Size,
    outputs: Outputs,
    progress: Callable[[int, int | None], None],
) -> Calibrated:
    kind = choose_format(outputs.lens, outputs.format) if outputs.lens else ""
    if outputs.plot and outputs.plot.suffix.lower() not in STILL_SUFFIXES:
        raise UsageError(f"--plot must end in one of {' '.join(STILL_SUFFIXES)}")
    files = list_inputs(inputs)
    for path in filter(None, (outputs.lens, outputs.plot)):
        check_output(path, outputs.overwrite, files)
    result = calibrate(survey_files(files, board, progress))
    _name_dropped(result.dropped)
    if outputs.lens:
        save_calibration(result, outputs.lens, kind)
    if outputs.plot:
        write_still(outputs.plot, draw_report(result))
    return result


def _name_dropped(dropped: Sequence[Dropped]) -> None:
    names = defaultdict(list)
    for name, reason in dropped:
        names[reason].append(name)
    for reason, group in names.items():
        logger.info(f"dropped {', '.join(group)}: {reason}")
