"""Shrinking must not shimmer, and must cost nothing where there is none."""

import cv2
import numpy as np
import pytest
from support import first_frame, psnr, write

from fishstream import Dewarper
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.view import View
from fishstream.render.sampling import supersampling_regions

SIZE = (2048, 1024)


def globe_rays(x, y):
    longitude, below = x * np.pi, y * np.pi / 2
    return np.cos(below) * np.sin(longitude), np.sin(below), np.cos(below) * np.cos(longitude)


def flat_rays(x, y):
    return x, y, np.ones_like(x)


def supersampled(plate, rays, size, each=8):
    x, y = np.meshgrid(*((np.arange(side * each) + 0.5) * 2 / (side * each) - 1 for side in size))
    right, down, forward = rays(x, y)
    u = (np.arctan2(right, forward) / (2 * np.pi) + 0.5) * SIZE[0] - 0.5
    v = (np.arctan2(down, np.hypot(right, forward)) / np.pi + 0.5) * SIZE[1] - 0.5
    fine = cv2.remap(
        plate, np.float32(u), np.float32(v), cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
    )
    return cv2.resize(fine, size, interpolation=cv2.INTER_AREA)


@pytest.mark.parametrize(
    ("to", "size", "view", "rays"),
    [
        ("equirect", (512, 256), "e", globe_rays),
        ("perspective", (160, 160), "flat:h_fov=90:v_fov=90", flat_rays),
    ],
)
def test_a_zone_plate_shrunk_four_times(tmp_path, to, size, view, rays):
    y, x = np.indices(SIZE[::-1]) - np.array([512, 1024])[:, None, None]
    plate = (127.5 + 127.5 * np.cos(np.pi * (x**2 + y**2) / 2400)).astype(np.uint8)
    reference = supersampled(plate, rays, size)
    peer = first_frame(
        write(tmp_path / "plate.png", plate), f"v360=e:{view}:w={size[0]}:h={size[1]}"
    )
    ours = psnr(Dewarper(layout="equirect", to=to, size=size)(plate), reference)
    theirs = psnr(peer[..., 0], reference)
    print(f"{to}: {ours:.1f} dB against {theirs:.1f} dB")
    assert ours > theirs + 8


def test_only_coarse_regions_take_more_samples():
    camera = Camera("dual-fisheye", default_lenses("dual-fisheye", SIZE))
    (whole,) = supersampling_regions(View("equirect", 360), SIZE, camera, SIZE)
    assert whole.supersampling == (1, 1)
    planet = supersampling_regions(View("stereographic", 270), (1280, 1280), camera, SIZE)
    middle = next(r for r in planet if r.left <= 640 < r.right and r.top <= 640 < r.bottom)
    assert (planet[0].supersampling, middle.supersampling) == ((1, 1), (2, 2))
    assert sum((r.right - r.left) * (r.bottom - r.top) for r in planet) == 1280 * 1280
