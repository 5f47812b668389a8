"""Where lenses meet, and where a panorama's edges do."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import lettered_globe

from fishstream import Dewarper
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.maps import build_maps, is_seen
from fishstream.geometry.view import View

FRONT, BACK = 200, 100


def horizon(seam, lens_fov=200, **options):
    """The level of each degree of longitude, from a bright front lens and a dim back one."""
    frame = np.hstack([np.full((200, 200), level, np.uint8) for level in (BACK, FRONT)])
    dewarp = Dewarper(fit=False, lens_fov=lens_fov, seam=seam, size=(720, 360), **options)
    return dewarp(frame)[180, 360::2].astype(int)


def test_blend_fades_across_the_seam_and_nowhere_else():
    levels = horizon("blend")
    assert (levels[:85] == FRONT).all()
    assert (levels[95:] == BACK).all()
    assert (np.diff(levels) <= 0).all()
    assert np.abs(np.diff(levels)).max() < 25
    assert abs(levels[90] - (FRONT + BACK) / 2) < 8


def test_cut_switches_at_the_seam():
    assert horizon("cut").tolist() == [FRONT] * 90 + [BACK] * 90


def test_one_lens_shows_as_far_as_it_reaches():
    assert horizon("front").tolist() == [FRONT] * 100 + [0] * 80
    assert horizon("back").tolist() == [0] * 80 + [BACK] * 100


def test_lenses_that_only_touch_leave_no_crack_and_short_ones_a_gap():
    assert horizon("blend", 180).min() == BACK
    assert np.flatnonzero(horizon("blend", 170) == 0).tolist() == list(range(85, 95))


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic", "lanczos"])
def test_no_line_runs_between_lenses_that_only_touch(interp):
    y, x = np.indices((200, 200)) - 99.5
    disc = np.where(np.hypot(x, y) < 100, FRONT, 0).astype(np.uint8)
    dewarp = Dewarper(fit=False, lens_fov=180, size=(1200, 600), interp=interp)
    assert (dewarp(np.hstack([disc, disc])) == FRONT).all()


@given(
    projection=st.sampled_from(["perspective", "equirect", "cubemap", "fisheye"]),
    aim=st.tuples(*[st.floats(-180, 180)] * 3),
    lens_fov=st.floats(20, 360),
)
def test_a_pair_reads_all_that_each_lens_reads_alone(projection, aim, lens_fov):
    frame, size = (400, 200), (150, 100)
    lenses = tuple(replace(lens, fov=lens_fov) for lens in default_lenses("dual-fisheye", frame))
    camera = Camera("dual-fisheye", lenses)
    view = replace(View.default(projection, camera), yaw=aim[0], pitch=aim[1], roll=aim[2])
    pair, front, back = (
        build_maps(camera, frame, view, size, seam) for seam in ("blend", "front", "back")
    )
    assert (is_seen(pair.x) == (is_seen(front.x) | is_seen(back.x))).all()
    assert (np.isclose(pair.x, front.x) | np.isclose(pair.x, back.x)).all()
    mixed = pair.other_weight > 0
    assert np.allclose(pair.x[mixed] + pair.other_x[mixed], (front.x + back.x)[mixed])


def test_swapped_lenses():
    assert horizon("cut", swap_lenses=True).tolist() == [BACK] * 90 + [FRONT] * 90


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic", "lanczos"])
def test_longitude_wraps(interp):
    globe = lettered_globe()
    turned = Dewarper(layout="equirect", to="equirect", yaw=180, interp=interp)(globe)
    assert np.abs(turned.astype(int) - np.roll(globe, 512, axis=1)).max() <= 1


def test_the_wrap_is_interpolated_like_any_other_column():
    globe = lettered_globe()
    across_the_edge = Dewarper(layout="equirect", yaw=180, fov=20, size=(400, 200))(globe)
    in_the_middle = Dewarper(layout="equirect", fov=20, size=(400, 200))(np.roll(globe, 512, 1))
    assert np.abs(across_the_edge.astype(int) - in_the_middle).max() <= 2


@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_no_sky_in_the_floor(interp):
    globe = np.full((64, 128), 50, np.uint8)
    globe[:32] = 250
    floor = Dewarper(layout="equirect", pitch=-90, fov=30, size=(200, 200), interp=interp)(globe)
    assert (floor == 50).all()
