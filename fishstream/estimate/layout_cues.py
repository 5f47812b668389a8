"""Tests of what a reading predicts about a picture.

Each gives evidence: above 0 where the prediction holds, below where it fails, and near 0 where the
picture is too plain to tell. Pictures are float BGR in levels.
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
STRETCHES = 4  # of an edge, judged apart so that a caption or a stitch spoils only one
ELSEWHERE = 0.08  # of a side: lines this far apart show different things
MOST_EVIDENCE = 2.0  # that one stretch or one pole can give

POLE_DISTANCE = 0.15  # of the height: the row that a pole is compared with
USUAL_POLE = 0.7  # the evidence that any picture's top and bottom give by being plainer
USUAL_BLANK = 1.5  # and that its corners give

EYE_SIDE, PATCH_SIDE, MOST_DISPARITY = 112, 24, 14  # pixels
EYE_BLUR = 1.2
CHANCE_AGREEMENT = 0.49  # the correlation that halves of one scene can reach
EYE_GAIN = 8.0

LENS_SIDE, RING_SAMPLES, RING_WINDOW = 192, 512, 32  # pixels
WIDEST_LENS = 240  # degrees
CHANCE_MEETING = 0.4  # the lead in correlation that a ring can have by chance
MEETING_GAIN = 20.0

ROUGH_RIM = 1.04  # radii within which the true rim lies
ROUNDING = 0.01  # levels


def joins(first: Array, second: Array) -> float:
    """Whether two pictures continue into each other across their first rows.

    If so, the step between them is as small as that between neighbouring rows. If not, it is as
    large as that between rows from elsewhere.
    """

    def step(one: Array, other: Array) -> Array:
        stretches = np.array_split(np.abs(one - other), STRETCHES)
        return np.array([stretch.mean() for stretch in stretches]) + NOISE

    depth, shift = (max(round(ELSEWHERE * side), 2) for side in first.shape[:2])
    across = step(first[0], second[0])
    near = (step(first[0], first[1]) + step(second[0], second[1])) / 2
    # A plain edge matches itself when shifted, and a layered scene matches itself further in.
    shifted = step(first[0], np.roll(second[0], shift, 0))
    far = np.minimum(step(first[depth], second[depth]), shifted)
    evidence = np.log(np.maximum(far, near) * near / np.maximum(across, near) ** 2)
    return float(np.clip(evidence, -MOST_EVIDENCE, MOST_EVIDENCE).mean())


def wraps(picture: Array) -> float:
    """Whether the last column continues into the first."""
    columns = picture.swapaxes(0, 1)
    return joins(columns, columns[::-1])


def is_cut(picture: Array, stacked: bool) -> float:
    """Whether two pictures meet in the middle."""
    first, second = np.split(picture if stacked else picture.swapaxes(0, 1), 2)
    return -joins(first[::-1], second)


def has_poles(picture: Array) -> float:
    """Whether the top and the bottom row are each one point of a sphere."""
    inset = round(POLE_DISTANCE * len(picture))
    ends = picture, picture[::-1]
    evidence = np.log([_spread(rows[inset]) / _spread(rows[0]) for rows in ends])
    return float(np.minimum(evidence, MOST_EVIDENCE).mean()) - USUAL_POLE


def eyes_agree(left: Array, right: Array) -> float:
    """Whether the patches in the middle of one picture are found nearby in the other."""
    corners, others = _corners(left), _corners(right)
    starts = range(MOST_DISPARITY + 6, EYE_SIDE - MOST_DISPARITY - PATCH_SIDE, PATCH_SIDE)
    matches, weights = [], []
    for top, side in product(starts, repeat=2):
        patch = corners[top : top + PATCH_SIDE, side : side + PATCH_SIDE]
        near = others[top - MOST_DISPARITY // 2 : top + PATCH_SIDE + MOST_DISPARITY // 2]
        near = near[:, side - MOST_DISPARITY : side + PATCH_SIDE + MOST_DISPARITY]
        matches.append(cv2.matchTemplate(near, patch, cv2.TM_CCOEFF_NORMED).max())
        weights.append(patch.var())
    excess = np.subtract(matches, CHANCE_AGREEMENT)
    return EYE_GAIN * float(excess @ weights / (sum(weights) + NOISE))


def _corners(picture: Array) -> Array:
    """Detail of even contrast, without the level and upright lines that any two halves share."""
    small = cv2.resize(picture, (EYE_SIDE, EYE_SIDE), interpolation=cv2.INTER_AREA)
    grey = cv2.GaussianBlur(cv2.cvtColor(small, cv2.COLOR_BGR2GRAY), (0, 0), EYE_BLUR)
    detail = cv2.Sobel(grey, cv2.CV_32F, 1, 1)
    contrast = np.sqrt(cv2.blur(detail * detail, (PATCH_SIDE // 3,) * 2) + NOISE)
    return np.asarray(detail / contrast)


def lenses_meet(first: Array, second: Array) -> float:
    """Whether some ring of one picture is the mirrored ring of the other, turned by any angle.

    Two lenses back to back both see the circle between them. In a picture that is merely
    symmetric, the other rings match as well.
    """
    rings, mirrored = (np.fft.rfft(_rings(each)) for each in (first, second[:, ::-1]))
    correlations = np.fft.irfft(rings * mirrored.conj()) / RING_SAMPLES
    leads = correlations - np.median(correlations, axis=0)
    return MEETING_GAIN * (float(leads.max()) - CHANCE_MEETING)


def _rings(picture: Array) -> Array:
    """A row of detail of even contrast for each radius at which a lens may see 180 degrees."""
    small = cv2.resize(picture, (LENS_SIDE, LENS_SIDE), interpolation=cv2.INTER_AREA)
    grey = cv2.cvtColor(small, cv2.COLOR_BGR2GRAY)
    middle = (LENS_SIDE - 1) / 2
    radii = np.arange(middle, middle * 180 / WIDEST_LENS, -0.5, dtype=np.float32)[:, None]
    angles = np.linspace(0, 2 * np.pi, RING_SAMPLES, endpoint=False, dtype=np.float32)
    x, y = middle + radii * np.cos(angles), middle + radii * np.sin(angles)
    rings = cv2.remap(grey, x, y, cv2.INTER_LINEAR)
    slope = np.roll(rings, 1, axis=1) - np.roll(rings, -1, axis=1)
    contrast = np.sqrt(cv2.blur(slope * slope, (RING_WINDOW, 1)) + NOISE**2)
    return np.asarray(slope / contrast)


def is_exactly_plain_around(picture: Array, size: Size, circle: Circle) -> bool:
    """Whether all that lies outside a rough circle, in a frame of this size, has one colour."""
    scale = np.divide(size_of(picture), size)
    center = np.multiply(circle.center, scale).tolist()
    diameters = (2 * ROUGH_RIM * scale * circle.radius).tolist()
    is_outside = np.ones(picture.shape[:2], np.uint8)
    cv2.ellipse(is_outside, (center, diameters, 0), (0,), cv2.FILLED)
    return bool(cv2.meanStdDev(picture, mask=is_outside)[1].max() < ROUNDING)


def folds_into_cube(picture: Array, faces: list[Face]) -> tuple[float, float]:
    """Whether edges that meet on the cube join, and whether the others are cut off.

    Edges that meet both on the cube and in the frame say nothing, as any picture joins there.
    """
    joined: list[float] = []
    cut: list[float] = []
    side = round(min((faces[0].cell[1] - faces[0].cell[0]) * picture.shape[1::-1]))
    edges = [edge for face in faces for edge in _edges(picture, face, side)]
    for (rows, on_cube, in_frame), (others, on_cube_too, in_frame_too) in combinations(edges, 2):
        # Two faces run round their common edge in opposite senses.
        meet_on_cube, meet_in_frame = on_cube == on_cube_too[::-1], in_frame == in_frame_too[::-1]
        if meet_on_cube != meet_in_frame:
            (joined if meet_on_cube else cut).append(joins(rows, others[:, ::-1]))
    return float(np.mean(joined)), -float(np.mean(cut)) if cut else _is_blank_around(picture, faces)


def _is_blank_around(picture: Array, faces: list[Face]) -> float:
    """Whether the cells that a cross leaves empty are much plainer than its faces."""
    is_face = np.zeros(picture.shape[:2], bool)
    for face in faces:
        (left, top), (right, bottom) = _cell(picture, face)
        is_face[top:bottom, left:right] = True
    green = picture[..., 1]
    evidence = np.log(_spread(green[is_face]) / _spread(green[~is_face])) - USUAL_BLANK
    return float(np.clip(evidence, -MOST_EVIDENCE, MOST_EVIDENCE))


def _spread(values: Array) -> float:
    return float(np.abs(values - np.median(values, axis=0)).mean()) + 2 * NOISE


def _cell(picture: Array, face: Face) -> Points:
    return list(np.rint(face.cell * picture.shape[1::-1]).astype(int).tolist())


def _edges(picture: Array, face: Face, side: int) -> list[tuple[Array, Points, Points]]:
    """The face with each edge on top in turn, and that edge's ends on the cube and in the frame."""
    (left, top), (right, bottom) = _cell(picture, face)
    square = cv2.resize(picture[top:bottom, left:right], (side, side), interpolation=cv2.INTER_AREA)
    in_frame = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
    corners = np.array([(-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1), (-1, -1, 1)])
    on_cube = np.rint(corners @ face.pose.T).tolist()
    return [
        (np.rot90(square, turn), on_cube[turn : turn + 2], in_frame[turn : turn + 2])
        for turn in range(4)
    ]
