"""The keys that tune a lens."""

from dataclasses import replace

from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Size

NARROWEST_FOV = 5.0
FOV_STEP = 1.0
CIRCLE_STEP = 1 / 1000  # of the frame's height, and at least a pixel
SMALLEST_RADIUS = 8.0  # pixels

FOV_KEYS = {"]": 1, "[": -1}
CENTER_KEYS = {"j": (-1, 0), "l": (1, 0), "i": (0, -1), "k": (0, 1)}
RADIUS_KEYS = {".": 1, ",": -1}
LENS_KEYS = {*FOV_KEYS, *CENTER_KEYS, *RADIUS_KEYS}


def tuned(lens: Lens, key: str, frame_size: Size) -> Lens:
    if key in FOV_KEYS:
        widest = 360 if lens.coefficients else MODELS[lens.model].max_fov
        return lens.with_fov(within(lens.fov + FOV_KEYS[key] * FOV_STEP, NARROWEST_FOV, widest))
    step = max(round(frame_size[1] * CIRCLE_STEP), 1)
    radii = lens.radius_pixels(frame_size)
    if key in CENTER_KEYS:
        (x, y), (right, down) = lens.center_pixels(frame_size), CENTER_KEYS[key]
        x = within(x + right * step, 0, frame_size[0])
        y = within(y + down * step, 0, frame_size[1])
        return lens.with_circle(frame_size, (x, y), radii)
    factor = max(radii[0] + RADIUS_KEYS[key] * step, SMALLEST_RADIUS) / radii[0]
    return replace(lens, radius=(lens.radius[0] * factor, lens.radius[1] * factor))


def within(value: float, low: float, high: float) -> float:
    return float(min(max(value, low), high))
