"""Camera files built from their published layouts, showing a scene that is known."""

import struct

import cv2
import numpy as np

from support import ffmpeg, lettered_globe, write

MAGIC = b"8db42d694ccc418790edff439fe026bf"
SIDE = 288  # of one lens's picture
# xi, fx, fy, cx, cy, three angles, a translation, k1, k2, k3, p1, p2, the canvas, a type
LENS_0 = [
    1.73,
    2322.6,
    2322.4,
    1548,
    1501,
    0,
    0,
    179,
    0,
    0,
    0,
    0.228,
    -0.149,
    -0.968,
    -0.002,
    0.001,
]
LENS_1 = [1.73, 2318.5, 2318.7, 4535, 1543, 0, 0, 1.4, 0, 0, 0, 0.244, -0.228, -0.844, 0.001, 0]
CANVAS, KEPT = (6080, 3040), 2880


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number >> 7)


def message(fields):
    return b"".join(
        varint(8 * number) + varint(value)
        if isinstance(value, int)
        else varint(8 * number + 2) + varint(len(value)) + value
        for number, value in fields.items()
    )


def joined(*numbers):
    return "_".join(map(str, numbers)).encode()


def metadata(model="Insta360 ONE X2", lenses=(LENS_0, LENS_1)):
    first, second = ([*lens, *CANVAS, 41] for lens in lenses)
    crop = message({1: 3040, 2: 3040, 3: KEPT, 4: KEPT})
    return message({1: b"SERIAL", 2: model.encode(), 27: crop, 54: joined(2, *first, *second, 1)})


def trailer(content, indexed=False):
    gyro = bytes(56) + struct.pack("<BBI", 0, 3, 56)
    body = content + struct.pack("<BBI", 1, 1, len(content)) + gyro + struct.pack("<BBI", 0, 9, 0)
    if indexed:  # with a gap that a walk from record to record cannot cross
        index = bytes(10) + struct.pack("<BBII", 1, 1, len(content), 0)
        body += b"\xff" * 64 + index + struct.pack("<BBI", 0, 0, len(index))
    return body + bytes(32) + struct.pack("<II", len(body) + 72, 3) + MAGIC


def append(path, content):
    with path.open("ab") as file:
        file.write(content)
    return path


def insta360_picture(index, lens, kept=KEPT, side=SIDE):
    """What a lens sees of the globe, by inverting the maker's formula numerically."""
    xi, fx, fy, cx, cy, _, _, angle, _, _, _, k1, k2, k3, p1, p2 = lens
    steps = (np.arange(side) + 0.5) / side * kept + (3040 - kept) / 2
    u, v = np.meshgrid((steps + 3040 * index - cx) / fx, (steps - cy) / fy)
    shrink = np.minimum(1, 0.645 / np.hypot(u, v))  # past the rim the formula has no inverse
    a, b = u, v = u * shrink, v * shrink
    for _ in range(30):
        s = a * a + b * b
        gain = 1 + k1 * s + k2 * s**2 + k3 * s**3
        a = (u - 2 * p1 * a * b - p2 * (s + 2 * a * a)) / gain
        b = (v - 2 * p2 * a * b - p1 * (s + 2 * b * b)) / gain
    s = a * a + b * b
    along = (xi + np.sqrt(np.maximum(1 + (1 - xi * xi) * s, 0))) / (1 + s)
    # At 90 the picture is upright; at 180 the sky is on its left.
    across = (a + 1j * b) * along * np.exp(1j * np.radians(angle - 90))
    facing = -1 if index else 1
    x, y, z = facing * across.real, across.imag, facing * (along - xi)
    globe = lettered_globe(512)
    columns = (np.arctan2(x, z) / np.pi + 1) * 256 - 0.5
    rows = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * 256 - 0.5
    maps = columns.astype(np.float32), np.clip(rows, 0, 255).astype(np.float32)
    picture = cv2.remap(globe, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)
    return picture * (shrink == 1)[..., None]


def film(path, *pictures, frames=3, options=()):
    """An MP4 with a track for each picture."""
    inputs, maps = [], []
    for index, picture in enumerate(pictures):
        still = write(path.with_name(f".track{index}.png"), picture)
        inputs += ["-loop", 1, "-framerate", 30, "-t", frames / 30, "-i", still]
        maps += ["-map", index]
    encoding = ["-pix_fmt", "yuvj420p", "-crf", 8, "-preset", "ultrafast"]
    ffmpeg(*inputs, *maps, *encoding, *options, "-f", "mp4", path)
    return path
