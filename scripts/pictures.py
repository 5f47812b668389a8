"""Draws the pictures in docs/images from the demo room: .venv/bin/python scripts/pictures.py"""

from pathlib import Path

import cv2
import numpy as np

from fishstream import Dewarper
from fishstream.demo.scene import DemoSource
from fishstream.geometry.camera import Camera, default_lenses

IMAGES = Path(__file__).parents[1] / "docs" / "images"
QUALITY = [cv2.IMWRITE_JPEG_QUALITY, 86]
GAP = 12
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


def main() -> None:
    fisheye = room("fisheye", (2400, 2400))
    before = cv2.resize(fisheye, (432, 432), interpolation=cv2.INTER_AREA)
    after = Dewarper(layout="fisheye", fit=False, fov=120, size=(768, 432))(fisheye)
    gap = np.zeros((432, GAP, 3), np.uint8)
    cv2.imwrite(str(IMAGES / "before-after.jpg"), np.hstack([before, gap, after]), QUALITY)

    both = room("dual-fisheye", (3840, 1920))
    for name, options in VIEWS.items():
        picture = Dewarper(layout="dual-fisheye", fit=False, to=name, **options)(both)
        cv2.imwrite(str(IMAGES / f"{name}.jpg"), picture, QUALITY)


if __name__ == "__main__":
    main()
