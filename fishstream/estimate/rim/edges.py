"""The edges in a picture that could belong to a lens's rim."""

from dataclasses import dataclass

import cv2
import numpy as np

from fishstream.estimate.reduced import Box, strongest_channel
from fishstream.estimate.rim.ellipse import Floats

BLUR = 1.0
# Added before the square root, so that noise in the blacks is not blown up.
BLACK_OFFSET = 6.0
# Slopes are in levels per pixel, after the tone curve.
FAINTEST_SLOPE = 0.5
NOISE_SLOPE = 1.0
# An edge hides those behind it unless they have at least this share of its strength.
HIDING_SHARE = 0.8
# A scan ignores edges that run nearly along it.
LEAST_CROSSING = 0.35
BORDER = 2
# Where a fading picture ends: in levels, and as a share of its contrast with the surround.
FAINTEST_PICTURE = 6.0
FAINTEST_PICTURE_SHARE = 0.06


@dataclass(frozen=True)
class Edges:
    """Edge points as rows of (x, y), their unit normals, and how much each one counts."""

    points: Floats
    normals: Floats
    weights: Floats


def tone(picture: Floats) -> Floats:
    """Lift the shadows, where most rims are, keeping roughly the range of 0 to 255."""
    return np.asarray(np.sqrt(255 * (picture + BLACK_OFFSET)))


def gradients(toned: Floats) -> tuple[Floats, Floats, Floats]:
    """Slope across, slope down and steepness, from the channel that changes most."""
    smooth = cv2.GaussianBlur(toned, (0, 0), BLUR)
    across = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 1, 0, scale=1 / 8), np.float32)
    down = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 0, 1, scale=1 / 8), np.float32)
    energy = across * across + down * down
    strongest = strongest_channel(energy)
    is_blue = energy[..., 0] == strongest
    is_green = energy[..., 1] == strongest

    def pick(slopes: Floats) -> Floats:
        return np.where(is_blue, slopes[..., 0], np.where(is_green, slopes[..., 1], slopes[..., 2]))

    return pick(across), pick(down), np.sqrt(strongest)


def outer_edges(across: Floats, down: Floats, steepness: Floats, box: Box) -> Edges:
    """Edges met on the way in from a side of the box that nothing stronger came before.

    The surround is plain, so the rim is among them however dim it is and whatever faint
    reflections lie around it, while nearly all of the scene's own edges are not.
    """
    along_rows = _scan_rows(across, down, steepness)
    along_columns = _scan_rows(down.T, across.T, steepness.T)
    points = np.concatenate([along_rows.points, along_columns.points[:, ::-1]])
    normals = np.concatenate([along_rows.normals, along_columns.normals[:, ::-1]])
    weights = np.concatenate([along_rows.weights, along_columns.weights])
    return Edges(np.add(points, (box.left, box.top)), normals, weights)


def fading_edges(toned: Floats, box: Box) -> Edges:
    """The outline of all that differs from the box's corners.

    A rim that fades out slowly has no clear steepest point, but it does have an end.
    """
    smooth = np.asarray(cv2.GaussianBlur(toned, (0, 0), 2 * BLUR), np.float32)
    corners = smooth[[0, 0, -1, -1], [0, -1, 0, -1]]
    strays = strongest_channel(np.abs(smooth - np.median(corners, axis=0)))
    level = max(FAINTEST_PICTURE, FAINTEST_PICTURE_SHARE * float(np.percentile(strays, 80)))
    mask = cv2.GaussianBlur((strays > level) * np.float32(255), (0, 0), 2 * BLUR)
    down, across = np.gradient(mask)
    return outer_edges(across, down, np.hypot(across, down), box)


def _scan_rows(along: Floats, sideways: Floats, steepness: Floats) -> Edges:
    peaks = np.zeros(steepness.shape, bool)
    middle = steepness[:, 1:-1]
    peaks[:, 1:-1] = (middle > steepness[:, :-2]) & (middle >= steepness[:, 2:])
    peaks &= (steepness > FAINTEST_SLOPE) & (np.abs(along) > LEAST_CROSSING * steepness)
    peaks[:BORDER] = peaks[-BORDER:] = False
    peaks[:, :BORDER] = peaks[:, -BORDER:] = False

    passed = np.cumsum(np.where(peaks, np.maximum(steepness - NOISE_SLOPE, 0), 0), axis=1)
    from_left = np.maximum.accumulate(steepness, axis=1)
    from_right = np.maximum.accumulate(steepness[:, ::-1], axis=1)[:, ::-1]
    peaks &= steepness >= HIDING_SHARE * np.minimum(from_left, from_right)

    rows, columns = np.nonzero(peaks)
    before, slopes, after = (steepness[rows, columns + step] for step in (-1, 0, 1))
    points = np.stack([columns + peak_offset(before, slopes, after), rows], axis=1)
    normals = np.stack([along[rows, columns], sideways[rows, columns]], axis=1) / slopes[:, None]

    own = np.maximum(slopes - NOISE_SLOPE, 0)
    to_the_left = passed[rows, columns] - own
    to_the_right = passed[rows, -1] - passed[rows, columns]
    exposure = slopes / (slopes + np.minimum(to_the_left, to_the_right))
    # Strong edges count for more, but a bright arc must not outvote a whole dim rim.
    return Edges(points, normals, np.sqrt(slopes) * exposure)


def peak_offset(before: Floats, peak: Floats, after: Floats) -> Floats:
    """Where the parabola through three neighbouring samples peaks, relative to the middle one."""
    bend = np.maximum(2 * peak - before - after, 1e-9)
    return np.asarray(np.clip((after - before) / (2 * bend), -0.5, 0.5))
