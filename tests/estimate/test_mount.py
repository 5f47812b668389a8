"""The mount of one lens, and each cue for it, in generated scenes."""

import cv2
import numpy as np
import pytest
from support import worlds
from support.fit_pictures import scenery, with_noise
from support.rigs import Pose, Rig, turned

from fishstream.estimate.orientation import likely_mount, mount_cues

SIDE = 384
PITCHES = {"wall": 0, "ceiling": -90, "floor": 90}
CAMERA = Rig(lenses=1, side=SIDE, fov=185, fill=1, supersampling=1)
IS_INSIDE = np.isfinite(CAMERA.rays())


def view(world, mount):
    return CAMERA.photograph(world, Pose(rotation=turned(25, PITCHES[mount])))


def dotted(level, dot_level):
    picture = np.full((SIDE, SIDE, 3), level, np.uint8)
    for place in np.random.default_rng(0).integers(0, SIDE, (80, 2)):
        cv2.circle(picture, place.tolist(), 1, (dot_level,) * 3, cv2.FILLED)
    return with_noise(picture, 1) * IS_INSIDE


@pytest.mark.parametrize("mount", PITCHES)
@pytest.mark.parametrize("scene", [worlds.room, worlds.street])
def test_the_mount_is_found_indoors_and_out(scene, mount):
    assert likely_mount([view(scene(1), mount)]) == mount


@pytest.mark.parametrize("level", [8, 25])
def test_a_night_sky_with_nothing_but_stars_is_seen_from_the_floor(level):
    assert likely_mount([dotted(level, 160)]) == "floor"


def test_bright_blobs_are_lights_and_dark_ones_are_not():
    assert mount_cues(dotted(120, 250)).lights > 1
    assert mount_cues(dotted(120, 10)).lights < -1


def test_only_a_level_camera_has_the_horizon_across_its_middle():
    horizons = {mount: mount_cues(view(worlds.room(), mount)).horizon for mount in PITCHES}
    assert horizons["wall"] > max(horizons["ceiling"], horizons["floor"]) + 0.3


def test_a_sky_is_emptier_and_burns_out_more_than_a_cluttered_floor():
    sky = mount_cues(view(worlds.World(1.3 * worlds.sky("overcast")), "floor"))
    floor = mount_cues(view(worlds.room(), "ceiling"))
    assert sky.emptiness > floor.emptiness + 1
    assert sky.clipping > floor.clipping + 1


def test_a_grey_picture_says_nothing_of_daylight():
    grey = np.repeat(scenery(SIDE, SIDE)[..., :1], 3, axis=2)
    assert mount_cues(grey).daylight == 0


@pytest.mark.parametrize("level", [0, 128])
def test_a_blank_view_gives_no_cues(level):
    assert mount_cues(np.full((24, 24, 3), level, np.uint8)) is None
