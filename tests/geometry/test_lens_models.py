"""One harness for every lens model. A new model needs a row here and a formula in lens_formulas."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import positions_in, ramp, read, write
from support.lens_formulas import FORMULAS, pixels_of, rays_within

from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.maps import build_maps, is_seen
from fishstream.geometry.view import View
from fishstream.settings import Settings
from fishstream.viewer.controls import Controls

SIZE = (1400, 1300)
FOCAL, CENTER = (250.0, 244.0), (707.3, 641.8)
MATRIX = np.array([[FOCAL[0], 0, CENTER[0]], [0, FOCAL[1], CENTER[1]], [0, 0, 1]])
# Coefficients, and how many degrees off axis they are good for.
EXAMPLES = {
    "equidistant": ((), 120),
    "equisolid": ((), 120),
    "stereographic": ((), 100),
    "orthographic": ((), 85),
    "kannala-brandt": ((0.03, -0.02, 0.003, -0.0002), 110),
    "unified": ((1.2, -0.06, 0.03, 0.002, -0.001, 0.001), 110),
    "extended-unified": ((0.62, 1.1), 110),
    "double-sphere": ((-0.2, 0.58), 110),
    "ocamcalib": ((np.pi / 2 - 0.05 * (np.pi / 2) ** 2, 1, 0.05), 110),
    "polynomial": ((1.0, 0.02, -0.05), 110),
    "pinhole": ((-0.2, 0.05, 0.002, -0.001, 0.001, 0.1, 0.02, 0.003), 60),
}
# Coefficients, and where the published validity condition ends them, as a cosine.
FOLDS = {
    "kannala-brandt": ((-1 / 12,), np.cos(2)),
    "polynomial": ((1, -0.25), np.cos(2)),
    "unified": ((2.0,), -1 / 2),
    "extended-unified": ((0.75, 1.0), -1 / 3),
    "double-sphere": ((0.0, 0.8), -1 / 4),
    "pinhole": ((-1 / 3,), np.sqrt(0.5)),
    "orthographic": ((), 0),
}
every_model = pytest.mark.parametrize("model", MODELS)


def example(model):
    terms, degrees = EXAMPLES[model]
    return Lens.calibrated(model, terms, FOCAL, CENTER, SIZE, 2 * degrees)


def sphere_through(lens, size=(360, 180)):
    """The kernel's map of the whole sphere, and the ray of each of its pixels."""
    maps = build_maps(Camera(lenses=(lens,)), SIZE, View("equirect", 360), size)
    longitude, latitude = np.meshgrid(
        (np.arange(size[0]) + 0.5) / size[0] * 2 * np.pi - np.pi,
        np.pi / 2 - (np.arange(size[1]) + 0.5) / size[1] * np.pi,
    )
    level = np.cos(latitude)
    rays = np.dstack([level * np.sin(longitude), -np.sin(latitude), level * np.cos(longitude)])
    return np.dstack([maps.x, maps.y]), rays


def test_every_model_is_in_the_harness():
    assert set(MODELS) == set(EXAMPLES) == set(FORMULAS)


@every_model
def test_projects_by_its_published_formula(model):
    terms, degrees = EXAMPLES[model]
    rays = rays_within(degrees)
    expected = pixels_of(rays, model, terms, FOCAL, CENTER)
    assert np.abs(example(model).project(rays, SIZE) - expected).max() < 1e-6


@every_model
def test_round_trip_with_a_pose_and_skew(model):
    lens = replace(example(model), yaw=40, pitch=-25, roll=100, skew=(0.01, -0.004))
    rays = rays_within(EXAMPLES[model][1]) @ lens.pose.T
    assert np.abs(lens.unproject(lens.project(rays, SIZE), SIZE) - rays).max() < 1e-5


@every_model
def test_the_kernel_agrees_and_ends_at_the_rim(model):
    lens = replace(example(model), yaw=40, pitch=-25, roll=100, skew=(0.01, -0.004))
    pixels, rays = sphere_through(lens)
    degrees = np.degrees(np.arccos(rays @ lens.pose[:, 2]))
    inside = degrees < EXAMPLES[model][1] - 0.01
    assert np.abs(pixels - lens.project(rays, SIZE))[inside].max() < 0.01
    assert not is_seen(pixels[degrees > EXAMPLES[model][1] + 0.01]).any()


def test_kannala_brandt_is_opencvs_fisheye():
    rays, still = rays_within(89), np.zeros(3)
    terms = np.array(EXAMPLES["kannala-brandt"][0])
    expected, _ = cv2.fisheye.projectPoints(rays[None], still, still, MATRIX, terms, alpha=0.01)
    lens = replace(example("kannala-brandt"), skew=(0.01, 0))
    assert np.abs(lens.project(rays, SIZE) - expected.reshape(-1, 2)).max() < 1e-6


def test_pinhole_is_opencvs_standard_model():
    rays, still = rays_within(60), np.zeros(3)
    expected, _ = cv2.projectPoints(rays, still, still, MATRIX, np.array(EXAMPLES["pinhole"][0]))
    assert np.abs(example("pinhole").project(rays, SIZE) - expected.reshape(-1, 2)).max() < 1e-6


@pytest.mark.parametrize("model", FOLDS)
@pytest.mark.parametrize("fov", [None, 360])
def test_black_past_the_fold(model, fov):
    terms, cosine = FOLDS[model]
    lens = Lens.calibrated(model, terms, FOCAL, CENTER, SIZE)
    pixels, rays = sphere_through(replace(lens, fov=fov or lens.fov))
    assert is_seen(pixels[rays[..., 2] > cosine + 0.002]).all()
    assert not is_seen(pixels[rays[..., 2] < cosine - 0.002]).any()


@pytest.mark.parametrize("model", ["kannala-brandt", "unified", "pinhole"])
def test_without_a_fov_the_corners_are_seen(model):
    size, center = (480, 360), (250, 175)
    lens = Lens.calibrated(model, EXAMPLES[model][0], FOCAL, center, size)
    corners = np.array([[-0.5, -0.5], [479.5, -0.5], [-0.5, 359.5], [479.5, 359.5]])
    assert np.abs(lens.project(lens.unproject(corners, size), size) - corners).max() < 0.01


@every_model
def test_another_fov_stretches_every_angle_alike(model):
    lens = example(model)
    if not lens.coefficients:
        lens = replace(lens, calibrated_fov=lens.fov)
    wider = lens.with_fov(lens.fov + 5).with_fov(lens.fov * 1.1)
    pixels, rays = sphere_through(wider)
    seen = is_seen(pixels[..., 0])
    before = np.arccos(lens.unproject(pixels[seen], SIZE)[:, 2])
    assert np.abs(1.1 * before - np.arccos(rays[seen][:, 2])).max() < 1e-3


@pytest.mark.parametrize("model", [name for name in MODELS if EXAMPLES[name][0]])
def test_the_lens_fov_key_on_a_calibrated_lens(model):
    lens = example(model)
    controls = Controls(Settings(Camera(lenses=(lens,)), (View(),)), SIZE)
    controls.press("]")
    (wider,) = controls.settings.camera.lenses
    assert wider.fov > lens.fov
    assert wider.theta_at(0.5) == pytest.approx(lens.theta_at(0.5) * wider.fov / lens.fov)
    controls.press("[")
    assert controls.settings.camera.lenses[0].theta_at(0.5) == pytest.approx(lens.theta_at(0.5))


def test_the_lens_fov_flag_on_a_calibrated_lens(cli, tmp_path):
    write(tmp_path / "ramp.png", ramp(400, 400))
    (tmp_path / "lens.toml").write_text(
        'version = 1\nrefine = false\n[lens]\nmodel = "double-sphere"\nfov = 200\n'
        "coefficients = [-0.2, 0.58]\n"
    )

    def degrees_at_radius(*options):
        view = "--to", "equirect", "--size", "720x361", "--profile", "lens.toml", "--overwrite"
        cli("convert", "ramp.png", "-o", "out.png", *view, *options)
        x = positions_in(read("out.png"))[0][180, 360:530]
        return np.interp(300, x, np.arange(170) / 2 + 0.25)

    assert degrees_at_radius("--lens-fov", 220) == pytest.approx(1.1 * degrees_at_radius(), abs=0.1)
