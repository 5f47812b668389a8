"""Draws the error plot of a chessboard calibration, and a board to print."""

import cv2
import numpy as np

from fishstream.estimate.board_calibration import BoardCalibration
from fishstream.geometry.space import Array, Size

PLOT_SIZE = 1400
CAPTION_HEIGHT = 70
MAGNIFICATION = 20
DIMMING = 0.35
WHITE, GREY = (255, 255, 255), (150, 150, 150)
GREEN, YELLOW, RED = (90, 220, 90), (60, 220, 240), (70, 70, 255)
COVERED_TINT = (0, 45, 0)

PRINT_DPI = 300
PAGE_SIZE = (3300, 2480)  # pixels that fit on both A4 and US Letter, in landscape
PAGE_MARGIN = 240


def draw_report(result: BoardCalibration) -> Array:
    """Draw the area that the boards covered, the rim, and each corner's magnified error."""
    scale = PLOT_SIZE / max(result.size)
    small = cv2.resize(result.backdrop, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(cv2.convertScaleAbs(small, alpha=DIMMING), cv2.COLOR_GRAY2BGR)

    def to_plot(pixels: Array) -> Array:
        return np.asarray(np.round((pixels + 0.5) * scale - 0.5), np.int32)

    corners, residuals = result.solution.corners, result.solution.residuals()
    outlines = [to_plot(_outline(board)) for board in corners]
    covered = np.zeros_like(picture)
    for rim_points in outlines:
        cv2.fillPoly(covered, [rim_points], COVERED_TINT)
    picture = cv2.add(picture, covered)
    cv2.polylines(picture, outlines, True, GREY, 1, cv2.LINE_AA)

    center = np.array(result.solution.center)
    around = np.linspace(0, 2 * np.pi, 360)
    unit = np.column_stack([np.cos(around), np.sin(around)])
    rim = to_plot(center + unit * result.lens.radius_pixels(result.size))
    cv2.polylines(picture, [rim], True, WHITE, 1, cv2.LINE_AA)
    cv2.drawMarker(picture, to_plot(center).tolist(), WHITE)

    for corner, residual in zip(corners.reshape(-1, 2), residuals.reshape(-1, 2), strict=True):
        error = np.hypot(*residual)
        colour = GREEN if error < 0.5 else YELLOW if error < 1 else RED
        start, end = to_plot(corner).tolist(), to_plot(corner + MAGNIFICATION * residual).tolist()
        cv2.circle(picture, start, 2, colour, cv2.FILLED, cv2.LINE_AA)
        cv2.line(picture, start, end, colour, 1, cv2.LINE_AA)
    return _captioned(picture, result)


def _outline(board: Array) -> Array:
    return np.concatenate([board[0], board[:, -1], board[-1, ::-1], board[::-1, 0]])


def _captioned(picture: Array, result: BoardCalibration) -> Array:
    """Return the plot with two lines below it that give the result and explain the colours."""
    picture = np.pad(picture, ((0, CAPTION_HEIGHT), (0, 0), (0, 0)))
    lines = (
        f"{len(result.names)} views, RMS {result.solution.rms:.3f} px."
        f" The boards reach {result.covered_fov:.0f} of {result.lens.fov:.0f} degrees.",
        f"Errors are drawn {MAGNIFICATION} times as long: green to 0.5 px, yellow to 1, then red.",
    )
    for line, above_bottom in zip(lines, (42, 14), strict=True):
        origin = 12, len(picture) - above_bottom
        cv2.putText(picture, line, origin, WHITE, cv2.FontFace("sans"), 20)
    return picture


def draw_board(board: Size) -> Array:
    """Draw a greyscale page that has a board with these inner corners, and a white border."""
    squares = np.array([max(board), min(board)]) + 1
    side = int(((np.array(PAGE_SIZE) - 2 * PAGE_MARGIN) // squares).min())
    is_white = np.indices(squares[::-1]).sum(axis=0) % 2
    pattern = np.kron(255 * is_white.astype(np.uint8), np.ones((side, side), np.uint8))
    page = np.full(PAGE_SIZE[::-1], 255, np.uint8)
    left, top = (PAGE_SIZE - squares * side) // 2
    page[top : top + pattern.shape[0], left : left + pattern.shape[1]] = pattern
    caption = "fishstream calibrate --board {}x{}".format(*board)
    origin = left, PAGE_SIZE[1] - PAGE_MARGIN // 3
    cv2.putText(page, caption, origin, GREY, cv2.FontFace("sans"), 36)
    return page
