"""The views of a board that a run of pictures holds, and why the other pictures are of no use."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array, Size

Item = TypeVar("Item")

FEWEST_VIEWS = 4
MOST_VIEWS = 50  # more add time and no accuracy
# Boards whose corners are closer than this share of the frame's diagonal show the same thing.
SAME_PLACE = 0.01
USUAL_MISSES = 0.25  # for each find; with more, the size of the board is checked
PICTURES_TO_COUNT = 6
MARGIN_SQUARES = 2
MORE_VIEWS = "take ten or more, with the board close, tilted different ways, and all round the rim"

SEARCH_SIDE = 1280  # the detectors are slower and less sure on larger pictures
LARGEST_SEARCH_SIDE = 2560
# Half the refinement window, as a share of the way to the nearest other edge of the board.
WINDOW_SHARE = 0.25
SMALLEST_WINDOW = 2
LARGEST_WINDOW = 40
REFINE_UNTIL = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
SMALLEST_BOARD = (3, 3)
UNEVEN_LIGHT = cv2.CALIB_CB_ADAPTIVE_THRESH


class DroppedView(NamedTuple):
    name: str
    reason: str


@dataclass(frozen=True, eq=False)
class BoardView:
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
        return cls(name, _size_of(picture), corners, patch, np.array([left, top]))

    def corners_near(self, expected: Array) -> Array:
        return np.asarray(refine_corners(self.patch, expected - self.origin) + self.origin)


def _size_of(picture: Array) -> Size:
    return picture.shape[1], picture.shape[0]


@dataclass
class BoardCollector:
    """Takes pictures one at a time."""

    board: Size
    dropped: list[DroppedView] = field(default_factory=list)
    _views: list[BoardView] = field(default_factory=list)
    _missed: list[Array] = field(default_factory=list)
    _brightest: dict[Size, Array] = field(default_factory=dict)

    def add(self, name: str, picture: Array, thorough: bool = True) -> None:
        """`picture` is 8-bit grey. A video has frames to spare, so it need not be `thorough`."""
        corners = find_corners(picture, self.board, thorough)
        if corners is None:
            self.dropped.append(DroppedView(name, "the whole board was not found"))
            self._missed.append(for_search(picture))
            return
        view = BoardView.cut(name, picture, corners)
        self._views.append(view)
        self._brightest[view.size] = np.maximum(self._brightest.get(view.size, 0), picture)

    def backdrop(self, size: Size) -> Array:
        """The brightest value of each pixel, which shows the image circle at its clearest."""
        return self._brightest[size]

    def choose(self) -> list[BoardView]:
        """The views to calibrate from. The rest join `dropped`."""
        self._check_board()
        size = Counter(view.size for view in self._views).most_common(1)[0][0]
        views = [view for view in self._views if view.size == size]
        for view in self._views:
            if view.size != size:
                sizes = "it is {}x{}, and most are {}x{}".format(*view.size, *size)
                self.dropped.append(DroppedView(view.name, sizes))
        if len(views) < FEWEST_VIEWS:
            raise FishstreamError(f"only {len(views)} views have one size; {MORE_VIEWS}")
        distinct = self._most_different(views)
        if len(distinct) < FEWEST_VIEWS:
            raise FishstreamError(
                f"the {len(views)} views are too similar, with the board in only {len(distinct)}"
                f" place(s); {MORE_VIEWS}"
            )
        return distinct

    def _check_board(self) -> None:
        found, asked = len(self._views), "{}x{}".format(*self.board)
        summary = f"the {asked} board was found in {found} of {found + len(self._missed)} pictures"
        if len(self._missed) > USUAL_MISSES * found and (seen := self._other_board()):
            raise FishstreamError(
                f"{summary}; they seem to show {seen[0]}x{seen[1]} inner corners, where four"
                f" squares meet, so try --board {seen[0]}x{seen[1]}"
            )
        if found == 0:
            raise FishstreamError(
                f"{summary}; --board counts inner corners, where four squares meet, and the whole"
                " board must be in view with a light border"
            )
        if found < FEWEST_VIEWS:
            raise FishstreamError(f"{summary}, which is too few; {MORE_VIEWS}")

    def _other_board(self) -> Size | None:
        """The size that the pictures agree on, unless it may be a part of the right board.

        Those with a find count too: asked for too few corners, a detector may oblige.
        """
        found = [for_search(view.patch) for view in _spread(self._views)]
        sizes = Counter(filter(None, map(count_corners, found + _spread(self._missed))))
        asked = max(self.board), min(self.board)
        seen = max(sizes, key=lambda size: (sizes[size], size == asked, size), default=asked)
        is_part = seen[0] <= asked[0] and seen[1] <= asked[1]
        return None if seen == asked or (is_part and self._views) else seen

    def _most_different(self, views: list[BoardView]) -> list[BoardView]:
        """Over and over, take the view that is least like any taken so far."""
        corners = np.array([view.corners for view in views])
        apart = np.full(len(views), np.inf)
        nearest = np.zeros(len(views), int)
        least = SAME_PLACE * np.hypot(*views[0].size)
        taken: set[int] = set()
        while len(taken) < MOST_VIEWS and apart.max() > least:
            index = int(apart.argmax())
            taken.add(index)
            distances = _distances(corners, corners[index])
            nearest[distances < apart] = index
            apart = np.minimum(apart, distances)
        for index, view in enumerate(views):
            if index not in taken:
                twin = views[nearest[index]].name
                self.dropped.append(DroppedView(view.name, f"it adds little to {twin}"))
        return [views[index] for index in sorted(taken)]


def _spread(items: list[Item]) -> list[Item]:
    return items[:: len(items) // PICTURES_TO_COUNT + 1]


def _distances(boards: Array, board: Array) -> Array:
    """Mean pixels between corners. A detector may start counting at any corner of a board."""
    orders = board, board[::-1], board[:, ::-1], board[::-1, ::-1]
    distances = [np.linalg.norm(boards - order, axis=-1).mean(axis=(1, 2)) for order in orders]
    return np.asarray(np.min(distances, axis=0))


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
