"""What is drawn over the picture: the status line, the help, and the circles on the source."""

from functools import cache, lru_cache

import cv2
import numpy as np

from fishstream.geometry.space import Array, Size
from fishstream.live.controls import Controls

TEXT_SIZE = 15
LINE_HEIGHT = 24
MARGIN = 10
PANEL_SHADE = 0.18
TEXT = (245, 245, 245)
ACCENT = (92, 200, 255)
SUBPIXEL_BITS = 4

KEYS = (
    ("+ -  wheel", "view FOV", "] [", "lens FOV"),
    ("arrows  WASD  drag", "pan and tilt", "Z X", "roll"),
    ("I J K L", "circle centre", ". ,", "circle radius"),
    ("V", "next view", "M", "next mount"),
    ("O", "source and circle", "B", "which lens to tune"),
    ("Space", "pause", "N", "next frame"),
    ("P", "snapshot", "R", "record"),
    ("Enter", "save the profile", "0", "reset"),
    ("H", "help", "Q  Esc", "quit"),
)
Rows = tuple[tuple[str, ...], ...]


def status_line(controls: Controls, rate: float) -> str:
    view, camera = controls.view, controls.settings.camera
    parts = [
        f"{view.projection} {view.fov:.0f}°",
        f"yaw {view.yaw:.0f}°  pitch {view.pitch:.0f}°  roll {view.roll:.0f}°",
    ]
    if camera.lenses:
        parts.append(f"{controls.tuned_name} {camera.lenses[controls.tuned or 0].fov:.1f}°")
    return "   ·   ".join([*parts, camera.mount, f"{rate:.0f} fps", "H for help"])


def draw_status(picture: Array, status: str, notice: str) -> None:
    _paste(picture, _panel(((status,),)), MARGIN, MARGIN)
    if notice:
        panel = _panel(((notice,),))
        _paste(picture, panel, MARGIN, picture.shape[0] - len(panel) - MARGIN)


def draw_help(picture: Array) -> None:
    panel = _panel(KEYS)
    left, top = (picture.shape[1] - panel.shape[1]) // 2, (picture.shape[0] - len(panel)) // 2
    _paste(picture, panel, max(left, 0), max(top, 0))


def source_with_circles(source: Array, size: Size, controls: Controls) -> Array:
    """The source at `size`, with each lens's circle and centre. Those being tuned stand out."""
    picture = cv2.resize(source, size, interpolation=cv2.INTER_AREA)
    for index, lens in enumerate(controls.settings.camera.lenses):
        colour = ACCENT if controls.tuned in (None, index) else TEXT
        x, y = lens.center_pixels(size)
        center, axes = _subpixels((x, y)), _subpixels(lens.radius_pixels(size))
        cv2.ellipse(picture, center, axes, 0, 0, 360, colour, 1, cv2.LINE_AA, SUBPIXEL_BITS)
        cv2.drawMarker(picture, (round(x), round(y)), colour, cv2.MARKER_CROSS, 16)
    return picture


def _subpixels(point: tuple[float, float]) -> tuple[int, int]:
    return round(point[0] * 2**SUBPIXEL_BITS), round(point[1] * 2**SUBPIXEL_BITS)


@cache
def _font() -> cv2.FontFace:
    return cv2.FontFace("sans")


@lru_cache(maxsize=16)
def _panel(rows: Rows) -> Array:
    """A table of text on black. In a table of several columns, every other one holds keys."""
    widths = [
        max(cv2.getTextSize((0, 0), text, (0, 0), _font(), TEXT_SIZE)[2] for text in column)
        for column in zip(*rows, strict=True)
    ]
    lefts = np.cumsum([0, *widths]) + np.arange(len(widths) + 1) * 2 * MARGIN
    panel = np.zeros((len(rows) * LINE_HEIGHT + MARGIN, lefts[-1], 3), np.uint8)
    for line, row in enumerate(rows):
        for column, text in enumerate(row):
            colour = ACCENT if len(row) > 1 and column % 2 == 0 else TEXT
            place = int(lefts[column]) + MARGIN, (line + 1) * LINE_HEIGHT - 2
            cv2.putText(panel, text, place, colour, _font(), TEXT_SIZE)
    return panel


def _paste(picture: Array, panel: Array, left: int, top: int) -> None:
    area = picture[top : top + panel.shape[0], left : left + panel.shape[1]]
    if area.size:
        cv2.addWeighted(area, PANEL_SHADE, panel[: area.shape[0], : area.shape[1]], 1, 0, area)
