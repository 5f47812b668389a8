"""Real lens curves, from pictures that say nothing about their camera."""

from dataclasses import replace

import numpy as np
import pytest
from support import worlds
from support.fit_rigs import landscape
from support.rigs import CONSUMER_CAMERA, CURVES, Pose, Rig, turned
from support.shapes import misplacement, planned

from fishstream.estimate.lens_curve import KNOWN_LENSES, RIM_TERMS, curved, rim_bend
from fishstream.geometry.lens import Lens

OBLIQUE = Pose(np.zeros(3), turned(30, 5, -3))


def median_error(rig, picture, **options):
    return np.median(misplacement(planned(picture, **options).settings.camera, rig))


@pytest.mark.parametrize(
    ("row", "name"), [(0, "x5"), (1, "osmo-360"), (2, "one-rs"), (3, "one-rs-back")]
)
def test_the_prior_holds_the_published_curves(row, name):
    angles = np.radians(np.arange(101))
    nominal = CURVES[name](angles) / CURVES[name](np.pi / 2) * 90
    lens = curved(Lens(fov=2 * nominal[-1]), np.append(0, KNOWN_LENSES[row]))
    assert np.degrees(lens.theta_at(nominal / nominal[-1])) == pytest.approx(range(101), abs=0.06)


def test_the_overlap_can_bend_only_the_rim():
    lens = curved(Lens(fov=195), RIM_TERMS * 0.3)
    inside = np.arange(81)
    assert rim_bend(RIM_TERMS * 0.3) == pytest.approx(0.3, abs=0.1)
    assert np.degrees(lens.theta_at(inside / 97.5)) == pytest.approx(inside, abs=0.2)


@pytest.mark.parametrize(
    "rig",
    [CONSUMER_CAMERA, Rig("one-rs"), Rig("equisolid", fov=210)],
    ids=lambda rig: rig.curve,
)
def test_a_room_shows_the_curve(rig):
    picture = rig.photograph(worlds.room(2), OBLIQUE)
    assert median_error(rig, picture) < 0.6
    assert median_error(rig, picture, lens="equidistant") > 1.3


@pytest.mark.slow
def test_a_room_shows_the_curve_of_one_lens():
    rig = Rig("one-rs", lenses=1, side=640)
    picture = rig.photograph(worlds.room(2), OBLIQUE)
    assert median_error(rig, picture) < 0.6
    assert median_error(rig, picture, lens="equidistant") > 1


@pytest.mark.slow
def test_a_stated_fov_stays_and_the_curve_is_still_found():
    rig = Rig("osmo-360")
    camera = planned(rig.photograph(worlds.room(2), OBLIQUE), lens_fov=200).settings.camera
    assert [lens.fov for lens in camera.lenses] == [200, 200]
    assert np.median(misplacement(camera, rig)) < 0.5


def test_the_overlap_alone_never_bends_the_lens():
    rig = Rig("osmo-360")
    plan = planned(rig.photograph(worlds.panorama(landscape())))
    assert [lens.model for lens in plan.settings.camera.lenses] == ["equidistant"] * 2
    assert plan.estimation.pair.after > 0.9


@pytest.mark.slow
def test_a_crooked_room_does_not_bend_an_ideal_lens():
    rig = Rig()
    stretch = turned(30) @ np.diag([1, 1, 1.08])
    rays = worlds.sphere_rays(2048) @ stretch.T.astype(np.float32)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    light, _ = worlds.room(2).trace(*Pose(), np.zeros(3), rays, np.radians(0.3))
    picture = rig.photograph(replace(worlds.room(2), sky=light, solids=[]))
    assert median_error(rig, picture) < 0.1


def test_lines_that_cross_the_seam_squarely_do_not_widen_the_fov():
    """They match at any FOV, and the search favours a wide overlap."""
    rig = replace(CONSUMER_CAMERA, fov=196.0)
    picture = rig.photograph(worlds.room(0, plain=True))
    assert median_error(rig, picture, layout="dual-fisheye") < 3
