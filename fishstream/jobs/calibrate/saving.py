"""A calibrated lens as a profile, an OpenCV file or a ROS file, and a board as a page."""

import io
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from fishstream.errors import UsageError
from fishstream.estimate.board.calibrate import MODEL, Calibrated
from fishstream.estimate.board.drawing import PRINT_DPI, draw_board
from fishstream.geometry.space import Array, Size
from fishstream.options.values import one_of, parsed
from fishstream.profiles.files import format_profile
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import replacing

# The extensions that each format may have. Without --format, the first that matches is used.
FORMATS = {
    "profile": (".toml",),
    "opencv": (".yaml", ".yml", ".xml", ".json", ".npz"),
    "ros": (".yaml", ".yml"),
}
PAGE_FORMATS = {".pdf": "PDF", ".png": "PNG"}


def choose_format(path: Path, asked: str | None) -> str:
    names = [parsed("--format", one_of(FORMATS), asked)] if asked else list(FORMATS)
    for name in names:
        if path.suffix.lower() in FORMATS[name]:
            return name
    endings = dict.fromkeys(suffix for name in names for suffix in FORMATS[name])
    raise UsageError(f"the output {path} must end in one of {' '.join(endings)}")


def save_calibration(result: Calibrated, path: Path, kind: str) -> None:
    if kind == "profile":
        content = format_profile(_profile(result)).encode()
    elif kind == "ros":
        content = _ros(result).encode()
    else:
        content = _opencv(result, path.suffix.lower())
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def summary(result: Calibrated) -> dict[str, Any]:
    """What `--json` prints."""
    return {
        "rms": result.solution.rms,
        "focal": result.solution.focal,
        "center": result.solution.center,
        "views": len(result.names),
        "model": MODEL,
        "coefficients": result.coefficients,
        "size": result.size,
        "fov": result.lens.fov,
        "covered_fov": result.covered_fov,
        "dropped": [each._asdict() for each in result.dropped],
    }


def _profile(result: Calibrated) -> Profile:
    top = {
        "description": f"Calibrated from {len(result.names)} views to {result.solution.rms:.3f} px",
        "layout": "fisheye",
        "refine": False,
        "calibrated_size": result.size,
    }
    return Profile(top, (lens_table(result.lens),))


def _camera_matrix(result: Calibrated) -> Array:
    (fx, fy), (cx, cy) = result.solution.focal, result.solution.center
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])


def _opencv(result: Calibrated, suffix: str) -> bytes:
    matrix, terms = _camera_matrix(result), np.reshape(result.coefficients, (-1, 1))
    if suffix == ".npz":
        file = io.BytesIO()
        np.savez(file, K=matrix, D=terms, DIM=result.size, distortion_model="fisheye")
        return file.getvalue()
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_width", result.size[0])
    storage.write("image_height", result.size[1])
    storage.write("distortion_model", "fisheye")
    storage.write("camera_matrix", matrix)
    storage.write("distortion_coefficients", terms)
    return storage.releaseAndGetString().encode()


def _ros(result: Calibrated) -> str:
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
    from PIL import Image

    if path.suffix.lower() not in PAGE_FORMATS:
        raise UsageError(f"the board {path} must end in one of {' '.join(PAGE_FORMATS)}")
    # With two levels the PDF is lossless; grey would be stored as JPEG.
    page = Image.fromarray(draw_board(board) == 255)
    with replacing(path) as temporary:
        page.save(temporary, PAGE_FORMATS[path.suffix.lower()], dpi=(PRINT_DPI, PRINT_DPI))
