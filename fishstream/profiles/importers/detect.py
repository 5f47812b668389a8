"""Detect which tool wrote a calibration file, and select one or two of its cameras.

To add a format, write a function that returns a `Calibration`, or None for the file of another
tool. Then list it in `TEXT_READERS` or `TABLE_READERS`.
"""

import logging
import re
from typing import Any

from fishstream.errors import UsageError
from fishstream.options.values import quoted
from fishstream.profiles.files import decode_text
from fishstream.profiles.importers.calibration import Calibration, Intrinsics, to_profile
from fishstream.profiles.importers.documents import (
    ZIP_SIGNATURE,
    DocumentTable,
    normalize_key,
    parse_document,
    parse_npz,
)
from fishstream.profiles.importers.opencv import read_gyroflow, read_opencv
from fishstream.profiles.importers.robotics import read_basalt, read_camodocal, read_kalibr
from fishstream.profiles.importers.text_formats import (
    read_fusion2sphere,
    read_ocamcalib,
    read_py_ocamcalib,
)
from fishstream.profiles.schema import Profile

logger = logging.getLogger(__name__)

TEXT_READERS = (read_ocamcalib, read_fusion2sphere)
# OpenCV's keys are the least specific, so its reader is last.
TABLE_READERS = (
    read_basalt,
    read_gyroflow,
    read_py_ocamcalib,
    read_camodocal,
    read_kalibr,
    read_opencv,
)
# The first bytes of formats that are refused, with the reason.
REFUSED_SIGNATURES = {
    b"\x80": "a pickle could run code, so it is never loaded; save K and D with numpy.savez",
    b"\x93NUMPY": "a .npy holds only one array; save K and D together with numpy.savez",
    b"MATLAB": "MATLAB files are not read; in OCamCalib, use Export Data for calib_results.txt",
}
MAX_NAMES_SHOWN = 8
# An image circle with a smaller radius, as a fraction of the width, ends before the frame's sides.
FULL_WIDTH_RADIUS = 0.5


def import_calibration(content: bytes, camera: str | None = None) -> Profile | None:
    """Convert another tool's calibration to a profile. Return None if the file should be TOML.

    `camera` is the value of `--camera`: one name or position, or two with a comma between them.
    """
    calibration = _read_calibration(content)
    if calibration is None:
        return None
    names = _select_cameras(calibration, camera)
    cameras = tuple(_require_supported(calibration.cameras[name]) for name in names)
    profile = to_profile(cameras, f"Imported from {calibration.tool}")
    if camera is None and len(names) < len(calibration.cameras):
        first_two = ",".join(list(calibration.cameras)[:2])
        logger.info(
            f"the calibration holds {_list_names(calibration)}; using {names[0]}. Select another"
            f" with --camera NAME, or two lenses with --camera {first_two}"
        )
    if calibration.note:
        logger.info(calibration.note)
    _warn_of_wrong_model(cameras[0])
    return profile


def _read_calibration(content: bytes) -> Calibration | None:
    """Try each reader in turn. Return None if the content is in no known format."""
    for signature, problem in REFUSED_SIGNATURES.items():
        if content.startswith(signature):
            raise UsageError(problem)
    if content.startswith(ZIP_SIGNATURE):
        return _read_document(parse_npz(content))
    text = _decode(content)
    for read in TEXT_READERS:
        if calibration := read(text):
            return calibration
    document = parse_document(text)
    return None if document is None else _read_document(document)


def _decode(content: bytes) -> str:
    """Decode a file in any code page. Its keys and numbers are ASCII, and nothing else matters."""
    try:
        text = decode_text(content)
    except UsageError:
        text = decode_text(content.decode("ascii", "replace").encode())
    return re.sub(r"(?m)^[ \t]*//.*", "", text)  # OpenCV writes such comments in JSON


def _read_document(document: Any) -> Calibration:
    """Find the calibration in parsed YAML, JSON, XML or .npz."""
    table = DocumentTable(document)
    for read in TABLE_READERS:
        if calibration := read(table):
            return calibration
    raise UsageError(
        "the file has no camera_matrix and no other known calibration;"
        " a profile must be TOML, with lines like key = value"
    )


def _select_cameras(calibration: Calibration, camera: str | None) -> list[str]:
    """Return the names of the cameras that `--camera` selects, or the default ones."""
    names = list(calibration.cameras)
    if camera is None:
        return names if calibration.is_pair else names[:1]
    choices = {}
    # Positions are accepted unless the names are numbers, because a stereo file counts from 1.
    if not any(name.isdecimal() for name in names):
        choices = {str(index): name for index, name in enumerate(names)}
    choices |= {normalize_key(name): name for name in names}
    requested = [normalize_key(word) for word in camera.split(",")]
    if len(requested) > 2:
        raise UsageError(f"--camera takes one name or two, not {quoted(camera)}")
    for word in requested:
        if word not in choices:
            raise UsageError(
                f"the file has no camera {quoted(word)}; it holds {_list_names(calibration)}"
            )
    return [choices[word] for word in requested]


def _require_supported(camera: Intrinsics | UsageError) -> Intrinsics:
    if isinstance(camera, UsageError):
        raise camera
    return camera


def _list_names(calibration: Calibration) -> str:
    names = list(calibration.cameras)
    return ", ".join(names[:MAX_NAMES_SHOWN]) + ("..." if len(names) > MAX_NAMES_SHOWN else "")


def _warn_of_wrong_model(camera: Intrinsics) -> None:
    """Warn if a pinhole model stops being monotonic inside the picture.

    That happens when someone calibrates a fisheye lens with the pinhole model.
    """
    if camera.model != "pinhole" or camera.size is None:
        return
    lens = camera.to_lens(camera.size)
    if lens.radius[0] < FULL_WIDTH_RADIUS:
        logger.warning(
            f"this pinhole calibration is valid only up to {lens.fov / 2:.0f} degrees off the axis,"
            " and the rest is black; if the lens is a fisheye, use fishstream calibrate"
        )
