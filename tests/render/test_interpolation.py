"""What `--interp auto`, the default, takes for each kind of source and view."""

import cv2
import numpy as np
import pytest
from support import ffmpeg, psnr, read, write

from fishstream import Dewarper

NOISE = np.random.default_rng(0).integers(0, 256, (128, 256, 3), np.uint8)
ZOOM = "version = 1\n[[keyframe]]\ntime = 0\nfov = 120\n[[keyframe]]\ntime = 9\nfov = 20\n"


@pytest.mark.parametrize(
    ("source", "flags", "expected"),
    [
        ("in.png", "--to equirect --yaw 10", "cubic"),
        ("in.png", "--fov 120 --size 64x36", "cubic"),
        ("in.mkv", "--fov 40 --size 64x36", "cubic"),
        ("in.mkv", "--to panini --size 256x144", "cubic"),
        ("in.mkv", "--fov 120 --size 64x36", "linear"),
        ("in.mkv", "--size 64x36 --profile zoom.toml", "cubic"),
        ("in.mkv", "--to equirect --size 512x256", "linear"),
    ],
)
def test_the_default(cli, tmp_path, source, flags, expected):
    write(tmp_path / "in.png", NOISE)
    ffmpeg("-i", "in.png", "-c:v", "ffv1", "-pix_fmt", "yuv420p", "in.mkv")
    (tmp_path / "zoom.toml").write_text(ZOOM)

    def converted(*interp):
        command = "convert", source, "--from", "equirect", *flags.split(), *interp
        cli(*command, "--overwrite", "-o", "out.png")
        return read("out.png")

    default = converted()
    same = [name for name in ("linear", "cubic") if (converted("--interp", name) == default).all()]
    assert same == [expected]


def test_an_enlarged_still_is_nearer_the_truth_than_with_linear(cli, tmp_path):
    scene = cv2.GaussianBlur(cv2.resize(NOISE, (1024, 512)), (0, 0), 3)
    write(tmp_path / "fine.png", scene)
    write(tmp_path / "coarse.png", cv2.resize(scene, (256, 128), interpolation=cv2.INTER_AREA))
    view = "--from", "equirect", "--fov", 60, "--size", "160x90"
    cli("convert", "fine.png", *view, "--interp", "linear", "-o", "truth.png")
    cli("convert", "coarse.png", *view, "-o", "auto.png")
    cli("convert", "coarse.png", *view, "--interp", "linear", "-o", "linear.png")
    truth = read("truth.png")
    assert psnr(read("auto.png"), truth) > psnr(read("linear.png"), truth) + 3


def test_the_sun_of_a_float_picture_gets_no_dark_ring(cli, tmp_path):
    sky = np.full((128, 256, 3), 0.5, np.float32)
    sky[62:66, 126:130] = 20_000
    write(tmp_path / "sky.tif", sky)
    cli("convert", "sky.tif", "--from", "equirect", "--fov", 30, "--size", "64x64", "-o", "out.tif")
    assert read("out.tif").min() == pytest.approx(0.5, abs=0.01)


def test_frames_in_a_loop_are_read_linearly():
    view = {"layout": "equirect", "fov": 40, "size": (64, 36)}
    assert (Dewarper(**view)(NOISE) == Dewarper(**view, interp="linear")(NOISE)).all()
