"""`fit` on a camera that turns."""

from dataclasses import replace

import numpy as np
import pytest
from support import ffmpeg, worlds, write
from support.fit_rigs import landscape
from support.rigs import CONSUMER_CAMERA, Pose, Rig, riding, swinging, turned
from support.shapes import misplacement, rolling_shutter_frames, saved_camera

from fishstream.estimate.edge_curve import EdgePoints
from fishstream.estimate.lens_curve import curved
from fishstream.estimate.self_calibration import SelfCalibration
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens

ONE_LENS = Rig("x3", lenses=1, side=320, fov=190, supersampling=1)
FIT = "fit", "in.mp4", "-o", "lens.toml"


def panning(time):
    return Pose(np.zeros(3), turned(40 * time, 10 * np.sin(2 * time)))


def self_calibrated(frames, rate):
    """The camera of ONE_LENS from a start of 180 degrees, or the reason why there is none."""
    lens = Lens(radius=(ONE_LENS.fill / 2,) * 2)
    calibration = SelfCalibration(Camera(lenses=(lens,)), ONE_LENS.size)
    for index, frame in enumerate(frames):
        calibration.add(frame[..., 1].copy(), index / rate)
    curve = calibration.result(EdgePoints.of([], lens))
    return curve if isinstance(curve, str) else Camera(lenses=(curved(lens, curve.terms),))


@pytest.mark.parametrize("lenses", [1, 2])
@pytest.mark.slow
def test_a_scene_without_edges_calibrates_a_camera_that_turns(cli, tmp_path, lenses):
    rig = replace(ONE_LENS, lenses=lenses, fov=200, shifts=((2, -1), (-1, 2)))
    rig.film(tmp_path / "in.mp4", worlds.panorama(landscape()), panning, 1.6, rate=10)
    assert "lens curve from the camera's turning" in cli(*FIT).out
    assert misplacement(saved_camera(tmp_path / "lens.toml", rig), rig)[50] < 0.3


@pytest.mark.slow
def test_what_the_user_states_stays(cli, tmp_path):
    ONE_LENS.film(tmp_path / "in.mp4", worlds.panorama(landscape()), panning, 1.6, rate=10)
    assert "but the stated 180 is kept" in cli(*FIT, "--lens-fov", 180, "--center", "159,160").err
    [lens] = saved_camera(tmp_path / "lens.toml", ONE_LENS).lenses
    assert (lens.fov, *lens.center_pixels(ONE_LENS.size)) == pytest.approx((180, 159, 160))
    cli(*FIT, "--lens", "equisolid", "--overwrite")
    assert saved_camera(tmp_path / "lens.toml", ONE_LENS).lenses[0].model == "equisolid"


def test_a_camera_on_a_tripod_is_said_not_to_turn(cli, tmp_path):
    write(tmp_path / "in.png", ONE_LENS.photograph(worlds.panorama(landscape())))
    ffmpeg("-loop", 1, "-i", "in.png", "-t", 1, "-pix_fmt", "yuv420p", "in.mp4")
    result = cli(*FIT)
    assert "does not turn enough" in result.err
    assert "equidistant curve assumed" in result.out


@pytest.mark.parametrize(
    "path", [riding, lambda time: Pose(np.zeros(3), turned(roll=40 * time))], ids=["ride", "roll"]
)
def test_travel_or_a_roll_alone_calibrates_nothing(path):
    frames = ONE_LENS.frames(worlds.street(length=30), path, 1.2, rate=10)
    assert "does not turn enough" in self_calibrated(frames, 10)


def test_a_rolling_shutter_does_not_bend_the_curve():
    frames = rolling_shutter_frames(ONE_LENS, landscape(), 80, readout=0.03, count=24, rate=20)
    assert misplacement(self_calibrated(frames, 20), ONE_LENS)[50] < 0.3


@pytest.mark.slow
def test_a_camera_on_a_stick_with_its_owner_in_view(cli, tmp_path):
    rig = replace(CONSUMER_CAMERA, side=448, supersampling=1)
    world = worlds.room().with_carried(*worlds.owner())
    rig.film(tmp_path / "in.mp4", world, swinging, 4, rate=15)
    assert "lens curve from the camera's turning" in cli(*FIT).out
    assert misplacement(saved_camera(tmp_path / "lens.toml", rig), rig, world)[50] < 0.3
