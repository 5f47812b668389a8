"""A camera's own data, in axes and on a clock that nothing tells the program."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import psnr
from support.shaking import Filmed, degrees, lean, photograph, shake, street, turned

from fishstream.config import ConvertConfig
from fishstream.jobs import motion
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.telemetry.reading import read_source_telemetry
from fishstream.media.telemetry.samples import Telemetry
from fishstream.motion.analysis import MotionAnalysis
from fishstream.motion.gyro_sync import synchronize
from fishstream.motion.sensors import Sensors, Series
from fishstream.motion.track import OrientationTrack
from fishstream.settings import StabilizationOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LOCKED = StabilizationOptions(lock_direction=True)
TO_SENSOR = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
MIRRORED = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]])
READOUT = 0.03


def path(time):
    return turned(20 * time, 25, -55) @ shake(time, 2)


def sensors_of(path, axes=TO_SENSOR, delay=0.07):
    times = np.arange(-0.2, 1.2, 0.005)
    turns = Rotation.from_matrix([path(time) for time in times])
    rates = (turns[:-1].inv() * turns[1:]).as_rotvec() / 0.005 + 0.005  # with a bias
    up = turns.inv().apply([0, -1, 0])
    gyro = Series(times[1:] - 0.0025 + delay, rates @ axes.T)
    return Sensors(gyro, Series(times + delay, up @ axes.T))


@pytest.fixture
def measure(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "fishstream")

    def call(filmed, sensors, options):
        monkeypatch.setattr(motion, "read_source_telemetry", lambda _: Telemetry("test", sensors))
        return motion.measure(filmed, filmed.camera, options)

    return call


@pytest.fixture(scope="module")
def dark_at_the_end():
    return Filmed(path, 26, retouch=lambda picture, index: picture * (index < 20))


@pytest.mark.parametrize("axes", [TO_SENSOR, MIRRORED])
def test_a_gyro_sees_through_darkness_and_gravity_past_45_degrees(measure, dark_at_the_end, axes):
    options = replace(LOCKED, level=True)
    seen = dark_at_the_end.seen(measure(dark_at_the_end, sensors_of(path, axes), options))
    assert degrees(seen[0].T @ seen).max() < 0.3
    assert lean(seen).max() < 1


@pytest.mark.parametrize(("roll", "sign"), [(170, 1), (80, -1), (10, -1)])
def test_the_light_tells_up_from_down_whichever_way_gravity_counts(measure, roll, sign):
    def held(time):
        return turned(roll=roll) @ shake(time, 3)

    daylight = (street() * np.linspace(1, 0.5, len(street()))[:, None]).astype(np.uint8)
    filmed, sensors = Filmed(held, 12, globe=daylight), sensors_of(held)
    pull = Series(sensors.acceleration.times, sign * sensors.acceleration.values)
    correction = measure(
        filmed, replace(sensors, acceleration=pull), StabilizationOptions(level=True)
    )
    assert lean(filmed.seen(correction)).max() < 1


def test_gravity_alone_is_trusted_where_the_scene_confirms_it(measure, caplog):
    tilt = turned(0, 20, -9)
    filmed = Filmed(lambda _: tilt, 1)
    down = Series(np.zeros(1), tilt[1:2] @ TO_SENSOR.T)
    assert (
        lean(filmed.seen(measure(filmed, Sensors(gravity=down), StabilizationOptions(level=True))))
        < 0.01
    )
    assert not caplog.text
    wrong = Series(np.zeros(1), np.array([[0.6, 0.6, 0.5]]))
    assert (
        lean(filmed.seen(measure(filmed, Sensors(gravity=wrong), StabilizationOptions(level=True))))
        < 1
    )
    assert "the gravity data of the clip could not be matched" in caplog.text


def test_data_from_another_clip_is_not_used(measure, caplog):
    filmed = Filmed(path, 20)
    seen = filmed.seen(measure(filmed, sensors_of(lambda time: shake(2.3 * time, 2)), LOCKED))
    assert degrees(seen[0].T @ seen).max() < 0.1
    assert (
        "could not be matched to its picture; motion is measured from the picture instead"
        in caplog.text
    )


@pytest.mark.parametrize("scan", [1, -1, 0])
def test_a_rolling_shutter_is_corrected_whichever_way_it_runs(measure, scan):
    def jolting(time):
        return shake(time, 4)

    def rolling(_, index):
        moments = index / 30 + scan * READOUT * (np.arange(32) - 15.5) / 32
        turns = np.repeat([jolting(moment) for moment in moments], 8, axis=0)
        return photograph(street(), plain.rays @ turns.swapaxes(1, 2))

    plain = Filmed(jolting, 12, "dual-fisheye")
    filmed = Filmed(jolting, 12, "dual-fisheye", rolling)
    correction = measure(filmed, replace(sensors_of(jolting), readout=READOUT), LOCKED)
    is_inside = np.abs(plain.rays[..., 2]) > 0.1
    for frame, wanted in zip(filmed.frames(), plain.pictures, strict=True):
        unrolled = correction.remove_rolling_shutter(frame, filmed.camera)
        assert psnr(unrolled.planes[0], wanted, mask=is_inside) > 36
        assert (unrolled is frame) == (scan == 0)
    assert not scan or psnr(filmed.pictures[0], plain.pictures[0], mask=is_inside) < 30


@pytest.mark.parametrize(("axes", "delay"), [(np.eye(3), 0), (TO_SENSOR, 0.1)])
def test_an_orientation_log_is_matched_in_any_axes_and_at_any_delay(axes, delay):
    log_times, frame_times = np.arange(-0.2, 1.2, 0.005), np.arange(30) / 30
    logged = Rotation.from_matrix([axes @ path(time) @ axes.T for time in log_times])
    sensors = Sensors(orientation=Series(log_times + delay, logged.as_quat()))
    optical = OrientationTrack(frame_times, np.array([path(time) for time in frame_times]))
    sync = synchronize(sensors, optical, np.eye(3))
    assert sync.is_good
    assert np.array_equal(np.rint(sync.axes), axes.T)
    assert sync.delays.values == pytest.approx(delay, abs=0.002)
    steps = sync.track(optical, frame_times, np.eye(3)).steps(frame_times)
    assert np.degrees(np.abs(steps - optical.steps(frame_times))).max() < 0.04


def test_real_camm_data_is_matched_in_any_axes_and_at_any_delay(footage):
    with open_source(footage / "motion" / "vr180_camm_v1_cropped_5s.mp4") as source:
        camera = make_plan(source, ConvertConfig()).settings.camera
        analysis = MotionAnalysis(camera, finds_vertical=False)
        for frame in source.frames(end=2):
            analysis.add(frame)
        logged = read_source_telemetry(source.info).sensors.orientation
    picture = analysis.track()
    permuted = np.column_stack([logged.values[:, :3] @ TO_SENSOR.T, logged.values[:, 3]])
    cases = [(logged, np.eye(3), 0), (Series(logged.times + 0.1, permuted), TO_SENSOR.T, 0.1)]
    for series, axes, delay in cases:
        found = synchronize(Sensors(orientation=series), picture, camera.pose)
        assert found.is_good
        assert np.array_equal(np.rint(found.axes), axes)
        assert found.delays.values == pytest.approx(delay, abs=0.012)
        track = found.track(picture, picture.times, camera.pose)
        left = track.steps(picture.times) - picture.steps(picture.times)
        assert np.degrees(np.sqrt(np.mean(np.sum(left**2, axis=1)))) < 0.04
