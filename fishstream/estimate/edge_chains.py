"""Traces long, smooth edges inside an image circle: Canny, then sub-pixel edge linking."""

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.circle_refinement import parabolic_peak_offset
from fishstream.estimate.ellipse import Circle, Floats, mean_radius

WORKING_RADIUS = 700.0
BLUR_SIGMA = 1.2
# Canny's thresholds, in levels per pixel once the picture's brightest parts are scaled to 255.
CANNY_LOW = 1.2
CANNY_HIGH = 3.0
MAX_GAIN = 4.0
GRADIENT_SCALE = 64
# To a 180 degree lens the rim looks like a perfectly straight edge, so it must be left out.
USABLE_RADIUS = 0.94
MIN_CHAIN_LENGTH = 24
MIN_PIECE_LENGTH = 12
# Pieces are linked across a gap of this many pixels, if their directions (in degrees) and their
# sideways offset (in pixels) are within these limits.
MAX_GAP = 48.0
MAX_JOIN_ANGLE = 10.0
MAX_JOIN_OFFSET = 1.2
ENDS_PER_BATCH = 256  # ends that are compared with their neighbours at once
# A corner is a turn of this many degrees between the pixels this far before and after it.
CORNER_ANGLE = 14.0
CORNER_SPAN = 3
# A chain is a frame line if it spans this fraction of the frame, and stays within so many pixels of
# one row or column.
FRAME_LINE_FRACTION = 0.1
FRAME_LINE_TOLERANCE = 0.5


def working_scale(circle: Circle) -> float:
    """Return the factor by which a picture is scaled before its edges are traced."""
    return min(1.0, WORKING_RADIUS / mean_radius(circle))


def trace_edge_chains(picture: NDArray[np.uint8], circle: Circle) -> list[Floats]:
    """Return the edges without corners, each as rows of (x, y) in radii from the centre."""
    frame_side = min(picture.shape[:2])
    picture, circle = _cropped(picture, circle)
    scale = working_scale(circle)
    size = np.maximum(1, np.round(np.multiply(picture.shape[1::-1], scale))).astype(int)
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
    grey = cv2.resize(grey, (int(size[0]), int(size[1])), interpolation=cv2.INTER_AREA)
    scales = size / picture.shape[1::-1]
    center = np.add(circle.center, 0.5) * scales - 0.5
    radius = circle.radius * scales

    gain = min(MAX_GAIN, 255 / max(1.0, float(np.percentile(grey[::4, ::4], 99))))
    smooth = cv2.GaussianBlur(grey.astype(np.float32) * gain, (0, 0), BLUR_SIGMA)
    gradient_x = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 1, 0, scale=1 / 8), np.float32)
    gradient_y = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 0, 1, scale=1 / 8), np.float32)
    magnitude = np.asarray(cv2.magnitude(gradient_x, gradient_y), np.float32)
    edges = cv2.Canny(
        (gradient_x * GRADIENT_SCALE).astype(np.int16),
        (gradient_y * GRADIENT_SCALE).astype(np.int16),
        CANNY_LOW * GRADIENT_SCALE,
        CANNY_HIGH * GRADIENT_SCALE,
        L2gradient=True,
    )
    x = (np.arange(size[0]) - center[0]) / radius[0]
    y = (np.arange(size[1]) - center[1]) / radius[1]
    usable = (edges > 0) & (x**2 < USABLE_RADIUS**2 - y[:, None] ** 2)
    usable[[0, -1]] = False
    usable[:, [0, -1]] = False

    pixels, follows = _ordered_pixels(usable.astype(np.uint8))
    columns, rows = pixels.T
    gradients = np.stack([gradient_x[rows, columns], gradient_y[rows, columns]], axis=1)
    normals = gradients / magnitude[rows, columns, None]
    points = _subpixel_positions(pixels, normals, magnitude)
    pieces = [points[run] for run in _runs(_is_smooth(normals, follows))]
    pieces = [piece for piece in pieces if not _is_frame_line(piece, frame_side * scale)]
    chains = [chain for chain in pieces + _link_pieces(pieces) if len(chain) >= MIN_CHAIN_LENGTH]
    return [(chain - center) / radius for chain in chains]


def _cropped(picture: NDArray[np.uint8], circle: Circle) -> tuple[NDArray[np.uint8], Circle]:
    """Crop the picture to the circle, keeping at least one pixel, and move the circle with it."""
    last = np.subtract(picture.shape[1::-1], 1)
    left, top = np.clip(np.subtract(circle.center, circle.radius), 0, last).astype(int)
    right, bottom = np.clip(np.add(circle.center, circle.radius), 0, last).astype(int)
    center = circle.center[0] - left, circle.center[1] - top
    return picture[top : bottom + 1, left : right + 1], Circle(center, circle.radius)


def _link_pieces(pieces: list[Floats]) -> list[Floats]:
    """Return longer chains of pieces that continue each other across a crossing or a gap."""
    following = _continuations(pieces)
    joined = []
    for first in following:
        # Ends 2n and 2n + 1 are the head and tail of piece n. Start where nothing leads in.
        if first ^ 1 in following:
            continue
        entries = [first ^ 1]
        while entries[-1] ^ 1 in following:
            entries.append(following[entries[-1] ^ 1])
        # Each chain is met from both of its ends.
        if entries[0] < entries[-1]:
            parts = [pieces[end // 2][:: -1 if end % 2 else 1] for end in entries]
            joined.append(np.concatenate(parts))
    return joined


def _continuations(pieces: list[Floats]) -> dict[int, int]:
    """Map each end of a piece to the collinear end that faces it, if they are mutually nearest."""
    if not pieces:
        return {}
    endpoints = np.concatenate([piece[[0, -1]] for piece in pieces])
    behind = np.concatenate([piece[[MIN_PIECE_LENGTH - 1, -MIN_PIECE_LENGTH]] for piece in pieces])
    headings = endpoints - behind
    headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-9)
    here, there = _facing_pairs(endpoints, headings)
    gaps = endpoints[there] - endpoints[here]
    course = (headings[here] - headings[there]) / 2
    in_line = np.linalg.norm(course, axis=1) > np.cos(np.radians(MAX_JOIN_ANGLE / 2))
    in_line &= (gaps * course).sum(axis=1) > 0
    in_line &= np.abs(gaps[:, 0] * course[:, 1] - gaps[:, 1] * course[:, 0]) < MAX_JOIN_OFFSET
    # The farthest come first, so the nearest is the one that stays.
    order = np.flatnonzero(in_line)[np.argsort(-np.linalg.norm(gaps[in_line], axis=1))]
    nearest = dict(zip(here[order].tolist(), there[order].tolist(), strict=True))
    return {end: other for end, other in nearest.items() if nearest.get(other) == end}


def _facing_pairs(endpoints: Floats, headings: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the indices of all pairs of ends that are close and point in opposite directions."""
    order = np.argsort(endpoints[:, 1])
    positions, directions = endpoints[order].astype(np.float32), headings[order].astype(np.float32)
    pairs = []
    for first in range(0, len(order), ENDS_PER_BATCH):
        band = slice(first, first + ENDS_PER_BATCH)
        rows = np.add(positions[band][[0, -1], 1], (-MAX_GAP, MAX_GAP))
        low, high = np.searchsorted(positions[:, 1], rows)
        cosines = directions[band] @ directions[low:high].T
        is_facing = cosines < -np.cos(np.radians(MAX_JOIN_ANGLE + 1))
        is_facing &= np.abs(positions[band, :1] - positions[low:high, 0]) < MAX_GAP
        pairs.append(np.add(np.argwhere(is_facing), (first, low)))
    here, there = order[np.concatenate(pairs)].T
    is_near = np.linalg.norm(endpoints[there] - endpoints[here], axis=1) < MAX_GAP
    return here[is_near], there[is_near]


def _ordered_pixels(edges: NDArray[np.uint8]) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
    """Return each edge pixel once in contour order, and whether it touches the one before."""
    contours, _ = cv2.findContours(edges, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    long = [contour for contour in contours if len(contour) >= MIN_PIECE_LENGTH]
    pixels = np.concatenate([np.empty((0, 1, 2), np.int32), *long]).reshape(-1, 2)
    # A contour goes along a thin line and comes back, so only first visits are kept.
    positions = pixels[:, 1] * edges.shape[1] + pixels[:, 0]
    visits = np.arange(len(pixels), dtype=np.int32)
    firsts = np.full(edges.size, len(pixels), np.int32)
    np.minimum.at(firsts, positions, visits)
    pixels = pixels[firsts[positions] == visits]
    return pixels, np.abs(np.diff(pixels, axis=0, prepend=pixels[:1])).max(axis=1) == 1


def _runs(flags: NDArray[np.bool_]) -> list[slice]:
    """Return the runs of true flags that are long enough to be a piece."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(*run) for run in changes[np.diff(changes)[:, 0] >= MIN_PIECE_LENGTH]]


def _is_smooth(normals: Floats, follows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return whether each pixel lies between pixels of its edge that have similar normals."""
    span = 2 * CORNER_SPAN
    walks = np.cumsum(~follows)
    cosines = (normals[:-span] * normals[span:]).sum(axis=1)
    is_smooth = (walks[:-span] == walks[span:]) & (cosines > np.cos(np.radians(CORNER_ANGLE)))
    return np.pad(is_smooth, CORNER_SPAN)


def _subpixel_positions(pixels: NDArray[np.int32], normals: Floats, magnitude: Floats) -> Floats:
    """Move each pixel to the peak of a parabola through the gradient magnitude across the edge."""
    is_vertical = np.abs(normals[:, 0]) > np.abs(normals[:, 1])
    steps = np.stack([is_vertical, ~is_vertical], axis=1).astype(int)
    before, peak, after = (magnitude[tuple((pixels + side * steps).T[::-1])] for side in (-1, 0, 1))
    return np.asarray(pixels + parabolic_peak_offset(before, peak, after)[:, None] * steps)


def _is_frame_line(points: Floats, frame_side: float) -> bool:
    """Return whether a chain is exactly horizontal or vertical.

    The border of padding or of a caption is, but an edge that is seen through a lens is not.
    """
    if len(points) < FRAME_LINE_FRACTION * frame_side:
        return False
    extent = np.ptp(points, axis=0)
    is_long = extent.max() > FRAME_LINE_FRACTION * frame_side
    return bool(is_long and extent.min() < FRAME_LINE_TOLERANCE)
