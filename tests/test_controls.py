from contextlib import closing

import pytest
from support import make_clip, wait_for

from fishstream.geometry.projections import PROJECTIONS
from fishstream.live.controls import Controls
from fishstream.live.feed import Feed
from fishstream.media.opening import open_source
from fishstream.profiles.schema import Profile
from fishstream.profiles.settle import profile_of, settle

SIZE = (1000, 500)


def pressed(*keys, layout="fisheye"):
    controls = Controls(settle(Profile({"layout": layout}), SIZE), SIZE)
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
            assert settle(profile_of(settings), SIZE) == settings


def test_a_file_loops_pauses_and_steps(tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=0.3, sound=False)
    with open_source(clip) as source, closing(Feed(source)) as feed:
        wait_for(lambda: feed.latest().time > 0.15)
        wait_for(lambda: feed.latest().time < 0.15)
        feed.toggle_pause()
        held = feed.latest()
        assert feed.latest(held, timeout=0.2) is held
        feed.step()
        assert (feed.latest(held, timeout=30).time - held.time) * 30 % 9 == 1
