"""Which way is down in one picture."""

import csv

import cv2
import numpy as np
import pytest
from support.shaking import Filmed, lean, photograph, rays_of, turned

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.jobs.motion import measure
from fishstream.motion.edges import EdgeDetector
from fishstream.motion.vertical import estimate_vertical
from fishstream.settings import StabilizationOptions

LEVEL = StabilizationOptions(level=True)


def tilt_left(filmed):
    return lean(filmed.seen(measure(filmed, filmed.camera, LEVEL)))[0]


@pytest.mark.parametrize("layout", ["fisheye", "dual-fisheye"])
def test_uprights_level_any_lens(layout):
    assert tilt_left(Filmed(lambda _: turned(30, -20, 25), 1, layout)) < 1


def test_a_bare_horizon_levels_even_a_steep_tilt():
    plain = np.repeat([220, 60], 128)[:, None] + np.random.default_rng(0).normal(0, 9, (256, 512))
    globe = cv2.GaussianBlur(plain, (0, 0), 1).astype(np.uint8)
    assert tilt_left(Filmed(lambda _: turned(0, 30, 60), 1, globe=globe)) < 1


@pytest.mark.parametrize(("scene", "most"), [("built", 1), ("nature", 3)])
def test_real_panoramas(footage, scene, most):
    with (footage / "labelled" / "labels.tsv").open(encoding="utf-8") as file:
        rows = csv.DictReader(file, delimiter="\t")
        names = [row["file"] for row in rows if (row["level"], row["scene"]) == ("yes", scene)]
    rays = rays_of("equirect", (1024, 512))
    left = []
    for index, name in enumerate(names):
        globe = cv2.imread(str(footage / "labelled" / name), cv2.IMREAD_GRAYSCALE)
        globe = cv2.resize(globe, (1024, 512), interpolation=cv2.INTER_AREA)
        tilt = turned(70 * index, 35 - 5 * index) @ turned(130 * index)
        frame = Frame.of(photograph(globe, rays @ tilt.T))
        found = estimate_vertical(EdgeDetector(Camera("equirect", ()), frame.size).detect(frame))
        left.append(np.degrees(np.arccos((tilt @ (found.down if found else [0, 1, 0]))[1])))
    assert np.median(left) < most


def test_a_generated_path_does_not_tilt_a_level_camera():
    rays = rays_of("equirect", (512, 256))
    x, y = rays[..., 0], rays[..., 1]
    is_path = np.abs(x) < 0.6 * y
    field = np.where(is_path, 170, 110) + np.random.default_rng(0).normal(0, 20, x.shape)
    globe = cv2.GaussianBlur(field, (0, 0), 1).astype(np.uint8)
    assert tilt_left(Filmed(lambda _: turned(), 1, "fisheye", globe=globe)) < 1


def test_the_edges_of_a_path_are_not_taken_for_uprights(cli, footage):
    level_shot = footage / "dual" / "gopro_fusion_photo_path_back.jpg"
    options = ["--from", "fisheye", "--size", "64x36", "--level"]
    assert "is not levelled" in cli("convert", level_shot, *options, "-o", "out.png").err
