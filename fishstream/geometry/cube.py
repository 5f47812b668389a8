"""Where the six faces of a cube lie in a picture, both in a source and in an output.

This covers plain cubemaps, YouTube's equi-angular cubemap (EAC) and the GoPro Max's variant of it.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array, Size, rotation

# Yaw and pitch of each face, in ffmpeg's order.
FACE_DIRECTIONS = {
    "right": (90, 0),
    "left": (-90, 0),
    "up": (0, 90),
    "down": (0, -90),
    "front": (0, 0),
    "back": (180, 0),
}
ARRANGEMENTS = {
    "3x2": [["right", "left", "up"], ["down", "front", "back"]],
    "strip": [list(FACE_DIRECTIONS)],
    "cross": [["", "up", "", ""], ["left", "front", "right", "back"], ["", "down", "", ""]],
    "upright-strip": [[name] for name in FACE_DIRECTIONS],
    "upright-cross": [
        ["", "up", ""],
        ["left", "front", "right"],
        ["", "down", ""],
        ["", "back", ""],
    ],
}
CUBEMAP_ROLLS = {("upright-cross", "back"): 180}
EAC_ROWS = [["left", "front", "right"], ["down", "back", "up"]]
EAC_ROLLS = {"down": 90, "back": -90, "up": 90}
EAC_PAD = 2  # pixels around each row of three


class Face(NamedTuple):
    """One face of a cube. Its rectangles are two corners, in fractions of the picture."""

    pose: Array  # the rotation from the face's rays to the cube's
    square: Array  # the part that spans 90 degrees
    cell: Array  # the pixels that belong to it: the square and any padding
    equiangular: bool = False
    # Where two lenses meet in the middle of a face, columns of this width are stored twice.
    overlap: float = 0.0


def faces_of(layout: str, size: Size) -> list[Face]:
    """Return the faces of a `cubemap`, `eac` or `gopro-max` picture of this size."""
    if layout == "cubemap":
        return cubemap_faces(arrangement_of(size))
    return eac_faces(size) if layout == "eac" else gopro_max_faces(size)


def grid_of(arrangement: str) -> Size:
    """Return the number of columns and rows in an arrangement of faces."""
    rows = ARRANGEMENTS[arrangement]
    return len(rows[0]), len(rows)


def arrangement_of(size: Size) -> str:
    """Return the arrangement whose faces are nearest to square in a picture of this size."""

    def stretch(arrangement: str) -> float:
        width, height = np.divide(size, grid_of(arrangement))
        return float(abs(np.log(width / height)))

    return min(ARRANGEMENTS, key=stretch)


def cubemap_faces(arrangement: str) -> list[Face]:
    faces = []
    for row, names in enumerate(ARRANGEMENTS[arrangement]):
        for column, name in enumerate(names):
            if name:
                square = np.array([[column, row], [column + 1, row + 1]]) / grid_of(arrangement)
                pose = rotation(*FACE_DIRECTIONS[name], CUBEMAP_ROLLS.get((arrangement, name), 0))
                faces.append(Face(pose, square, square))
    return faces


def eac_faces(size: Size) -> list[Face]:
    pad_x, pad_y = np.divide(EAC_PAD, size)
    return _equiangular_faces(np.linspace(pad_x, 1 - pad_x, 4), pad_y, overlap=0)


def gopro_max_faces(size: Size) -> list[Face]:
    """Return the faces in a GoPro Max's two video tracks, stacked one above the other.

    The middle face of each track is square. Each side face is wider, and holds both lenses.
    """
    middle = size[1] / 2 / size[0]
    side = (1 - middle) / 2
    excess = max(side - middle, 0)
    # The overlap is twice the excess width in the 5.6K mode (64 columns), and once in 3K (32).
    overlap = 2 * excess if excess < middle / 32 else excess
    return _equiangular_faces(np.array([0, side, 1 - side, 1]), 0, overlap)


def _equiangular_faces(edges: Array, pad_y: float, overlap: float) -> list[Face]:
    """Return two rows of three faces, whose squares lie between four `edges` in x."""
    cell_edges = [0, edges[1], edges[2], 1]
    faces = []
    for row, names in enumerate(EAC_ROWS):
        top, bottom = row / 2, (row + 1) / 2
        for column, name in enumerate(names):
            pose = rotation(*FACE_DIRECTIONS[name], EAC_ROLLS.get(name, 0))
            square = np.array([[edges[column], top + pad_y], [edges[column + 1], bottom - pad_y]])
            cell = np.array([[cell_edges[column], top], [cell_edges[column + 1], bottom]])
            faces.append(Face(pose, square, cell, True, 0 if column == 1 else overlap))
    return faces
