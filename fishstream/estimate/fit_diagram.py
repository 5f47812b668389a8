"""Draws the circles of a fit on the frame, and the seam before and after the fit."""

import cv2
import numpy as np

from fishstream.estimate.pictures import Pictures
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.strip import OverlapStrip

WIDTH = 1440
SEAM_STRIP = OverlapStrip(
    step=180 / WIDTH, half_width=7.0
)  # shown in two halves, one under the other
MAX_FRAME_HEIGHT = 1440
LENS_COLOURS = ((0, 255, 0), (255, 0, 255))  # front and back, in BGR
OUTLINE_POINTS = 360
MARK_SIZE = 24
CAPTION_HEIGHT, CAPTION_SIZE, CAPTION_ORIGIN = 32, 18, (8, 23)
WHITE = (255, 255, 255)


def draw_fit_diagram(pictures: Pictures, start: Camera, fitted: Camera) -> Array:
    """Draw the fitted circles on the middle frame and, for two lenses, both cameras' seams."""
    picture = pictures[len(pictures) // 2]
    parts = [_draw_circles(picture, fitted)]
    if fitted.layout == "dual-fisheye":
        for title, camera in ("before", start), ("after", fitted):
            key = "front lens green, back lens magenta, grey where they agree"
            parts += [_draw_caption(f"The seam {title}: {key}"), _draw_seam(picture, camera)]
    return np.vstack(parts)


def _draw_circles(picture: Array, camera: Camera) -> Array:
    """Draw each lens's rim and centre on the picture, scaled to the diagram's width."""
    scale = min(WIDTH / picture.shape[1], MAX_FRAME_HEIGHT / picture.shape[0])
    size: Size = max(round(picture.shape[1] * scale), 1), max(round(picture.shape[0] * scale), 1)
    small = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
    around = np.linspace(0, 2 * np.pi, OUTLINE_POINTS)
    unit_circle = np.stack([np.cos(around), np.sin(around)], axis=1)
    for lens, colour in zip(camera.lenses, LENS_COLOURS, strict=False):
        x, y = lens.center_pixels(size)
        rim_points = unit_circle @ lens.shear.T * lens.radius_pixels(size) + (x, y)
        cv2.polylines(small, [np.rint(rim_points).astype(np.int32)], True, colour, 1, cv2.LINE_AA)
        cv2.drawMarker(small, (round(x), round(y)), colour, cv2.MARKER_CROSS, MARK_SIZE)
    return np.pad(small, ((0, 0), (0, WIDTH - size[0]), (0, 0)))


def _draw_seam(picture: Array, camera: Camera) -> Array:
    """Draw the overlap with the front lens in green and the back lens in magenta."""
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
    strip_maps = SEAM_STRIP.maps(camera, Plane((grey.shape[1], grey.shape[0])))
    front, back = (strip_map.read(grey).astype(np.uint8) for strip_map in strip_maps)
    return np.vstack(np.hsplit(np.dstack([back, front, back]), 2))


def _draw_caption(text: str) -> Array:
    strip = np.zeros((CAPTION_HEIGHT, WIDTH, 3), np.uint8)
    cv2.putText(strip, text, CAPTION_ORIGIN, WHITE, cv2.FontFace("sans"), CAPTION_SIZE)
    return strip
