"""The inner corners of a chessboard in one grey picture."""

from collections.abc import Iterator

import cv2
import numpy as np

from fishstream.geometry.space import Array, Size

SEARCH_SIDE = 1280  # the detectors are slower and less sure on larger pictures
LARGEST_SEARCH_SIDE = 2560
# Half the refinement window, as a share of the way to the nearest other edge of the board.
WINDOW_SHARE = 0.25
SMALLEST_WINDOW = 2
LARGEST_WINDOW = 40
REFINE_UNTIL = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
SMALLEST_BOARD = (3, 3)
UNEVEN_LIGHT = cv2.CALIB_CB_ADAPTIVE_THRESH


def find_corners(picture: Array, board: Size, thorough: bool = True) -> Array | None:
    """Pixels, shaped (rows, columns, 2), or None unless the whole board is seen."""
    for searched, corners in _attempts(picture, board, thorough):
        if corners is not None:
            scale = np.divide(picture.shape, searched.shape)[::-1]
            return refine_corners(picture, (corners + 0.5) * scale - 0.5)
    return None


def _attempts(picture: Array, board: Size, thorough: bool) -> Iterator[tuple[Array, Array | None]]:
    """Each picture that is searched, and what is found in it. The quickest ways come first."""
    small = for_search(picture)
    yield small, _by_squares(small, board, 0)
    yield small, _by_squares(small, board, UNEVEN_LIGHT | cv2.CALIB_CB_FAST_CHECK)
    if thorough:
        yield small, _by_saddles(small, board)
        large = _resized(picture, min(max(*picture.shape, SEARCH_SIDE), LARGEST_SEARCH_SIDE))
        yield large, _by_squares(large, board, UNEVEN_LIGHT)


def count_corners(picture: Array) -> Size | None:
    """The size of whatever board is there, the longer side first. Curved boards may be short."""
    grid = _whole_grid(for_search(picture), SMALLEST_BOARD)
    return None if grid is None else (max(grid.shape[:2]), min(grid.shape[:2]))


def for_search(picture: Array) -> Array:
    return _resized(picture, min(max(picture.shape), SEARCH_SIDE))


def _resized(picture: Array, side: int) -> Array:
    scale = side / max(picture.shape)
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    return cv2.resize(picture, None, fx=scale, fy=scale, interpolation=method)


def _by_squares(picture: Array, board: Size, flags: int) -> Array | None:
    is_found, corners = cv2.findChessboardCorners(picture, board, flags=flags)
    return corners.reshape(board[1], board[0], 2) if is_found else None


def _by_saddles(picture: Array, board: Size) -> Array | None:
    grid = _whole_grid(picture, board)
    if grid is None or sorted(grid.shape[:2]) != sorted(board):
        return None
    return grid if grid.shape[1] == board[0] else grid.swapaxes(0, 1)


def _whole_grid(picture: Array, least: Size) -> Array | None:
    """This detector would settle for part of a board, so it is told to look for more."""
    is_found, corners, meta = cv2.findChessboardCornersSBWithMeta(
        picture, least, cv2.CALIB_CB_LARGER
    )
    return corners.reshape(*meta.shape, 2) if is_found else None


def refine_corners(picture: Array, corners: Array) -> Array:
    """Each corner has its own window: squares at the rim are a fraction of those in the middle."""
    down, across = np.gradient(corners, axis=(0, 1))
    area = np.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0])
    longer_side = np.maximum(np.linalg.norm(across, axis=-1), np.linalg.norm(down, axis=-1))
    clearance = area / np.maximum(longer_side, 1)
    windows = np.clip(np.round(WINDOW_SHARE * clearance), SMALLEST_WINDOW, LARGEST_WINDOW)
    last = np.subtract(picture.shape[::-1], 1)
    refined = np.clip(corners, 0, last).astype(np.float32)
    for window in np.unique(windows):
        chosen = windows == window
        half = int(window), int(window)
        points = cv2.cornerSubPix(picture, refined[chosen], half, (-1, -1), REFINE_UNTIL)
        refined[chosen] = points.reshape(-1, 2)
    return refined.astype(np.float64)
