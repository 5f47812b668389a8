"""Measures the cues that tell layouts apart, such as edges that join and halves that agree.

Each cue returns evidence. It is above 0 if the property holds, below 0 if it does not, and near 0
if the picture is too plain to tell. Pictures are float BGR from 0 to 255.
"""

from itertools import combinations, product

import cv2
import numpy as np

from fishstream.estimate.ellipse import Circle
from fishstream.estimate.pictures import size_of
from fishstream.geometry.cube import Face
from fishstream.geometry.space import Array, Size

Points = list[list[int]]

NOISE = 0.5  # levels that compression alone accounts for
EDGE_SEGMENTS = 4  # scored separately, so that a caption or a stitch spoils only one
UNRELATED_DISTANCE = 0.08  # as a fraction of a side; lines this far apart are unrelated
MAX_EVIDENCE = 2.0  # from one segment or one pole

# A pole is compared with the row at this fraction of the height.
POLE_DISTANCE = 0.15
# The top and bottom of any picture are plainer than the rest, and give this much evidence.
POLE_BASELINE = 0.7
BLANK_BASELINE = 1.5  # the same for the corners of any picture

EYE_SIZE, PATCH_SIZE, MAX_DISPARITY = 112, 24, 14  # pixels
EYE_BLUR = 1.2
CHANCE_CORRELATION = 0.49  # the correlation that halves of one scene can reach
EYE_GAIN = 8.0

LENS_SIZE, RING_SAMPLES, RING_WINDOW = 192, 512, 32  # pixels
MAX_LENS_FOV = 240  # degrees
CHANCE_RING_MARGIN = 0.4  # the margin of correlation that a ring can have by chance
RING_GAIN = 20.0

ROUGH_RIM = 1.04  # the true rim lies within this many radii of a rough circle's centre
ROUNDING = 0.01  # levels


def continuity(first: Array, second: Array) -> float:
    """Return the evidence that two pictures continue into each other at their first rows.

    If they do, the step between them is as small as that between neighbouring rows. If they do not,
    it is as large as that between unrelated rows.
    """

    def step(one: Array, other: Array) -> Array:
        segments = np.array_split(np.abs(one - other), EDGE_SEGMENTS)
        return np.array([segment.mean() for segment in segments]) + NOISE

    depth, shift = (max(round(UNRELATED_DISTANCE * side), 2) for side in first.shape[:2])
    across = step(first[0], second[0])
    near = (step(first[0], first[1]) + step(second[0], second[1])) / 2
    # A plain edge matches itself when shifted, and a layered scene matches itself further in.
    shifted = step(first[0], np.roll(second[0], shift, 0))
    far = np.minimum(step(first[depth], second[depth]), shifted)
    evidence = np.log(np.maximum(far, near) * near / np.maximum(across, near) ** 2)
    return float(np.clip(evidence, -MAX_EVIDENCE, MAX_EVIDENCE).mean())


def wrap_around(picture: Array) -> float:
    """Return the evidence that the last column continues into the first."""
    columns = picture.swapaxes(0, 1)
    return continuity(columns, columns[::-1])


def cut_in_middle(picture: Array, stacked: bool) -> float:
    """Return the evidence that two separate pictures meet in the middle of the frame."""
    first, second = np.split(picture if stacked else picture.swapaxes(0, 1), 2)
    return -continuity(first[::-1], second)


def poles(picture: Array) -> float:
    """Return the evidence that the top and the bottom row are each one point of a sphere."""
    inset = round(POLE_DISTANCE * len(picture))
    ends = picture, picture[::-1]
    evidence = np.log([_mean_deviation(rows[inset]) / _mean_deviation(rows[0]) for rows in ends])
    return float(np.minimum(evidence, MAX_EVIDENCE).mean()) - POLE_BASELINE


def stereo_similarity(left: Array, right: Array) -> float:
    """Return the evidence that two pictures are a stereo pair, by template matching."""
    corners, others = _corner_response(left), _corner_response(right)
    starts = range(MAX_DISPARITY + 6, EYE_SIZE - MAX_DISPARITY - PATCH_SIZE, PATCH_SIZE)
    matches, weights = [], []
    for top, side in product(starts, repeat=2):
        patch = corners[top : top + PATCH_SIZE, side : side + PATCH_SIZE]
        near = others[top - MAX_DISPARITY // 2 : top + PATCH_SIZE + MAX_DISPARITY // 2]
        near = near[:, side - MAX_DISPARITY : side + PATCH_SIZE + MAX_DISPARITY]
        matches.append(cv2.matchTemplate(near, patch, cv2.TM_CCOEFF_NORMED).max())
        weights.append(patch.var())
    excess = np.subtract(matches, CHANCE_CORRELATION)
    return EYE_GAIN * float(excess @ weights / (sum(weights) + NOISE))


def _corner_response(picture: Array) -> Array:
    """Return the mixed second derivative, normalised by its local contrast.

    It ignores horizontal and vertical lines, which the halves of any scene share.
    """
    small = cv2.resize(picture, (EYE_SIZE, EYE_SIZE), interpolation=cv2.INTER_AREA)
    grey = cv2.GaussianBlur(cv2.cvtColor(small, cv2.COLOR_BGR2GRAY), (0, 0), EYE_BLUR)
    detail = cv2.Sobel(grey, cv2.CV_32F, 1, 1)
    contrast = np.sqrt(cv2.blur(detail * detail, (PATCH_SIZE // 3,) * 2) + NOISE)
    return np.asarray(detail / contrast)


def ring_match(first: Array, second: Array) -> float:
    """Return the evidence that two pictures come from lenses that are back to back.

    Both lenses then see the seam, so one ring of the first picture is a mirrored and rotated ring
    of the second. Circular cross-correlation finds it. In a picture that is merely symmetric the
    other rings match as well, so the median over all rings is subtracted.
    """
    rings, mirrored = (np.fft.rfft(_rings(each)) for each in (first, second[:, ::-1]))
    correlations = np.fft.irfft(rings * mirrored.conj()) / RING_SAMPLES
    margins = correlations - np.median(correlations, axis=0)
    return RING_GAIN * (float(margins.max()) - CHANCE_RING_MARGIN)


def _rings(picture: Array) -> Array:
    """Return a row of normalised gradients for each radius at which the seam may lie."""
    small = cv2.resize(picture, (LENS_SIZE, LENS_SIZE), interpolation=cv2.INTER_AREA)
    grey = cv2.cvtColor(small, cv2.COLOR_BGR2GRAY)
    middle = (LENS_SIZE - 1) / 2
    radii = np.arange(middle, middle * 180 / MAX_LENS_FOV, -0.5, dtype=np.float32)[:, None]
    angles = np.linspace(0, 2 * np.pi, RING_SAMPLES, endpoint=False, dtype=np.float32)
    x, y = middle + radii * np.cos(angles), middle + radii * np.sin(angles)
    rings = cv2.remap(grey, x, y, cv2.INTER_LINEAR)
    slope = np.roll(rings, 1, axis=1) - np.roll(rings, -1, axis=1)
    contrast = np.sqrt(cv2.blur(slope * slope, (RING_WINDOW, 1)) + NOISE**2)
    return np.asarray(slope / contrast)


def is_exactly_plain_around(picture: Array, size: Size, circle: Circle) -> bool:
    """Return whether all outside a rough circle, in a frame of `size`, has one colour."""
    scale = np.divide(size_of(picture), size)
    center = np.multiply(circle.center, scale).tolist()
    diameters = (2 * ROUGH_RIM * scale * circle.radius).tolist()
    is_outside = np.ones(picture.shape[:2], np.uint8)
    cv2.ellipse(is_outside, (center, diameters, 0), (0,), cv2.FILLED)
    return bool(cv2.meanStdDev(picture, mask=is_outside)[1].max() < ROUNDING)


def cube_continuity(picture: Array, faces: list[Face]) -> tuple[float, float]:
    """Return the evidence that edges which meet on the cube join, and that the others do not.

    Edges that meet both on the cube and in the frame are ignored, since any picture joins there.
    """
    joined: list[float] = []
    cut: list[float] = []
    side = round(min((faces[0].cell[1] - faces[0].cell[0]) * picture.shape[1::-1]))
    edges = [edge for face in faces for edge in _face_edges(picture, face, side)]
    for (rows, on_cube, in_frame), (others, on_cube_too, in_frame_too) in combinations(edges, 2):
        # Two faces run along their common edge in opposite senses.
        meet_on_cube, meet_in_frame = on_cube == on_cube_too[::-1], in_frame == in_frame_too[::-1]
        if meet_on_cube != meet_in_frame:
            (joined if meet_on_cube else cut).append(continuity(rows, others[:, ::-1]))
    return float(np.mean(joined)), -float(np.mean(cut)) if cut else _blank_cells(picture, faces)


def _blank_cells(picture: Array, faces: list[Face]) -> float:
    """Return the evidence that the empty cells of a cross are plainer than its faces."""
    is_face = np.zeros(picture.shape[:2], bool)
    for face in faces:
        (left, top), (right, bottom) = _cell_corners(picture, face)
        is_face[top:bottom, left:right] = True
    green = picture[..., 1]
    ratio = _mean_deviation(green[is_face]) / _mean_deviation(green[~is_face])
    evidence = np.log(ratio) - BLANK_BASELINE
    return float(np.clip(evidence, -MAX_EVIDENCE, MAX_EVIDENCE))


def _mean_deviation(values: Array) -> float:
    return float(np.abs(values - np.median(values, axis=0)).mean()) + 2 * NOISE


def _cell_corners(picture: Array, face: Face) -> Points:
    return list(np.rint(face.cell * picture.shape[1::-1]).astype(int).tolist())


def _face_edges(picture: Array, face: Face, side: int) -> list[tuple[Array, Points, Points]]:
    """Return the face with each edge on top, and that edge's ends on the cube and in the frame."""
    (left, top), (right, bottom) = _cell_corners(picture, face)
    square = cv2.resize(picture[top:bottom, left:right], (side, side), interpolation=cv2.INTER_AREA)
    in_frame = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
    corners = np.array([(-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1), (-1, -1, 1)])
    on_cube = np.rint(corners @ face.pose.T).tolist()
    return [
        (
            np.rot90(square, quarter_turns),
            on_cube[quarter_turns : quarter_turns + 2],
            in_frame[quarter_turns : quarter_turns + 2],
        )
        for quarter_turns in range(4)
    ]
