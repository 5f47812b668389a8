"""What the parts of the quality benchmark share: real footage, and contact sheets."""

import os
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from benchmarks.quality import ROOT

FOOTAGE = Path(os.environ.get("FISHSTREAM_FOOTAGE", ROOT.parent / "shared" / "footage"))
CAPTION_HEIGHT = 20
BACKGROUND = 40
GAP = 4

Cell = tuple[str, np.ndarray]  # a caption, and an 8-bit picture


def footage(*patterns: str) -> list[Path]:
    """The real files that match. There are none where the footage is absent."""
    return sorted({path for pattern in patterns for path in FOOTAGE.glob(pattern)})


def recordings(*patterns: str) -> list[tuple[Path, Path | None]]:
    """The real files that match, each with its back lens's file if the camera wrote two."""
    found = []
    for path in footage(*patterns):
        if not path.stem.endswith("_back"):
            back = path.with_stem(path.stem.replace("_front", "_back"))
            found.append((path, back if back != path else None))
    return found


def save_sheet(path: Path, rows: Sequence[Sequence[Cell]], height: int = 240) -> None:
    """Saves rows of captioned pictures, each scaled to `height`."""
    strips = [np.hstack([_captioned(*cell, height) for cell in row]) for row in rows]
    if strips:
        width = max(strip.shape[1] for strip in strips)
        padded = [_padded(strip, 0, width - strip.shape[1]) for strip in strips]
        cv2.imencode(path.suffix, np.vstack(padded))[1].tofile(path)


def _captioned(caption: str, picture: np.ndarray, height: int) -> np.ndarray:
    if picture.ndim == 2:
        picture = cv2.cvtColor(picture, cv2.COLOR_GRAY2BGR)
    size = round(picture.shape[1] * height / picture.shape[0]), height
    method = cv2.INTER_AREA if height < picture.shape[0] else cv2.INTER_CUBIC
    cell = _padded(cv2.resize(picture, size, interpolation=method), CAPTION_HEIGHT, GAP)
    cv2.putText(cell, caption, (2, CAPTION_HEIGHT - 6), (255, 255, 255), cv2.FontFace("sans"), 13)
    return cell


def _padded(picture: np.ndarray, top: int, right: int) -> np.ndarray:
    return np.pad(picture, ((top, 0), (0, right), (0, 0)), constant_values=BACKGROUND)
