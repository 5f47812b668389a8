"""Scenes as 8-bit BGR pictures, for the window and for the server."""

from dataclasses import replace

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.media.pixels import blank, to_bgr8
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.viewer import overlay
from fishstream.viewer.session import Scene
from fishstream.viewer.sightlines import outline

SUBPIXEL_BITS = 4
CROSS_SIZE = 16
STEERED = (140, 235, 110)


class Easel:
    """Draws one run of pictures, and keeps its maps from each to the next."""

    def __init__(self) -> None:
        self._warper = Warper(_canvas)

    def prepare(self, scene: Scene, size: Size) -> None:
        """Build the maps that `views` will need."""
        settings = replace(scene.settings, size=size)
        self._warper.prepare(settings, scene.frame.size, scene.frame.format)

    def views(self, scene: Scene, size: Size) -> Array:
        picture = to_bgr8(self._warper.warp(scene.frame, replace(scene.settings, size=size)))
        return _with_problem(picture, scene)

    def source(self, scene: Scene, box: Size) -> Array:
        """With each lens's circle and each view's outline. Those that the keys move stand out."""
        size = fitted(scene.frame.size, box)
        picture = cv2.resize(to_bgr8(scene.frame), size, interpolation=cv2.INTER_AREA)
        for index, lens in enumerate(scene.settings.camera.lenses):
            colour = overlay.ACCENT if scene.tuned in (None, index) else overlay.TEXT
            x, y = lens.center_pixels(size)
            center, axes = (
                _subpixels((x, y)).tolist(),
                _subpixels(lens.radius_pixels(size)).tolist(),
            )
            cv2.ellipse(picture, center, axes, 0, 0, 360, colour, 1, cv2.LINE_AA, SUBPIXEL_BITS)
            cv2.drawMarker(picture, (round(x), round(y)), colour, cv2.MARKER_CROSS, CROSS_SIZE)
        settings = replace(scene.settings, size=shape_in(box, scene.settings, scene.frame.size))
        for pane in settings.panes(scene.frame.size):
            is_steered = pane.view == settings.views[scene.steered]
            colour, width = (STEERED, 2) if is_steered else (overlay.TEXT, 1)
            runs = [_subpixels(run) for run in outline(pane, size)]
            cv2.polylines(picture, runs, False, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)
        return _with_problem(picture, scene)


def shape_in(box: Size, settings: Settings, frame_size: Size) -> Size:
    """The largest size in `box` that has the output's shape."""
    # The size before rounding, so that zooming cannot make the picture twitch.
    width, height = settings.size or settings.view.natural_size(settings.camera, frame_size)
    if settings.view.projection == "equirect" and not settings.size:
        height = width / 2
    columns, rows = (1, 1) if settings.size else settings.grid
    return fitted((width * columns, height * rows), box)


def fitted(size: tuple[float, float], box: Size) -> Size:
    scale = min(box[0] / size[0], box[1] / size[1])
    return max(2 * round(size[0] * scale / 2), 2), max(2 * round(size[1] * scale / 2), 2)


def _canvas(size: Size, pixels: PixelFormat) -> Frame:
    """YUV is drawn into FFmpeg's memory, from where it is converted for the screen."""
    return blank(size, pixels) if pixels.is_yuv else Frame.empty(size, pixels)


def _with_problem(picture: Array, scene: Scene) -> Array:
    if scene.problem:
        overlay.draw_problem(picture, scene.problem)
    return picture


def _subpixels(points: Array | tuple[float, float]) -> Array:
    return np.asarray(np.round(np.multiply(points, 2**SUBPIXEL_BITS)), np.int32)
