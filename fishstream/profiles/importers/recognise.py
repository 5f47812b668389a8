"""Which tool wrote a file, and which of its cameras is meant."""

import logging
import re
from typing import Any

from fishstream.errors import UsageError
from fishstream.options.values import quoted
from fishstream.profiles.files import decode_text
from fishstream.profiles.importers.basalt import read_basalt
from fishstream.profiles.importers.camodocal import read_camodocal
from fishstream.profiles.importers.documents import ZIP_SIGNATURE, parse_document, parse_npz
from fishstream.profiles.importers.fields import Fields, plain
from fishstream.profiles.importers.fusion2sphere import read_fusion2sphere
from fishstream.profiles.importers.gyroflow import read_gyroflow
from fishstream.profiles.importers.intrinsics import Calibration, Intrinsics
from fishstream.profiles.importers.kalibr import read_kalibr
from fishstream.profiles.importers.ocamcalib import read_ocamcalib, read_py_ocamcalib
from fishstream.profiles.importers.opencv import read_opencv
from fishstream.profiles.importers.placing import profile_from
from fishstream.profiles.schema import Profile

logger = logging.getLogger(__name__)

# Each gives None for a file that is not its tool's. OpenCV's keys are the vaguest, so it is last.
TEXT_READERS = (read_ocamcalib, read_fusion2sphere)
TABLE_READERS = (
    read_basalt,
    read_gyroflow,
    read_py_ocamcalib,
    read_camodocal,
    read_kalibr,
    read_opencv,
)
UNREAD_SIGNATURES = {
    b"\x80": "a pickle could run code, so it is never loaded; save K and D with numpy.savez",
    b"\x93NUMPY": "a .npy holds only one array; save K and D together with numpy.savez",
    b"MATLAB": "MATLAB files are not read; in OCamCalib, use Export Data for calib_results.txt",
}
MOST_NAMES_SHOWN = 8
SHORT_RADIUS = 0.5  # of the width: the circle ends before the sides of the frame


def import_calibration(content: bytes, camera: str | None = None) -> Profile | None:
    """The profile that another tool's file amounts to. None if it should be read as TOML."""
    calibration = _read(content)
    if calibration is None:
        return None
    names = _pick(calibration, camera)
    cameras = tuple(_supported(calibration.cameras[name]) for name in names)
    profile = profile_from(cameras, f"Imported from {calibration.tool}")
    if camera is None and len(names) < len(calibration.cameras):
        logger.info(
            f"the calibration holds {_listed(calibration)}; using {names[0]}. Pick with"
            f" --camera NAME, or --camera {','.join(list(calibration.cameras)[:2])} for two lenses"
        )
    if calibration.note:
        logger.info(calibration.note)
    _warn_of_wrong_model(cameras[0])
    return profile


def _read(content: bytes) -> Calibration | None:
    for signature, problem in UNREAD_SIGNATURES.items():
        if content.startswith(signature):
            raise UsageError(problem)
    if content.startswith(ZIP_SIGNATURE):
        return _read_table(parse_npz(content))
    text = _decoded(content)
    for read in TEXT_READERS:
        if calibration := read(text):
            return calibration
    document = parse_document(text)
    return None if document is None else _read_table(document)


def _decoded(content: bytes) -> str:
    """Keys and numbers are ASCII, so the code page of names and comments does not matter."""
    try:
        text = decode_text(content)
    except UsageError:
        text = decode_text(content.decode("ascii", "replace").encode())
    return re.sub(r"(?m)^[ \t]*//.*", "", text)  # OpenCV writes such comments in JSON


def _read_table(document: Any) -> Calibration:
    fields = Fields(document)
    for read in TABLE_READERS:
        if calibration := read(fields):
            return calibration
    raise UsageError(
        "no camera_matrix or other known calibration is in it, and a profile is TOML: key = value"
    )


def _pick(calibration: Calibration, camera: str | None) -> list[str]:
    names = list(calibration.cameras)
    if camera is None:
        return names if calibration.is_pair else names[:1]
    # A position will do, unless the names are numbers: a stereo file counts from 1.
    choices = {str(index): name for index, name in enumerate(names)}
    if any(name.isdecimal() for name in names):
        choices = {}
    choices |= {plain(name): name for name in names}
    asked = [plain(word) for word in camera.split(",")]
    if len(asked) > 2:
        raise UsageError(f"--camera takes one name or two, not {quoted(camera)}")
    for word in asked:
        if word not in choices:
            raise UsageError(f"it has no camera {quoted(word)}; it holds {_listed(calibration)}")
    return [choices[word] for word in asked]


def _supported(camera: Intrinsics | UsageError) -> Intrinsics:
    if isinstance(camera, UsageError):
        raise camera
    return camera


def _listed(calibration: Calibration) -> str:
    names = list(calibration.cameras)
    return ", ".join(names[:MOST_NAMES_SHOWN]) + ("..." if len(names) > MOST_NAMES_SHOWN else "")


def _warn_of_wrong_model(camera: Intrinsics) -> None:
    """People calibrate a fisheye as a pinhole, and that fit folds back inside the picture."""
    if camera.model != "pinhole" or camera.size is None:
        return
    lens = camera.lens(camera.size)
    if lens.radius[0] < SHORT_RADIUS:
        logger.warning(
            f"this pinhole calibration folds back {lens.fov / 2:.0f} degrees off axis, and the"
            " rest is black; if the lens is a fisheye, use fishstream calibrate"
        )
