"""Travel, a mount in view and a track that slips must not leave the picture worse than it came."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import psnr, read, rigs, steadying, worlds, write
from support.shaking import RATE, Filmed, degrees, lean, rays_of, shake, turned

from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.maps import build_maps, is_seen
from fishstream.jobs.motion import measure
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.read.source import SingleFrameSource
from fishstream.motion.correction import MotionCorrection, rotate_views
from fishstream.motion.features import RayPairs
from fishstream.motion.levelling import DownObservation, is_confirmed, level_shot, tilt_drift
from fishstream.motion.rolling_shutter import READOUT_PHASES
from fishstream.motion.rotation_fit import fit_egomotion
from fishstream.motion.rotations import DOWN, angle_between, normalize, rotate
from fishstream.motion.track import OrientationTrack
from fishstream.settings import StabilizationOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LEVEL, LOCKED = StabilizationOptions(level=True), StabilizationOptions(lock_direction=True)
RIG = rigs.Rig(side=256, fov=190, fill=1, noise=1.5, supersampling=1)
NOISE = np.radians(0.1)
TIMES = np.arange(12 * RATE) / RATE


def corners(turn, travel, attached):
    """Of things 3 to 10 metres away, above the horizon and mostly on one side, and of a mount."""
    random = np.random.default_rng(0)
    rays = normalize(random.normal(size=(300 + attached, 3)) - [0.5, 1, 0])
    after = normalize(rays * random.uniform(3, 10, (len(rays), 1)) - travel) @ turn
    rays[300:] *= -1
    after[300:] = rays[300:]
    after = normalize(after + random.normal(0, NOISE / 4, after.shape))
    return RayPairs(rays, after, np.arange(len(rays)), len(rays))


@pytest.mark.parametrize("turn", [turned(), turned(0.6, 0, 0.4)], ids=["straight", "bend"])
@pytest.mark.parametrize("attached", [0, 400])
def test_rotation_is_separated_from_translation_and_from_a_mount(turn, attached):
    pairs = corners(turn, [0, 0, 0.2], attached)
    found = fit_egomotion(pairs, np.ones(pairs.corner_count), turned(0, -1.5), NOISE)
    assert degrees(turn.T @ found.rotation) < 0.05


def test_hedges_that_stream_past_do_not_turn_a_ride_over():
    world = steadying.avenue().with_carried(*worlds.vehicle())
    ride = steadying.Recording(RIG, world, steadying.gliding, 1.5, 20)
    assert degrees(ride.corrected(LOCKED)).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [LEVEL, LOCKED], ids=["level", "locked"])
def test_the_real_ride_stays_level(footage, options):
    with open_source(footage / "video" / "gear360_road_720p.mp4") as source:
        camera = make_plan(source, ConvertConfig()).settings.camera
        correction = measure(source, camera, options)
    assert lean([correction.at(time) for time in correction.times]).max() < 3


def test_a_camera_that_swings_with_its_owner_in_view_is_levelled():
    world = worlds.room().with_carried(*worlds.owner())
    swing = steadying.Recording(RIG, world, lambda time: rigs.swinging(time + 0.5), 1, 15)
    assert lean(swing.turns).min() > 10
    assert lean(swing.corrected(LEVEL)).max() < 2
    assert lean(swing.corrected_live(LEVEL)).max() < 2


def lean_left(actual, drift, looks, uncertainty=1.5):
    """Of a camera whose track drifts, and whose scene shows the true down at the times `looks`."""
    turns = np.array([actual(time) for time in TIMES])
    track = OrientationTrack(TIMES, np.array([drift(time) for time in TIMES]) @ turns)
    observations = [
        DownObservation(time, 3 * time, drift(time) @ DOWN, np.radians(uncertainty))
        for time in looks
    ]
    found = level_shot(observations, track, 3 * TIMES)
    down_vectors = rotate(turns @ track.rotations.swapaxes(1, 2), found.down_vectors)
    return np.degrees(angle_between(down_vectors, DOWN)), found.is_distrusted


@pytest.mark.parametrize("looks", [[0, 2, 4, 6], [0, 2, 4, 6, 8, 10, 11.9]], ids=["unseen", "seen"])
def test_a_track_that_runs_away_does_not_tilt_a_level_camera(looks):
    left, _ = lean_left(lambda _: turned(), lambda time: turned(0, 18 * max(time - 7.5, 0)), looks)
    assert left.max() < 1


def test_a_tilt_that_no_observation_confirms_is_distrusted():
    _, is_distrusted = lean_left(lambda _: turned(), lambda time: turned(0, 9 * time), [0])
    assert is_distrusted[RATE:].all()


def test_a_slow_drift_is_pulled_back():
    left, is_distrusted = lean_left(
        lambda time: turned(0, 20) @ shake(time), lambda time: turned(0, 0, time / 2), range(13)
    )
    assert left.max() < 2
    assert not is_distrusted.any()


def test_a_locked_view_learns_of_its_drift_beyond_the_uncertainty():
    observations = [
        DownObservation(time, 10 * time, turned(0, time) @ DOWN, np.radians(1))
        for time in range(13)
    ]
    first, down_vectors = tilt_drift(observations, TIMES)
    drift = np.degrees(angle_between(down_vectors, first))
    assert drift[0] < 0.2
    assert 8 < drift[-1] < 12


def test_an_uncertain_observation_needs_a_second_one():
    uncertain = DownObservation(0, 0, turned(0, 20) @ DOWN, np.radians(14))
    assert not is_confirmed(uncertain, [None, uncertain._replace(down=DOWN)])
    assert is_confirmed(uncertain, [None, uncertain])


def test_sloping_ground_does_not_tilt_a_level_still():
    rays = rays_of("equirect", (768, 384))
    sky = np.full_like(worlds.sky(), 0.6)
    ground = worlds.World(sky, [worlds.box((0, 2, 0), (24, 1, 24), 0.2, worlds.GRAIN, 3)])
    light, _ = ground.trace(np.zeros(3), turned(0, 5), np.zeros(3), rays.astype(np.float32), 0.01)
    still = SingleFrameSource(Frame.of(worlds.to_srgb(light).astype(np.uint8)))
    assert degrees(measure(still, Camera("equirect", ()), LEVEL).at(0)) < 0.01


def test_a_seam_is_not_taken_for_an_upright():
    random = np.random.default_rng(0)
    field = np.repeat([200, 70], 128)[:, None] + random.normal(0, 9, (256, 512))
    tilt = turned(0, 25)
    is_darker = rays_of("equirect") @ turned(0, -20)[:, 2] > 0
    filmed = Filmed(
        lambda _: tilt,
        1,
        retouch=lambda picture, _: np.where(is_darker, picture // 2, picture),
        globe=cv2.GaussianBlur(field, (0, 0), 1).astype(np.uint8),
    )
    assert lean(filmed.seen(measure(filmed, filmed.camera, LEVEL)))[0] < 2


def test_an_upside_down_panorama_is_turned_over_unless_it_is_rolled(cli, tmp_path):
    upright = RIG.truth(worlds.street(), width=768)
    write(tmp_path / "in.png", upright[::-1, ::-1].copy())
    options = ["--from", "equirect", "--to", "equirect", "--size", "768x384", "--level"]
    assert "upside down" in cli("convert", "in.png", "-o", "auto.png", *options).err
    cli("convert", "in.png", "-o", "rolled.png", *options, "--roll", 180)
    assert min(psnr(read(name), upright) for name in ("auto.png", "rolled.png")) > 30


@pytest.mark.parametrize("projection", ["perspective", "stereographic", "fisheye"])
@pytest.mark.parametrize("fill", [1, 1.5], ids=["circle", "filled frame"])
def test_a_view_that_fits_is_stabilized_and_shows_no_black(projection, fill):
    size, output = (320, 240), (96, 54)
    [lens] = default_lenses("fisheye", size)
    camera = Camera(lenses=(replace(lens, fov=170, radius=tuple(np.multiply(lens.radius, fill))),))
    options = {"layout": "fisheye", "lens_fov": 170, "radius": 120 * fill, "fit": False}
    options |= {"to": projection, "fov": "fit", "size": output, "stabilize": True, "level": True}
    blank = SingleFrameSource(Frame.of(np.zeros(size[::-1], np.uint8)))
    settings = make_plan(blank, ConvertConfig.from_options(options)).settings
    times = TIMES[:RATE]
    turns = np.array([turned(0, 20 * time, 9 * time) @ shake(time) for time in times])
    readout_rotations = np.radians(READOUT_PHASES[:, None] * [3, 0, 0]) * np.ones((RATE, 1, 1))
    down_vectors = np.broadcast_to(DOWN, (RATE, 3))
    wanted = MotionCorrection.of(
        OrientationTrack(times, turns), settings.stabilization, down_vectors
    )
    held = replace(wanted, readout_rotations=readout_rotations).limited_to_coverage(settings, size)

    def seen(turn):
        return is_seen(build_maps(camera, size, rotate_views(settings, turn).view, output).x)

    drawn = seen(np.eye(3))
    assert not seen(wanted.at(times[-1]))[drawn].all()
    corrections = np.array([held.at(time) for time in times])
    for first_or_last_row in turned(0, 1.5), turned(0, -1.5):
        assert all(seen(first_or_last_row @ turn)[drawn].all() for turn in corrections)
    jitter_off, jitter_on = (
        steadying.jitters(each).mean() for each in (turns, turns @ corrections)
    )
    assert jitter_on < jitter_off / 2
