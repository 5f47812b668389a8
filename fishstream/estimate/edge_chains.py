"""Traces the long, smooth edges inside an image circle to sub-pixel accuracy."""

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.circle_refinement import peak_offset
from fishstream.estimate.ellipse import Circle, Floats, mean_radius

WORKING_RADIUS = 700.0
BLUR = 1.2
# Canny's thresholds, in levels per pixel once the picture's brightest parts are scaled to 255.
FAINT_SLOPE = 1.2
CLEAR_SLOPE = 3.0
MOST_GAIN = 4.0
SLOPE_UNIT = 64
# The rim is a perfect straight edge to a 180 degree lens, so it must stay out of the evidence.
USABLE_REACH = 0.94
SHORTEST_CHAIN = 24
SHORTEST_PIECE = 12
# Pieces are joined across this many pixels if they turn (degrees) and sidestep (pixels) less.
WIDEST_GAP = 48.0
JOIN_TURN = 10.0
JOIN_OFFSET = 1.2
BAND_ENDS = 256  # ends that are compared with their neighbours at once
# A corner is a turn of this many degrees between the pixels this far before and after it.
CORNER_TURN = 14.0
CORNER_SPAN = 3
# A chain this long, as a share of the frame, that stays within so many pixels of a row or column.
LEVEL_SHARE = 0.1
LEVEL_TOLERANCE = 0.5


def working_scale(circle: Circle) -> float:
    """The factor by which a picture is shrunk before its edges are traced."""
    return min(1.0, WORKING_RADIUS / mean_radius(circle))


def trace_chains(picture: NDArray[np.uint8], circle: Circle) -> list[Floats]:
    """Edges without corners, each as rows of (x, y) in radii from the circle's centre."""
    frame_side = min(picture.shape[:2])
    picture, circle = _cropped(picture, circle)
    scale = working_scale(circle)
    size = np.maximum(1, np.round(np.multiply(picture.shape[1::-1], scale))).astype(int)
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
    grey = cv2.resize(grey, (int(size[0]), int(size[1])), interpolation=cv2.INTER_AREA)
    scales = size / picture.shape[1::-1]
    center = np.add(circle.center, 0.5) * scales - 0.5
    radius = circle.radius * scales

    gain = min(MOST_GAIN, 255 / max(1.0, float(np.percentile(grey[::4, ::4], 99))))
    smooth = cv2.GaussianBlur(grey.astype(np.float32) * gain, (0, 0), BLUR)
    across = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 1, 0, scale=1 / 8), np.float32)
    down = np.asarray(cv2.Sobel(smooth, cv2.CV_32F, 0, 1, scale=1 / 8), np.float32)
    steepness = np.asarray(cv2.magnitude(across, down), np.float32)
    edges = cv2.Canny(
        (across * SLOPE_UNIT).astype(np.int16),
        (down * SLOPE_UNIT).astype(np.int16),
        FAINT_SLOPE * SLOPE_UNIT,
        CLEAR_SLOPE * SLOPE_UNIT,
        L2gradient=True,
    )
    x = (np.arange(size[0]) - center[0]) / radius[0]
    y = (np.arange(size[1]) - center[1]) / radius[1]
    usable = (edges > 0) & (x**2 < USABLE_REACH**2 - y[:, None] ** 2)
    usable[[0, -1]] = False
    usable[:, [0, -1]] = False

    pixels, follows = _walk(usable.astype(np.uint8))
    columns, rows = pixels.T
    slopes = np.stack([across[rows, columns], down[rows, columns]], axis=1)
    normals = slopes / steepness[rows, columns, None]
    points = _on_the_crest(pixels, normals, steepness)
    pieces = [points[run] for run in _runs(_is_smooth(normals, follows))]
    pieces = [piece for piece in pieces if not _is_frame_line(piece, frame_side * scale)]
    chains = [chain for chain in pieces + _joined(pieces) if len(chain) >= SHORTEST_CHAIN]
    return [(chain - center) / radius for chain in chains]


def _cropped(picture: NDArray[np.uint8], circle: Circle) -> tuple[NDArray[np.uint8], Circle]:
    """The part of the picture around the circle, which is never empty, and the circle in it."""
    last = np.subtract(picture.shape[1::-1], 1)
    left, top = np.clip(np.subtract(circle.center, circle.radius), 0, last).astype(int)
    right, bottom = np.clip(np.add(circle.center, circle.radius), 0, last).astype(int)
    center = circle.center[0] - left, circle.center[1] - top
    return picture[top : bottom + 1, left : right + 1], Circle(center, circle.radius)


def _joined(pieces: list[Floats]) -> list[Floats]:
    """Longer chains from pieces that continue each other across a crossing or a small gap."""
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
    """For each end of a piece, the end that faces it in line, if they are each other's nearest."""
    if not pieces:
        return {}
    tips = np.concatenate([piece[[0, -1]] for piece in pieces])
    behind = np.concatenate([piece[[SHORTEST_PIECE - 1, -SHORTEST_PIECE]] for piece in pieces])
    headings = tips - behind
    headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-9)
    here, there = _facing_pairs(tips, headings)
    gaps = tips[there] - tips[here]
    course = (headings[here] - headings[there]) / 2
    in_line = np.linalg.norm(course, axis=1) > np.cos(np.radians(JOIN_TURN / 2))
    in_line &= (gaps * course).sum(axis=1) > 0
    in_line &= np.abs(gaps[:, 0] * course[:, 1] - gaps[:, 1] * course[:, 0]) < JOIN_OFFSET
    # The farthest come first, so the nearest is the one that stays.
    order = np.flatnonzero(in_line)[np.argsort(-np.linalg.norm(gaps[in_line], axis=1))]
    nearest = dict(zip(here[order].tolist(), there[order].tolist(), strict=True))
    return {end: other for end, other in nearest.items() if nearest.get(other) == end}


def _facing_pairs(tips: Floats, headings: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The indexes of all ends that are near each other and point roughly opposite ways."""
    order = np.argsort(tips[:, 1])
    places, ways = tips[order].astype(np.float32), headings[order].astype(np.float32)
    pairs = []
    for first in range(0, len(order), BAND_ENDS):
        band = slice(first, first + BAND_ENDS)
        rows = np.add(places[band][[0, -1], 1], (-WIDEST_GAP, WIDEST_GAP))
        low, high = np.searchsorted(places[:, 1], rows)
        is_facing = ways[band] @ ways[low:high].T < -np.cos(np.radians(JOIN_TURN + 1))
        is_facing &= np.abs(places[band, :1] - places[low:high, 0]) < WIDEST_GAP
        pairs.append(np.add(np.argwhere(is_facing), (first, low)))
    here, there = order[np.concatenate(pairs)].T
    is_near = np.linalg.norm(tips[there] - tips[here], axis=1) < WIDEST_GAP
    return here[is_near], there[is_near]


def _walk(edges: NDArray[np.uint8]) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
    """Edge pixels in order, each once, and whether each is the neighbour of the one before."""
    contours, _ = cv2.findContours(edges, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    long = [contour for contour in contours if len(contour) >= SHORTEST_PIECE]
    pixels = np.concatenate([np.empty((0, 1, 2), np.int32), *long]).reshape(-1, 2)
    # A contour goes along a thin line and comes back, so only first visits are kept.
    places, visits = (
        pixels[:, 1] * edges.shape[1] + pixels[:, 0],
        np.arange(len(pixels), dtype="i4"),
    )
    firsts = np.full(edges.size, len(pixels), np.int32)
    np.minimum.at(firsts, places, visits)
    pixels = pixels[firsts[places] == visits]
    return pixels, np.abs(np.diff(pixels, axis=0, prepend=pixels[:1])).max(axis=1) == 1


def _runs(flags: NDArray[np.bool_]) -> list[slice]:
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(*run) for run in changes[np.diff(changes)[:, 0] >= SHORTEST_PIECE]]


def _is_smooth(normals: Floats, follows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each pixel lies between others of its own edge that face much the same way."""
    span = 2 * CORNER_SPAN
    walks = np.cumsum(~follows)
    cosines = (normals[:-span] * normals[span:]).sum(axis=1)
    is_smooth = (walks[:-span] == walks[span:]) & (cosines > np.cos(np.radians(CORNER_TURN)))
    return np.pad(is_smooth, CORNER_SPAN)


def _on_the_crest(pixels: NDArray[np.int32], normals: Floats, steepness: Floats) -> Floats:
    is_upright = np.abs(normals[:, 0]) > np.abs(normals[:, 1])
    steps = np.stack([is_upright, ~is_upright], axis=1).astype(int)
    before, peak, after = (steepness[tuple((pixels + side * steps).T[::-1])] for side in (-1, 0, 1))
    return np.asarray(pixels + peak_offset(before, peak, after)[:, None] * steps)


def _is_frame_line(points: Floats, frame_side: float) -> bool:
    """The border of padding or of a caption is exactly level, as no edge seen by a lens is."""
    if len(points) < LEVEL_SHARE * frame_side:
        return False
    extent = np.ptp(points, axis=0)
    return bool(extent.min() < LEVEL_TOLERANCE and extent.max() > LEVEL_SHARE * frame_side)
