"""Motion from the picture alone, against the path that the camera was given."""

import runpy
from fractions import Fraction
from itertools import pairwise

import cv2
import numpy as np
import pytest
from support.shaking import RATE, Filmed, degrees, lean, rays_of, shake, street, turned

from fishstream.demo import DemoSource
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.maps import build_maps, is_seen
from fishstream.geometry.view import View
from fishstream.jobs.motion import measure
from fishstream.motion.correction import MotionCorrection, rotate_views
from fishstream.motion.live import LiveStabilizer
from fishstream.motion.track import OrientationTrack
from fishstream.settings import Settings, StabilizationOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LOCKED = StabilizationOptions(lock_direction=True)


def wander(seen):
    return degrees(seen[0].T @ seen).max()


def steps(seen):
    return degrees(seen[:-1].swapaxes(1, 2) @ seen[1:])


def stabilized(filmed, options=LOCKED):
    return filmed.seen(measure(filmed, filmed.camera, options))


@pytest.mark.parametrize("layout", ["fisheye", "cubemap", "perspective"])
def test_every_layout_is_followed(layout):
    assert wander(stabilized(Filmed(shake, 10, layout))) < 0.1


def test_a_rig_that_swings_with_a_shape_fixed_to_it():
    rays = rays_of("dual-fisheye")
    is_shape = (rays[..., 1] > 0.55) | (rays @ [0.5, 0.3, -0.81] > 0.85)
    shape = np.random.default_rng(0).choice([0, 255], (32, 64)).repeat(8, 0).repeat(8, 1)

    def swing(time):
        return turned(45 - 45 * np.cos(np.pi * time), 8, -10) @ shake(time)

    def mounted(picture, _):
        return np.where(is_shape, shape, picture // 2).astype(np.uint8)

    filmed = Filmed(swing, RATE + 1, "dual-fisheye", mounted)
    seen = stabilized(filmed, StabilizationOptions(lock_direction=True, level=True))
    assert wander(seen) < 0.5
    assert lean(seen).max() < 2


def test_a_tripod_stays_still_while_something_passes():
    random = np.random.default_rng(0)

    def passing(picture, index):
        picture[70:190, 4 * index :][:, :130] = street(1)[:120, :130]
        return cv2.add(picture, random.integers(0, 8, picture.shape, np.uint8))

    filmed = Filmed(lambda _: turned(), 20, retouch=passing)
    assert degrees(stabilized(filmed, StabilizationOptions(stabilize=True))).max() < 0.02


def test_travel_is_not_rotation():
    camera = Camera("dual-fisheye", default_lenses("dual-fisheye", (512, 256)))
    room = DemoSource(camera, (512, 256))

    def beside_a_wall(_, index):
        return room.picture(np.array([1.0, 0, -0.6 + index / 25]), turned())

    seen = stabilized(Filmed(lambda _: turned(), 25, "dual-fisheye", beside_a_wall))
    assert wander(seen) < 1


@pytest.mark.parametrize("gap", ["darkness", "wall", "cut"])
def test_a_break_in_the_picture_gives_no_jump(gap):
    elsewhere = Filmed(lambda time: turned(time * 10), 18, globe=street(1)).pictures

    def broken(picture, index):
        if gap == "cut":
            return picture if index < 9 else elsewhere[index]
        return np.full_like(picture, 150 * (gap == "wall")) if 6 <= index < 12 else picture

    filmed = Filmed(lambda time: turned(time * 10), 18, retouch=broken)
    correction = measure(filmed, filmed.camera, LOCKED)
    assert steps(np.array([correction.at(time) for time in filmed.times])).max() < 0.5


def test_a_pan_is_followed_without_lag():
    times = np.arange(6 * RATE) / RATE
    pan = np.array([turned(100 * time) for time in times])
    turns = pan @ np.array([shake(time) for time in times])
    correction = MotionCorrection.of(
        OrientationTrack(times, turns), StabilizationOptions(stabilize=True)
    )
    seen = turns @ np.array([correction.at(time) for time in times])
    assert degrees(pan.swapaxes(1, 2) @ seen)[RATE:-RATE].max() < 0.1
    assert np.ptp(steps(seen)) < 0.05


def test_a_flat_view_is_stabilized_less_before_it_shows_black():
    filmed = Filmed(lambda time: turned(120 * time) @ shake(time), 20, "fisheye")
    size = filmed.info.size
    settings = Settings(filmed.camera, (View(fov=110),), (32, 18), stabilization=LOCKED)

    def shows_black(turn):
        view = rotate_views(settings, turn).view
        return not is_seen(build_maps(filmed.camera, size, view, (32, 18)).x).all()

    free = measure(filmed, filmed.camera, LOCKED)
    assert shows_black(free.at(filmed.times[-1]))
    held = free.limited_to_coverage(settings, size)
    assert not any(shows_black(held.at(time)) for time in filmed.times)
    assert degrees(held.at(filmed.times[-1])) > 25
    live = LiveStabilizer()
    assert not any(shows_black(live.rotation(frame, settings)) for frame in filmed.frames())


def test_live_stabilization_removes_most_shake():
    filmed = Filmed(shake, 20)
    settings = Settings(
        filmed.camera, (View(),), stabilization=StabilizationOptions(stabilize=True)
    )
    live = LiveStabilizer()
    seen = filmed.turns @ np.array([live.rotation(frame, settings) for frame in filmed.frames()])
    assert steps(seen).mean() < steps(filmed.turns).mean() / 8


def test_the_real_walk_keeps_an_eighth_of_its_jitter(cli, footage):
    tool = runpy.run_path(str(footage.parent / "tools" / "shake_score.py"))
    source = footage / "motion" / "equirect_walk_18s.mp4"
    span = ["--from", "equirect", "--start", 5, "--duration", float(Fraction(2, 3))]
    cli("convert", source, *span, "--to", "equirect", "-o", "plain.mp4")
    cli("convert", source, *span, "--stabilize", "-o", "steady.mp4")

    def jitter(name):
        pictures = list(tool["frames"](name))[8:18]
        turns = [tool["turn"](*pair) for pair in pairwise(pictures)]
        return np.linalg.norm(np.diff(turns, axis=0))

    assert jitter("steady.mp4") < jitter("plain.mp4") / 8
