"""Render a `RenderState` as an 8-bit BGR picture, for the window and for the server."""

from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np

from fishstream.chain import Chain
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.space import Array, Plane, Size
from fishstream.media.pixels import allocate_frame, to_bgr8
from fishstream.settings import Pane, Settings
from fishstream.viewer import labels
from fishstream.viewer.session import RenderState

SUBPIXEL_BITS = 4  # the `shift` of OpenCV's drawing functions
CROSS_SIZE = 16  # pixels
NO_SIGNAL_BRIGHTNESS = 0.35
FILL_THRESHOLD = 0.99  # a picture that fills this much of a box is stretched to fill all of it

# An outline lies a little inside its view, because a panorama's edge is the rim, which is black.
OUTLINE_INSET = 0.99
OUTLINE_POINTS = np.linspace(-OUTLINE_INSET, OUTLINE_INSET, 200)
# A longer step, as a fraction of the source's width, is a jump to another lens or cube face.
MAX_OUTLINE_STEP = 0.06


class PreviewRenderer:
    """Renders one sequence of pictures. Its chain keeps the maps from one picture to the next."""

    def __init__(self) -> None:
        self._chain = Chain(allocate=_allocate_frame)

    def prepare(self, state: RenderState, size: Size) -> None:
        """Build the maps that `render_views` will need."""
        settings = replace(state.stabilized_settings, size=size)
        self._chain.prepare(settings, state.frame.size, state.frame.format)

    def render_views(self, state: RenderState, size: Size) -> Array:
        """Render the output at this size."""
        settings = replace(state.stabilized_settings, size=size)
        picture = to_bgr8(self._chain.render(state.frame, settings))
        _draw_signal_state(picture, state)
        return picture

    def render_source(self, state: RenderState, box: Size) -> Array:
        """Fit the source frame into `box`, with each lens's circle and each view's outline.

        The selected lens and the selected view are highlighted.
        """
        size = fit_size(state.frame.size, box)
        picture = cv2.resize(to_bgr8(state.frame), size, interpolation=cv2.INTER_AREA)
        for index, lens in enumerate(state.settings.camera.lenses):
            colour = labels.ACCENT if state.selected_lens in (None, index) else labels.TEXT
            x, y = lens.center_pixels(size)
            center = _to_fixed_point((x, y)).tolist()
            axes = _to_fixed_point(lens.radius_pixels(size)).tolist()
            cv2.ellipse(picture, center, axes, 0, 0, 360, colour, 1, cv2.LINE_AA, SUBPIXEL_BITS)
            cv2.drawMarker(picture, (round(x), round(y)), colour, cv2.MARKER_CROSS, CROSS_SIZE)
        output_size = fit_output(box, state.settings, state.frame.size)
        settings = replace(state.stabilized_settings, size=output_size)
        for pane in settings.panes(state.frame.size):
            is_selected = pane.view == settings.views[state.selected_view]
            colour, width = (labels.SELECTED, 2) if is_selected else (labels.TEXT, 1)
            lines = [_to_fixed_point(line) for line in view_outline(pane, size)]
            cv2.polylines(picture, lines, False, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)
        _draw_signal_state(picture, state)
        return picture


def fit_output(box: Size, settings: Settings, frame_size: Size) -> Size:
    """Return the largest size in `box` that has the output's aspect ratio."""
    # This uses the size before rounding, so that the picture does not jitter while zooming.
    width, height = settings.size or settings.view.natural_size(settings.camera, frame_size)
    if settings.view.projection == "equirect" and not settings.size:
        height = width / 2
    columns, rows = (1, 1) if settings.size else settings.grid
    return fit_size((width * columns, height * rows), box)


def fit_size(size: tuple[float, float], box: Size) -> Size:
    """Scale a size to fit in `box` with the same aspect ratio, and round it to even numbers."""
    scale = min(box[0] / size[0], box[1] / size[1])
    width, height = size[0] * scale, size[1] * scale
    if min(width / box[0], height / box[1]) >= FILL_THRESHOLD:
        return box
    return min(max(2 * round(width / 2), 2), box[0]), min(max(2 * round(height / 2), 2), box[1])


def letterbox(picture: Array, size: Size) -> Array:
    """Centre the picture on a black background of this size."""
    extra_x, extra_y = size[0] - picture.shape[1], size[1] - picture.shape[0]
    if not (extra_x or extra_y):
        return picture
    top, left = extra_y // 2, extra_x // 2
    bars = top, extra_y - top, left, extra_x - left
    return cv2.copyMakeBorder(picture, *bars, cv2.BORDER_CONSTANT)


def single_view_settings(settings: Settings, frame_size: Size, index: int) -> Settings:
    """Return settings that show one view of a grid alone, at the size that it has in the grid."""
    view = settings.views[index]
    width, height = next(pane.size for pane in settings.panes(frame_size) if pane.view == view)
    settings = replace(settings, views=(view,), columns=None)
    columns, rows = settings.grid  # a stereo view has two panes
    return replace(settings, size=(width * columns, height * rows))


@lru_cache(maxsize=64)
def view_outline(pane: Pane, size: Size) -> list[Array]:
    """Trace the border of a pane into the source, and return it as polylines.

    `size` is the size at which the source is drawn.
    """
    mapper = RayMapper(pane.camera, pane.view.rotation_to(pane.camera), Plane(size), "cut")
    sides = np.array([-OUTLINE_INSET]), np.array([OUTLINE_INSET])
    edges = [(OUTLINE_POINTS, side) for side in sides] + [(side, OUTLINE_POINTS) for side in sides]
    lines = []
    for x, y in edges:
        maps = mapper.trace(pane.view.rays(x, y, pane.size, pane.camera))
        points = np.stack([maps.x.ravel(), maps.y.ravel()], axis=-1)
        steps = np.linalg.norm(np.diff(points, axis=0), axis=-1)
        lines += np.split(points, np.flatnonzero(steps > MAX_OUTLINE_STEP * size[0]) + 1)
    return [line for line in lines if len(line) > 1 and is_seen(line[:, 0]).all()]


def _allocate_frame(size: Size, pixels: PixelFormat) -> Frame:
    """Allocate YUV in FFmpeg's memory, where it can be converted to BGR without a copy."""
    return allocate_frame(size, pixels) if pixels.is_yuv else Frame.empty(size, pixels)


def _draw_signal_state(picture: Array, state: RenderState) -> None:
    """Mark a picture whose signal is lost or paused, so that nobody takes it for live."""
    if state.problem:
        cv2.convertScaleAbs(picture, picture, NO_SIGNAL_BRIGHTNESS)
        labels.draw_banner(picture, state.problem, 1 / 2)
    elif state.pause_label:
        labels.draw_banner(picture, state.pause_label, 1 / 5)


def _to_fixed_point(points: Array | tuple[float, float]) -> Array:
    return np.asarray(np.round(np.multiply(points, 2**SUBPIXEL_BITS)), np.int32)
