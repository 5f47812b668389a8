"""The two reference mappings, through the command line, against formulas written here."""

import numpy as np
import pytest
from support import positions_in, ramp, read, write

TOLERANCE = 0.1  # pixels
RADIUS_RULES = {
    "equidistant": lambda angle: angle,
    "equisolid": lambda angle: np.sin(angle / 2),
    "stereographic": lambda angle: np.tan(angle / 2),
    "orthographic": np.sin,
}


@pytest.fixture
def warp(cli, tmp_path):
    def call(size, *options):
        write(tmp_path / "ramp.png", ramp(*size))
        exact = "--interp", "linear"  # OpenCV's cubic bends a ramp by 0.05 px
        cli("convert", "ramp.png", "-o", "out.png", "--from", "fisheye", *exact, *options)
        return read(tmp_path / "out.png")

    return call


def angles_of_equirect(shape):
    """Each pixel's angle off the forward axis, and around it."""
    row, column = np.indices(shape[:2]) + 0.5
    longitude = (column / shape[1] - 0.5) * 2 * np.pi
    latitude = (0.5 - row / shape[0]) * np.pi
    off_axis = np.arccos(np.cos(latitude) * np.cos(longitude))
    return off_axis, np.arctan2(-np.sin(latitude), np.cos(latitude) * np.sin(longitude))


@pytest.mark.parametrize(
    ("model", "fov"),
    [
        *[("equidistant", fov) for fov in (180, 250, 360)],
        *[("equisolid", 220), ("stereographic", 220), ("orthographic", 170)],
    ],
)
def test_fisheye_to_equirect(warp, model, fov):
    out = warp((1000, 1000), "--lens", model, "--lens-fov", fov, "--to", "equirect")
    off_axis, around = angles_of_equirect(out.shape)
    radius = 500 * RADIUS_RULES[model](off_axis) / RADIUS_RULES[model](np.radians(fov / 2))
    inside = (radius < 499) & (off_axis < np.radians(fov / 2))
    x, y, seen = positions_in(out)
    assert out.shape[1] == 2 * out.shape[0]
    assert seen[inside].all()
    assert np.abs(x - (499.5 + radius * np.cos(around)))[inside].max() < TOLERANCE
    assert np.abs(y - (499.5 + radius * np.sin(around)))[inside].max() < TOLERANCE
    assert not out[off_axis > np.radians(fov / 2 + 0.01)].any()


@pytest.mark.parametrize("fov", [180, 250])
def test_fisheye_to_panorama(warp, fov):
    out = warp((1000, 1000), "--lens-fov", fov, "--to", "panorama")
    assert out.shape[:2] == (500, 2000)
    row, column = np.indices((500, 2000)) + 0.5
    theta = 2 * np.pi * (2000 - column) / 2000
    x, y, seen = positions_in(out)
    assert seen.all()
    assert np.abs(x - (499.5 + (500 - row) * np.cos(theta))).max() < TOLERANCE
    assert np.abs(y - (499.5 - (500 - row) * np.sin(theta))).max() < TOLERANCE


def test_a_floor_panorama_has_the_rim_at_the_bottom_and_runs_the_other_way(warp):
    x, y, _ = positions_in(warp((400, 400), "--to", "panorama", "--mount", "floor"))
    row, column = np.indices((200, 800)) + 0.5
    theta = 2 * np.pi * column / 800
    assert np.abs(x - (199.5 + row * np.cos(theta))).max() < TOLERANCE
    assert np.abs(y - (199.5 - row * np.sin(theta))).max() < TOLERANCE


def test_an_off_centre_cropped_ellipse(warp):
    circle = ["--center", "330,190.5", "--radius", "300,260", "--lens-fov", 200]
    out = warp((640, 400), *circle, "--to", "equirect", "--size", "1200x600")
    off_axis, around = angles_of_equirect(out.shape)
    fraction = off_axis / np.radians(100)
    true_x, true_y = 330 + 300 * fraction * np.cos(around), 190.5 + 260 * fraction * np.sin(around)
    inside = (fraction < 0.999) & (true_y > 0) & (true_y < 399)
    x, y, _ = positions_in(out)
    assert np.hypot(x - true_x, y - true_y)[inside].max() < TOLERANCE
    assert not out[(true_y < -0.6) | (true_y > 399.6)].any()


def test_perspective_pixels_are_square(warp):
    x, y, _ = positions_in(warp((600, 600), "--fov", 100, "--size", "640x240"))
    row, column = np.indices((240, 640)) + 0.5
    right, down = column - 320, row - 120
    off_axis = np.arctan(np.hypot(right, down) * np.tan(np.radians(50)) / 320)
    scale = 300 * off_axis / (np.pi / 2) / np.hypot(right, down)
    assert np.hypot(x - 299.5 - right * scale, y - 299.5 - down * scale).max() < TOLERANCE
