"""The work of `fishstream calibrate`: read pictures of a chessboard, and save the fitted lens.

The corner detection and the solver are in `estimate/board_detection.py` and
`estimate/board_calibration.py`.
"""

import io
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.estimate.board_calibration import CALIBRATED_MODEL, BoardCalibration, calibrate
from fishstream.estimate.board_detection import BoardCollector, DroppedView
from fishstream.estimate.board_plots import PRINT_DPI, draw_board, draw_report
from fishstream.frames import Frame
from fishstream.geometry.camera import LAYOUTS
from fishstream.geometry.space import Array, Size
from fishstream.media.opening import open_file
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.filenames import primary_file
from fishstream.media.read.source import Source
from fishstream.media.stills.encoding import STILL_SUFFIXES, write_still
from fishstream.options import values
from fishstream.options.values import one_of, parsed
from fishstream.profiles.files import format_profile
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import check_output, replacing

logger = logging.getLogger(__name__)

CORNER_COUNTS = range(3, 51)
FRAMES_PER_VIDEO = 120
INTERVAL_WITHOUT_DURATION = Fraction(1, 2)  # seconds between the frames that are used
# The extensions that each format may have. Without --format, the first that matches is used.
LENS_FORMATS = {
    "profile": (".toml",),
    "opencv": (".yaml", ".yml", ".xml", ".json", ".npz"),
    "ros": (".yaml", ".yml"),
}
PAGE_FORMATS = {".pdf": "PDF", ".png": "PNG"}


@dataclass(frozen=True)
class CalibrationOutputs:
    """The files to write. `format` is the value of `--format`, a key of `LENS_FORMATS`."""

    lens: Path | None = None
    format: str | None = None
    plot: Path | None = None
    overwrite: bool = False


def calibrate_files(
    inputs: Sequence[Path],
    board: Size,
    outputs: CalibrationOutputs,
    progress: Callable[[int, int | None], None],
) -> BoardCalibration:
    """Calibrate a lens from stills, folders or videos, and write the requested outputs.

    `board` counts the inner corners. `progress` gets the number of pictures done and expected.
    """
    lens_format = choose_format(outputs.lens, outputs.format) if outputs.lens else ""
    if outputs.plot and outputs.plot.suffix.lower() not in STILL_SUFFIXES:
        raise UsageError(f"--plot must end in one of {' '.join(STILL_SUFFIXES)}")
    files = list_inputs(inputs)
    for path in filter(None, (outputs.lens, outputs.plot)):
        check_output(path, outputs.overwrite, files)
    result = calibrate(find_boards(files, board, progress))
    _log_dropped(result.dropped)
    if outputs.lens:
        save_calibration(result, outputs.lens, lens_format)
    if outputs.plot:
        write_still(outputs.plot, draw_report(result))
    return result


def parse_board(text: str) -> Size:
    """Parse the value of `--board` as columns and rows of inner corners."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*[xX×*,]\s*(\d{1,9})\s*", text)
    if not match:
        raise UsageError(f"--board counts inner corners, like 8x6, not {values.quoted(text)}")
    columns, rows = int(match[1]), int(match[2])
    if columns not in CORNER_COUNTS or rows not in CORNER_COUNTS:
        limits = f"{CORNER_COUNTS[0]} to {CORNER_COUNTS[-1]}"
        raise UsageError(f"--board needs {limits} inner corners each way, not {columns}x{rows}")
    return columns, rows


def _log_dropped(dropped: Sequence[DroppedView]) -> None:
    """Log the pictures that were not used, with one line for each cause."""
    names = defaultdict(list)
    for name, cause in dropped:
        names[cause].append(name)
    for cause, group in names.items():
        logger.info(f"dropped {', '.join(group)}: {cause}")


def list_inputs(inputs: Sequence[Path]) -> list[Path]:
    """List each file once, and replace a folder by the pictures and videos in it."""
    files = []
    for path in inputs:
        try:
            if path.is_dir():
                inside = sorted(each for each in path.iterdir() if each.is_file())
                found = [each for each in inside if primary_file(each)]
                if not found:
                    raise FishstreamError(f"the folder {path} holds no pictures or videos")
                files += found
            else:
                path.stat()
                files.append(path)
        except OSError as error:
            raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    return list(dict.fromkeys(files))


def find_boards(
    files: Sequence[Path], board: Size, progress: Callable[[int, int | None], None]
) -> BoardCollector:
    """Search the files for the board. An unreadable file is dropped, unless all are unreadable."""
    survey = BoardCollector(board)
    failures = []
    done, expected = 0, len(files)
    for path in files:
        try:
            with open_file(path) as source:
                is_still = source.info.is_single_frame
                expected += _sample_count(source) - 1
                for frame in _sample_frames(source):
                    name = str(path) if is_still else f"{path} at {float(frame.time):.2f} s"
                    survey.add(name, cv2.cvtColor(to_bgr8(frame), cv2.COLOR_BGR2GRAY), is_still)
                    done += 1
                    progress(done, expected)
        except FishstreamError as error:
            failures.append(error)
            survey.dropped.append(DroppedView(str(path), str(error)))
    if failures and not done:
        raise failures[0]
    return survey


def _sample_count(source: Source) -> int:
    """Estimate how many frames `_sample_frames` will yield."""
    frames = round((source.info.duration or 0) * source.info.rate)
    return min(max(frames, 1), FRAMES_PER_VIDEO)


def _sample_frames(source: Source) -> Iterator[Frame]:
    """Yield a still, or frames that are evenly spread over a video."""
    info = source.info
    layout = info.declared.top.get("layout", "fisheye")
    if LAYOUTS[layout] != 1:
        raise FishstreamError(
            f"{info.name} is {layout}, but calibrate needs pictures from one lens"
        )
    interval = info.duration / FRAMES_PER_VIDEO if info.duration else INTERVAL_WITHOUT_DURATION
    last_slot = None
    with closing(source.frames()) as frames:
        for frame in frames:
            if frame.time // interval != last_slot:
                last_slot = frame.time // interval
                yield frame


def choose_format(path: Path, requested: str | None) -> str:
    """Return the format for a lens file, from `--format` or else from the extension."""
    names = (
        [parsed("--format", one_of(LENS_FORMATS), requested)] if requested else list(LENS_FORMATS)
    )
    for name in names:
        if path.suffix.lower() in LENS_FORMATS[name]:
            return name
    suffixes = dict.fromkeys(suffix for name in names for suffix in LENS_FORMATS[name])
    raise UsageError(f"the output {path} must end in one of {' '.join(suffixes)}")


def save_calibration(result: BoardCalibration, path: Path, lens_format: str) -> None:
    """Write the lens in one of `LENS_FORMATS`. The file is replaced atomically."""
    if lens_format == "profile":
        content = format_profile(_to_profile(result)).encode()
    elif lens_format == "ros":
        content = _format_ros(result).encode()
    else:
        content = _format_opencv(result, path.suffix.lower())
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def summarize_calibration(result: BoardCalibration) -> dict[str, Any]:
    """Return the figures that `--json` prints."""
    return {
        "rms": result.solution.rms,
        "focal": result.solution.focal,
        "center": result.solution.center,
        "views": len(result.names),
        "model": CALIBRATED_MODEL,
        "coefficients": result.coefficients,
        "size": result.size,
        "fov": result.lens.fov,
        "covered_fov": result.covered_fov,
        "dropped": [each._asdict() for each in result.dropped],
    }


def _to_profile(result: BoardCalibration) -> Profile:
    top = {
        "description": f"Calibrated from {len(result.names)} views to {result.solution.rms:.3f} px",
        "layout": "fisheye",
        "refine": False,
        "calibrated_size": result.size,
    }
    return Profile(top, (lens_table(result.lens),))


def _camera_matrix(result: BoardCalibration) -> Array:
    (fx, fy), (cx, cy) = result.solution.focal, result.solution.center
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])


def _format_opencv(result: BoardCalibration, suffix: str) -> bytes:
    """Return the content of an OpenCV FileStorage file, or of a NumPy archive."""
    matrix, coefficients = _camera_matrix(result), np.reshape(result.coefficients, (-1, 1))
    if suffix == ".npz":
        file = io.BytesIO()
        np.savez(file, K=matrix, D=coefficients, DIM=result.size, distortion_model="fisheye")
        return file.getvalue()
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_width", result.size[0])
    storage.write("image_height", result.size[1])
    storage.write("distortion_model", "fisheye")
    storage.write("camera_matrix", matrix)
    storage.write("distortion_coefficients", coefficients)
    return storage.releaseAndGetString().encode()


def _format_ros(result: BoardCalibration) -> str:
    """Return the YAML of a ROS `camera_info`."""
    import yaml

    def table(matrix: Array) -> dict[str, Any]:
        return {"rows": matrix.shape[0], "cols": matrix.shape[1], "data": matrix.ravel().tolist()}

    matrix = _camera_matrix(result)
    document = {
        "image_width": result.size[0],
        "image_height": result.size[1],
        "camera_name": "camera",
        "camera_matrix": table(matrix),
        "distortion_model": "equidistant",
        "distortion_coefficients": table(np.array([result.coefficients])),
        "rectification_matrix": table(np.eye(3)),
        "projection_matrix": table(matrix @ np.eye(3, 4)),
    }
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None)


def save_board(board: Size, path: Path) -> None:
    """Write a chessboard to print, as a PDF or a PNG."""
    from PIL import Image

    if path.suffix.lower() not in PAGE_FORMATS:
        raise UsageError(f"the board {path} must end in one of {' '.join(PAGE_FORMATS)}")
    # A one-bit image is lossless in a PDF. A grey one would be stored as JPEG.
    page = Image.fromarray(draw_board(board) == 255)
    with replacing(path) as temporary:
        page.save(temporary, PAGE_FORMATS[path.suffix.lower()], dpi=(PRINT_DPI, PRINT_DPI))
