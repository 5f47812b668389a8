"""Pictures with known answers for the tests of circles and layouts."""

import cv2
import numpy as np

from fishstream.estimate.ellipse import Circle


def scenery(width, height, seed=0):
    """Coloured blotches at two sizes."""
    random = np.random.default_rng(seed)
    picture = np.zeros((height, width, 3), np.float32)
    for cells, darkest, lightest in ((6, 60, 190), (50, -35, 35)):
        blotches = random.uniform(darkest, lightest, (cells, cells, 3)).astype(np.float32)
        picture += cv2.resize(blotches, (width, height), interpolation=cv2.INTER_CUBIC)
    return picture.clip(0, 255).astype(np.uint8)


def lens_picture(size, *circles, surround=0, gain=1.0, seed=0):
    """Scenery inside the circles, with anti-aliased rims."""
    width, height = size
    rows, columns = np.ogrid[:height, :width]
    cover = np.zeros((height, width), np.float32)
    for circle in circles:
        x = (columns - circle.center[0]) / circle.radius[0]
        y = (rows - circle.center[1]) / circle.radius[1]
        depth = (1 - np.hypot(x, y)) * min(circle.radius)
        cover = np.maximum(cover, np.clip(depth + 0.5, 0, 1).astype(np.float32))
    scene = scenery(width, height, seed) * np.float32(gain)
    return np.round(surround + cover[..., None] * (scene - surround)).astype(np.uint8)


def round_circle(x, y, radius):
    return Circle((x, y), (radius, radius))


def pad(picture, left=0, top=0, right=0, bottom=0, level=0):
    return np.pad(picture, ((top, bottom), (left, right), (0, 0)), constant_values=level)


def with_noise(picture, sigma, seed=0):
    noise = np.random.default_rng(seed).standard_normal(picture.shape, np.float32)
    return np.clip(picture + sigma * noise, 0, 255).astype(np.uint8)


def as_jpeg(picture, quality):
    content = cv2.imencode(".jpg", picture, (cv2.IMWRITE_JPEG_QUALITY, quality))[1]
    return cv2.imdecode(content, cv2.IMREAD_COLOR)


def moved(circle, x, y):
    return Circle((circle.center[0] + x, circle.center[1] + y), circle.radius)


def assert_close(found, expected, tolerance):
    assert found is not None
    np.testing.assert_allclose(found.center, expected.center, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.radius, expected.radius, atol=tolerance, rtol=0)
