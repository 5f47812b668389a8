from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import make_clip, wait_for

from fishstream.geometry.maps import build_maps
from fishstream.geometry.projections import PROJECTIONS
from fishstream.media.opening import open_source
from fishstream.profiles.resolve import profile_of, resolve_settings
from fishstream.profiles.schema import Profile
from fishstream.viewer.controls import Controls
from fishstream.viewer.playback import CaptureLoop
from fishstream.viewer.rendering import view_outline

SIZE = (1000, 500)


def pressed(*keys, layout="fisheye"):
    controls = Controls(resolve_settings(Profile({"layout": layout}), SIZE), SIZE)
    for key in keys:
        controls.press(key)
    return controls.settings


@pytest.mark.parametrize(
    ("keys", "name", "value"),
    [
        (["+"], "fov", 85),
        (["-"] * 40, "fov", 175),
        (["right", "d"], "yaw", 10),
        (["left"] * 36 + ["a"], "yaw", 175),
        (["up", "w"], "pitch", 10),
        (["down", "s"] * 20, "pitch", -90),
        (["x", "x", "z"], "roll", 2),
        (["v"], "projection", "equirect"),
        (["m"], "pitch", -45),
    ],
)
def test_view_keys(keys, name, value):
    assert getattr(pressed(*keys).view, name) == value


def test_lens_keys():
    (lens,) = pressed(*"]][llljkki..,").camera.lenses
    assert lens.fov == 181
    assert lens.center_pixels(SIZE) == pytest.approx((501.5, 250.5))
    assert lens.radius_pixels(SIZE) == pytest.approx((251, 251))


def test_b_picks_the_lens_that_is_tuned():
    front, back = pressed(*"]b]]b[b]", layout="dual-fisheye").camera.lenses
    assert (front.fov, back.fov) == (194, 191)


def test_zero_resets():
    assert pressed(*"vm]l.x+0") == pressed()


def test_every_state_can_be_saved():
    for views in range(len(PROJECTIONS)):
        for mounts in range(3):
            settings = pressed(*"v" * views, *"m" * mounts, *"-" * 70, *"]" * 200)
            assert resolve_settings(profile_of(settings), SIZE) == settings


def test_a_file_loops_pauses_and_steps(tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=0.3, sound=False)
    with open_source(clip) as source, closing(CaptureLoop(source)) as feed:
        wait_for(lambda: feed.latest().time > 0.15)
        wait_for(lambda: feed.latest().time < 0.15)
        feed.toggle_pause()
        held = feed.latest()
        assert feed.latest(held, timeout=0.2) is held
        feed.step()
        assert (feed.latest(held, timeout=30).time - held.time) * 30 % 9 == 1


def steering(profile):
    return Controls(resolve_settings(profile, SIZE), SIZE)


def grid(name, mount="wall"):
    return Profile({"mount": mount}, views=({"projection": name},))


@pytest.mark.parametrize(
    ("place", "index"), [((0.1, 0.1), 0), ((0.9, 0.4), 1), ((0.4, 0.6), 2), ((1, 1), 3)]
)
def test_a_click_picks_the_view_that_keys_steer(place, index):
    controls = steering(grid("quad"))
    controls.select_view_at(*place)
    controls.press("x")
    assert [view.roll for view in controls.settings.views] == [2 * (i == index) for i in range(4)]


def test_steering_one_view_of_a_grid_leaves_the_size_and_the_others():
    controls = steering(grid("quad"))
    before = controls.settings.panes(SIZE)
    for key in "+v":
        controls.press(key)
    assert controls.view.projection == "equirect"
    assert controls.settings.panes(SIZE)[1:] == before[1:]


@pytest.mark.parametrize("name", ["quad", "double-panorama"])
def test_m_gives_the_grid_of_the_next_mount(name):
    controls = steering(grid(name))
    for mount in ("ceiling", "floor", "wall"):
        controls.press("m")
        assert controls.settings == resolve_settings(grid(name, mount), SIZE)


def test_g_goes_through_the_grids_and_back_to_the_profile():
    views = ({"name": "door", "pitch": 20}, {"name": "till", "pitch": -10}, {"name": "yard"})
    controls = steering(Profile(views=views))
    controls.press("3")
    counts = []
    for _ in range(4):
        controls.press("g")
        controls.press("+")
        counts.append(len(controls.settings.views))
        assert resolve_settings(profile_of(controls.settings), SIZE) == controls.settings
    assert counts == [1, 2, 4, 3]
    controls.press("m")
    assert [view.pitch for view in controls.settings.views] == [-25, -55, -45]


@pytest.mark.parametrize("mount", ["wall", "ceiling", "floor"])
@pytest.mark.parametrize("layout", ["fisheye", "dual-fisheye", "equirect", "cubemap"])
def test_aiming_puts_the_clicked_point_in_the_middle(layout, mount):
    controls = steering(
        Profile({"layout": layout, "mount": mount}, views=({"projection": "panini"},))
    )
    controls.look_at(0.4, 0.3)
    maps = build_maps(controls.settings.camera, SIZE, controls.view, (3, 3), "cut")
    assert (maps.x[1, 1], maps.y[1, 1]) == pytest.approx((399.5, 149.5), abs=0.3)


def test_aiming_turns_a_panorama_and_ignores_the_black_around_the_circle():
    controls = steering(grid("panorama", "ceiling"))
    controls.look_at(0.01, 0.01)
    assert controls.settings == controls.initial
    controls.look_at(0.5, 0.2)
    maps = build_maps(controls.settings.camera, SIZE, controls.view, (3, 3))
    assert controls.view.pitch == 0
    assert (maps.x[1, 1], maps.y[1, 1]) == pytest.approx((499.5, 124.5), abs=0.3)


def test_an_outline_follows_the_edge_of_the_view():
    (pane,) = resolve_settings(Profile(views=({"projection": "fisheye", "fov": 90},)), SIZE).panes(
        SIZE
    )
    flat = pane._replace(view=replace(pane.view, projection="perspective"))
    x, y = (np.concatenate(view_outline(flat, SIZE)) - (499.5, 249.5)).T
    off_axis = np.hypot(x, y) / 250 * np.pi / 2
    on_plane = np.tan(off_axis) * np.maximum(abs(x), abs(y)) / np.hypot(x, y)
    assert len(x) > 400
    assert on_plane == pytest.approx(1, abs=0.02)


def test_keyframes_are_marked_flown_through_replaced_and_removed():
    controls = steering(Profile({"layout": "equirect"}))
    for controls.time, yaw in ((3.0, 40), (1.0, -40)):
        controls.pan(yaw, 0)
        controls.add_keyframe()
    controls.time = 2.0
    assert controls.view.yaw == 20
    controls.time = 3.0
    controls.press("right")
    controls.time = 3.0004
    controls.add_keyframe()
    controls.press("0")
    assert [(each.time, each.yaw) for each in controls.settings.keyframes] == [(1, 0), (3, 45)]
    controls.time = 2.9
    assert [
        controls.remove_keyframe().time,
        controls.remove_keyframe().time,
        controls.remove_keyframe(),
    ] == [1, 3, None]


@given(st.lists(st.sampled_from([*"vvvgm0+-2e", "right"]), max_size=30))
def test_no_run_of_keys_makes_keyframes_that_cannot_be_saved(keys):
    controls = steering(Profile({"layout": "dual-fisheye"}))
    for controls.time, key in enumerate(keys):
        if key == "e":
            controls.add_keyframe()
        controls.press(key)
    assert resolve_settings(profile_of(controls.settings), SIZE) == controls.settings
