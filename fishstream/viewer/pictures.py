"""Scenes as 8-bit BGR pictures, for the window and for the server."""

from dataclasses import replace

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.media.pixels import allocate_frame, to_bgr8
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.viewer import labels
from fishstream.viewer.session import Scene
from fishstream.viewer.sightlines import outline

SUBPIXEL_BITS = 4
CROSS_SIZE = 16
STALE_SHADE = 0.35
NEARLY = 0.99  # a picture that fills this much of a box is drawn to fill it all
STEERED = (140, 235, 110)


class Easel:
    """Draws one run of pictures, and keeps its maps from each to the next."""

    def __init__(self) -> None:
        self._warper = Warper(_canvas)

    def prepare(self, scene: Scene, size: Size) -> None:
        """Build the maps that `views` will need."""
        settings = replace(scene.steady_settings, size=size)
        self._warper.prepare(settings, scene.frame.size, scene.frame.format)

    def views(self, scene: Scene, size: Size) -> Array:
        settings = replace(scene.steady_settings, size=size)
        return _marked(to_bgr8(self._warper.warp(scene.frame, settings)), scene)

    def source(self, scene: Scene, box: Size) -> Array:
        """With each lens's circle and each view's outline. Those that the keys move stand out."""
        size = fitted(scene.frame.size, box)
        picture = cv2.resize(to_bgr8(scene.frame), size, interpolation=cv2.INTER_AREA)
        for index, lens in enumerate(scene.settings.camera.lenses):
            colour = labels.ACCENT if scene.tuned in (None, index) else labels.TEXT
            x, y = lens.center_pixels(size)
            center, axes = (
                _subpixels((x, y)).tolist(),
                _subpixels(lens.radius_pixels(size)).tolist(),
            )
            cv2.ellipse(picture, center, axes, 0, 0, 360, colour, 1, cv2.LINE_AA, SUBPIXEL_BITS)
            cv2.drawMarker(picture, (round(x), round(y)), colour, cv2.MARKER_CROSS, CROSS_SIZE)
        shape = shape_in(box, scene.settings, scene.frame.size)
        settings = replace(scene.steady_settings, size=shape)
        for pane in settings.panes(scene.frame.size):
            is_steered = pane.view == settings.views[scene.steered]
            colour, width = (STEERED, 2) if is_steered else (labels.TEXT, 1)
            runs = [_subpixels(run) for run in outline(pane, size)]
            cv2.polylines(picture, runs, False, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)
        return _marked(picture, scene)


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
    width, height = size[0] * scale, size[1] * scale
    if min(width / box[0], height / box[1]) >= NEARLY:
        return box
    return min(max(2 * round(width / 2), 2), box[0]), min(max(2 * round(height / 2), 2), box[1])


def with_bars(picture: Array, size: Size) -> Array:
    """In the middle of a black picture of this size."""
    across, down = size[0] - picture.shape[1], size[1] - picture.shape[0]
    if not (across or down):
        return picture
    bars = down // 2, down - down // 2, across // 2, across - across // 2
    return cv2.copyMakeBorder(picture, *bars, cv2.BORDER_CONSTANT)


def alone(settings: Settings, frame_size: Size, index: int) -> Settings:
    """One view of a grid, at the size that it has there."""
    view = settings.views[index]
    width, height = next(pane.size for pane in settings.panes(frame_size) if pane.view == view)
    settings = replace(settings, views=(view,), columns=None)
    columns, rows = settings.grid  # stereo has two panes
    return replace(settings, size=(width * columns, height * rows))


def _canvas(size: Size, pixels: PixelFormat) -> Frame:
    """YUV is drawn into FFmpeg's memory, from where it is converted for the screen."""
    return allocate_frame(size, pixels) if pixels.is_yuv else Frame.empty(size, pixels)


def _marked(picture: Array, scene: Scene) -> Array:
    """So that nobody takes an old picture for the present."""
    if scene.problem:
        cv2.convertScaleAbs(picture, picture, STALE_SHADE)
        labels.draw_banner(picture, scene.problem, 1 / 2)
    elif scene.pause_mark:
        labels.draw_banner(picture, scene.pause_mark, 1 / 5)
    return picture


def _subpixels(points: Array | tuple[float, float]) -> Array:
    return np.asarray(np.round(np.multiply(points, 2**SUBPIXEL_BITS)), np.int32)
