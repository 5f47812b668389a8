"""Draws the pictures in docs/images from the demo room: .venv/bin/python scripts/pictures.py"""

import math
import tempfile
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from fishstream import Dewarper
from fishstream.config import ConvertConfig
from fishstream.demo import FISHEYE, RATE, SECONDS, DemoSource
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.jobs.convert import convert_source

IMAGES = Path(__file__).parents[1] / "docs" / "images"
QUALITY = [cv2.IMWRITE_JPEG_QUALITY, 86]
GAP = 8
# The README's animation
HEIGHT = 243
FRAME_STEP = 3
PAN = 24  # degrees to each side
WEBP_QUALITY = 42
# The stabilising guide's
STEADY_VIEW = {"fit": False, "size": (240, 136), "fov": 80, "duration": 2}
STEADY_STEP = 2
# The options of each picture on the projections page.
VIEWS = {
    "perspective": {"size": (480, 270)},
    "equirect": {"size": (480, 240)},
    "panorama": {"size": (480, 120)},
    "half-equirect": {"size": (270, 270)},
    "cubemap": {"size": (408, 272)},
    "eac": {"size": (408, 272)},
    "stereographic": {"size": (270, 270)},
    "little-planet": {"size": (270, 270)},
    "fisheye": {"size": (270, 270)},
    "dual-fisheye": {"size": (480, 240)},
    "cylindrical": {"size": (480, 240)},
    "panini": {"size": (480, 270)},
    "mercator": {"size": (480, 240)},
    "double-panorama": {"size": (480, 240)},
    "quad": {"size": (480, 270)},
}


def room(layout: str, size: tuple[int, int]) -> np.ndarray:
    camera = Camera(layout, default_lenses(layout, size))
    return next(DemoSource(camera, size).frames()).planes[0]


def before_and_after(fisheye: np.ndarray, yaw: float) -> Image.Image:
    before = cv2.resize(fisheye, (HEIGHT, HEIGHT), interpolation=cv2.INTER_AREA)
    lens = {"layout": "fisheye", "lens_fov": FISHEYE.lenses[0].fov}
    after = Dewarper(**lens, fov=105, yaw=yaw, size=(HEIGHT * 16 // 9, HEIGHT))(fisheye)
    gap = np.zeros((HEIGHT, GAP, 3), np.uint8)
    return Image.fromarray(cv2.cvtColor(np.hstack([before, gap, after]), cv2.COLOR_BGR2RGB))


def draw_animation() -> None:
    """One lap of the room, which loops: the lens's picture beside a view that pans."""
    first, *rest = (
        before_and_after(frame.planes[0], PAN * math.cos(math.tau * frame.time / SECONDS))
        for frame in islice(DemoSource().frames(), 0, None, FRAME_STEP)
    )
    first.save(
        IMAGES / "demo.webp",
        save_all=True,
        append_images=rest,
        duration=round(1000 * FRAME_STEP / RATE),
        quality=WEBP_QUALITY,
    )


def draw_steadying() -> None:
    """The shaking room as it was filmed, beside the same with `--stabilize --level`."""

    def film(**options: object) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            source = DemoSource(size=(720, 720), shake=True)
            convert_source(
                source, Path(folder, "%03d.png"), ConvertConfig.from_options(STEADY_VIEW | options)
            )
            paths = sorted(Path(folder).glob("*.png"))[::STEADY_STEP]
            return np.array([cv2.imread(str(path), cv2.IMREAD_COLOR_RGB) for path in paths])

    before, after = film(), film(stabilize=True, level=True)
    gap = np.zeros_like(before[:, :, :GAP])
    first, *rest = map(Image.fromarray, np.concatenate([before, gap, after], axis=2))
    first.save(
        IMAGES / "steady.webp",
        save_all=True,
        append_images=rest,
        duration=round(1000 * STEADY_STEP / RATE),
        quality=WEBP_QUALITY,
    )


def draw_projections() -> None:
    both = room("dual-fisheye", (3840, 1920))
    for name, options in VIEWS.items():
        picture = Dewarper(layout="dual-fisheye", fit=False, to=name, **options)(both)
        cv2.imwrite(str(IMAGES / f"{name}.jpg"), picture, QUALITY)


if __name__ == "__main__":
    draw_animation()
    draw_steadying()
    draw_projections()
