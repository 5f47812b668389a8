"""Detects a chessboard in a series of pictures, and chooses the views to calibrate from."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.estimate.pictures import size_of
from fishstream.geometry.space import Array, Size

Item = TypeVar("Item")

MIN_VIEWS = 4
MAX_VIEWS = 50  # more add time and no accuracy
# Two views are duplicates if their corners are closer than this fraction of the frame's diagonal.
DUPLICATE_DISTANCE = 0.01
MAX_MISSES_PER_FIND = 0.25  # with more misses, the size of the board is checked
PICTURES_TO_COUNT = 6
MARGIN_SQUARES = 2
MORE_VIEWS_ADVICE = (
    "take ten or more, with the board close, at different tilts, and all around the rim"
)

SEARCH_SIZE = 1280  # the detectors are slower and less sure on larger pictures
MAX_SEARCH_SIZE = 2560
# Half the refinement window, as a fraction of the distance to the board's nearest other edge.
WINDOW_FRACTION = 0.25
MIN_WINDOW = 2
MAX_WINDOW = 40
REFINE_CRITERIA = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
MIN_BOARD = (3, 3)
UNEVEN_LIGHT = cv2.CALIB_CB_ADAPTIVE_THRESH


class DroppedView(NamedTuple):
    """A picture that is not used, and the reason why."""

    name: str
    reason: str


@dataclass(frozen=True, eq=False)
class BoardView:
    """The corners that were detected in one picture, and the part of the picture around them."""

    name: str
    size: Size  # of the whole picture
    corners: Array
    patch: Array  # only the part with the board, to save memory
    origin: Array

    @classmethod
    def cut(cls, name: str, picture: Array, corners: Array) -> "BoardView":
        margin = MARGIN_SQUARES * np.abs(np.diff(corners, axis=0)).max()
        left, top = np.maximum(corners.min(axis=(0, 1)) - margin, 0).astype(int)
        right, bottom = (corners.max(axis=(0, 1)) + margin).astype(int)
        patch = picture[top:bottom, left:right].copy()
        return cls(name, size_of(picture), corners, patch, np.array([left, top]))

    def corners_near(self, expected: Array) -> Array:
        """Refine the corners again, starting from these positions in the whole picture."""
        return np.asarray(_refine_corners(self.patch, expected - self.origin) + self.origin)


@dataclass
class BoardCollector:
    """Takes pictures one at a time, and keeps the views of the board that they show."""

    board: Size
    dropped: list[DroppedView] = field(default_factory=list)
    _views: list[BoardView] = field(default_factory=list)
    _missed: list[Array] = field(default_factory=list)
    _brightest: dict[Size, Array] = field(default_factory=dict)

    def add(self, name: str, picture: Array, thorough: bool = True) -> None:
        """Search an 8-bit grey picture. A video has frames to spare, so need not be `thorough`."""
        corners = _find_corners(picture, self.board, thorough)
        if corners is None:
            self.dropped.append(DroppedView(name, "the whole board was not found"))
            self._missed.append(_shrink_for_search(picture))
            return
        view = BoardView.cut(name, picture, corners)
        self._views.append(view)
        self._brightest[view.size] = np.maximum(self._brightest.get(view.size, 0), picture)

    def backdrop(self, size: Size) -> Array:
        """Return each pixel's maximum over the pictures, which shows the image circle best."""
        return self._brightest[size]

    def choose(self) -> list[BoardView]:
        """Return the views to calibrate from, and add the others to `dropped`."""
        self._check_board()
        size = Counter(view.size for view in self._views).most_common(1)[0][0]
        views = [view for view in self._views if view.size == size]
        for view in self._views:
            if view.size != size:
                sizes = "it is {}x{}, and most are {}x{}".format(*view.size, *size)
                self.dropped.append(DroppedView(view.name, sizes))
        if len(views) < MIN_VIEWS:
            raise FishstreamError(f"only {len(views)} views have one size; {MORE_VIEWS_ADVICE}")
        distinct = self._most_different(views)
        if len(distinct) < MIN_VIEWS:
            raise FishstreamError(
                f"the {len(views)} views are too similar, with the board in only {len(distinct)}"
                f" place(s); {MORE_VIEWS_ADVICE}"
            )
        return distinct

    def _check_board(self) -> None:
        """Raise an error with advice if the board has the wrong size or was seldom found."""
        found, asked = len(self._views), "{}x{}".format(*self.board)
        summary = f"the {asked} board was found in {found} of {found + len(self._missed)} pictures"
        if len(self._missed) > MAX_MISSES_PER_FIND * found and (seen := self._other_board()):
            raise FishstreamError(
                f"{summary}; they seem to show {seen[0]}x{seen[1]} inner corners, where four"
                f" squares meet, so try --board {seen[0]}x{seen[1]}"
            )
        if found == 0:
            raise FishstreamError(
                f"{summary}; --board counts inner corners, where four squares meet, and the whole"
                " board must be in view with a light border"
            )
        if found < MIN_VIEWS:
            raise FishstreamError(f"{summary}, which is too few; {MORE_VIEWS_ADVICE}")

    def _other_board(self) -> Size | None:
        """Return the board size that most pictures show, if it contradicts the given size.

        A smaller size is ignored if it may be a part of the given board. Pictures with a detection
        count too, since a detector that is asked for too few corners may find them.
        """
        found = [_shrink_for_search(view.patch) for view in _few_evenly_spaced(self._views)]
        sizes = Counter(filter(None, map(_count_corners, found + _few_evenly_spaced(self._missed))))
        asked = max(self.board), min(self.board)
        seen = max(sizes, key=lambda size: (sizes[size], size == asked, size), default=asked)
        is_part = seen[0] <= asked[0] and seen[1] <= asked[1]
        return None if seen == asked or (is_part and self._views) else seen

    def _most_different(self, views: list[BoardView]) -> list[BoardView]:
        """Choose distinct views by farthest point sampling."""
        corners = np.array([view.corners for view in views])
        min_distances = np.full(len(views), np.inf)
        nearest = np.zeros(len(views), int)
        least = DUPLICATE_DISTANCE * np.hypot(*views[0].size)
        taken: set[int] = set()
        while len(taken) < MAX_VIEWS and min_distances.max() > least:
            index = int(min_distances.argmax())
            taken.add(index)
            distances = _distances(corners, corners[index])
            nearest[distances < min_distances] = index
            min_distances = np.minimum(min_distances, distances)
        for index, view in enumerate(views):
            if index not in taken:
                duplicate = views[nearest[index]].name
                self.dropped.append(DroppedView(view.name, f"it adds little to {duplicate}"))
        return [views[index] for index in sorted(taken)]


def _few_evenly_spaced(items: list[Item]) -> list[Item]:
    return items[:: len(items) // PICTURES_TO_COUNT + 1]


def _distances(boards: Array, board: Array) -> Array:
    """Return the mean pixels between corners. A detector may start at any corner of a board."""
    orders = board, board[::-1], board[:, ::-1], board[::-1, ::-1]
    distances = [np.linalg.norm(boards - order, axis=-1).mean(axis=(1, 2)) for order in orders]
    return np.asarray(np.min(distances, axis=0))


def _find_corners(picture: Array, board: Size, thorough: bool = True) -> Array | None:
    """Return the corners, shaped (rows, columns, 2), or None unless the whole board is seen."""
    for searched, corners in _attempts(picture, board, thorough):
        if corners is not None:
            scale = np.divide(picture.shape, searched.shape)[::-1]
            return _refine_corners(picture, (corners + 0.5) * scale - 0.5)
    return None


def _attempts(picture: Array, board: Size, thorough: bool) -> Iterator[tuple[Array, Array | None]]:
    """Yield each picture that is searched and the corners found in it, quickest detector first."""
    small = _shrink_for_search(picture)
    yield small, _by_squares(small, board, 0)
    yield small, _by_squares(small, board, UNEVEN_LIGHT | cv2.CALIB_CB_FAST_CHECK)
    if thorough:
        yield small, _by_saddles(small, board)
        large = _resized(picture, min(max(*picture.shape, SEARCH_SIZE), MAX_SEARCH_SIZE))
        yield large, _by_squares(large, board, UNEVEN_LIGHT)


def _count_corners(picture: Array) -> Size | None:
    """Return the size of any board, longer side first. A curved board may come out too small."""
    grid = _whole_grid(_shrink_for_search(picture), MIN_BOARD)
    return None if grid is None else (max(grid.shape[:2]), min(grid.shape[:2]))


def _shrink_for_search(picture: Array) -> Array:
    return _resized(picture, min(max(picture.shape), SEARCH_SIZE))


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
    """Detect a board of at least this size. Without the flag, a part of it would be returned."""
    is_found, corners, meta = cv2.findChessboardCornersSBWithMeta(
        picture, least, cv2.CALIB_CB_LARGER
    )
    return corners.reshape(*meta.shape, 2) if is_found else None


def _refine_corners(picture: Array, corners: Array) -> Array:
    """Run cornerSubPix with a window for each corner, since squares shrink towards the rim."""
    down, across = np.gradient(corners, axis=(0, 1))
    area = np.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0])
    longer_side = np.maximum(np.linalg.norm(across, axis=-1), np.linalg.norm(down, axis=-1))
    clearance = area / np.maximum(longer_side, 1)
    windows = np.clip(np.round(WINDOW_FRACTION * clearance), MIN_WINDOW, MAX_WINDOW)
    last = np.subtract(picture.shape[::-1], 1)
    refined = np.clip(corners, 0, last).astype(np.float32)
    for window in np.unique(windows):
        chosen = windows == window
        half = int(window), int(window)
        points = cv2.cornerSubPix(picture, refined[chosen], half, (-1, -1), REFINE_CRITERIA)
        refined[chosen] = points.reshape(-1, 2)
    return refined.astype(np.float64)
