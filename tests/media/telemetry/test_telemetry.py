"""Motion data is read as other programs read it, and any bytes give a sound result."""

import io
import json
import os
import struct
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import make_clip, need
from support.camera_files import MAGIC, append, message
from support.telemetry_files import (
    add_data_track,
    add_to_movie,
    box,
    camm,
    gpmf,
    gpmf_payload,
    gpmf_stream,
    theta_table,
)

from fishstream.media.telemetry import camm as camm_parser
from fishstream.media.telemetry import gpmf as gpmf_parser
from fishstream.media.telemetry import insta360, theta
from fishstream.media.telemetry.reading import read_movie_metadata, read_telemetry
from fishstream.media.telemetry.samples import DataPacket

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
fuzz = settings(max_examples=int(os.environ.get("FISHSTREAM_FUZZ", 60)))

NOON = datetime(2024, 5, 6, 12, tzinfo=UTC).timestamp()
NOON_IN_GPS_TIME = 1399032018


def exiftool(path, tag):
    """Every value of a tag, as numbers."""
    command = [need("ExifTool"), "-ee", "-n", "-a", "-s3", f"-{tag}", path]
    return [float(line) for line in subprocess.check_output(command).split()]


@pytest.fixture
def clip(tmp_path):
    return make_clip(tmp_path / "clip.mp4", size="32x16", sound=False)


def test_a_plain_video_holds_nothing(clip):
    assert read_telemetry(clip).kinds == []


def test_real_gopro_data(footage):
    path = footage / "motion/gopro_max_heromode.mp4"
    telemetry = read_telemetry(path)
    sensors = telemetry.sensors
    assert telemetry.kinds == ["gyro", "orientation", "gravity", "gps"]
    latitudes = exiftool(path, "Track4:GPSLatitude")
    assert [fix.latitude for fix in telemetry.fixes] == pytest.approx(latitudes, abs=1e-8)
    assert telemetry.fixes[0].utc == datetime(2019, 11, 18, 23, 45, 14, tzinfo=UTC).timestamp()
    assert sensors.readout == pytest.approx(0.0206, abs=1e-4)
    assert sensors.gyro.times[0] == pytest.approx(-0.005, abs=0.001)
    assert 1 / np.diff(sensors.gyro.times) == pytest.approx(197.5, abs=0.5)
    assert sensors.orientation.times == pytest.approx(np.arange(316) * 1001 / 30000, abs=0.001)
    down = Rotation.from_quat(sensors.orientation.values).apply(sensors.gravity.values)
    assert down.std(axis=0).max() < 0.03  # it stands still in the world


def test_a_real_payload_of_a_fusion(footage):
    content = (footage / "motion/gopro_fusion_1s.gpmf").read_bytes()
    telemetry = gpmf_parser.parse([DataPacket(0, 1.001, content)])
    assert len(telemetry.sensors.gyro) == 3300
    assert np.linalg.norm(telemetry.sensors.acceleration.values, axis=1).mean() == pytest.approx(
        1, abs=0.1
    )
    assert telemetry.fixes[0][1:3] == pytest.approx((33.1266, -117.3274), abs=1e-4)


def test_real_insta360_theta_and_camm_data(footage):
    one_r = read_telemetry(footage / "video/insta360_oner_black_1s.insv")
    assert one_r.kinds == ["gyro", "gravity"]  # its two fixes are at 0, 0
    assert one_r.sensors.readout == pytest.approx(0.0223, abs=1e-4)
    assert np.linalg.norm(one_r.sensors.acceleration.values.mean(0)) == pytest.approx(1, abs=0.01)
    assert one_r.sensors.gyro.times[0] < 0 < 0.9 < one_r.sensors.gyro.times[-1] < 1.2
    tilt = read_telemetry(footage / "video/theta_s_native_1s.mp4").sensors.acceleration
    assert tilt.values.mean(axis=0) == pytest.approx([-0.12, -1.01, 0.20], abs=0.01)
    turns = read_telemetry(footage / "motion/camm_flat_8_frames.mp4").sensors.orientation
    assert np.diff(turns.times[1:]) == pytest.approx(np.full(45, 0.005), abs=0.001)


@pytest.mark.parametrize("stamp", [NOON_IN_GPS_TIME, NOON])
def test_camm_in_a_file(tmp_path, stamp):
    date = ["-metadata", "creation_time=2024-05-06T12:00:00Z"]
    clip = make_clip(tmp_path / "clip.mp4", *date, size="32x16", sound=False)
    samples = [
        camm(0, "3f", 0, 0.5, 0),
        camm(1, "2i", 1_000_000, 20_000_000),
        camm(2, "3f", 1, 2, 3) + camm(3, "3f", 0, -9.80665, 0),
        camm(6, "di2d7f", stamp, 0, 1, 1, *[0] * 7),  # no lock
        camm(6, "di2d7f", stamp, 3, -33.5, 151.25, 12, *[0] * 6),
    ]
    add_data_track(clip, b"camm", [(index / 10, each) for index, each in enumerate(samples)])
    telemetry = read_telemetry(clip)
    sensors = telemetry.sensors
    assert exiftool(clip, "GPSLongitude") == [1, 151.25]
    assert list(telemetry.fixes) == [pytest.approx((0.4, -33.5, 151.25, 12, NOON), abs=1e-6)]
    assert sensors.orientation.values[0] == pytest.approx([0, np.sin(0.25), 0, np.cos(0.25)])
    assert (*sensors.gyro.times, *sensors.gyro.values[0]) == pytest.approx((0.2, 1, 2, 3))
    assert sensors.acceleration.values[0] == pytest.approx([0, -1, 0])
    assert sensors.readout == 0.02
    assert read_telemetry(clip, until=0.15).kinds == ["orientation"]


def gps9(latitude, second, lock):
    scales = np.array([10**7, 10**7, 1000, 1000, 100, 1, 1000, 100, 1], ">i4")
    row = round(latitude * 1e7), -(10**7), 5000, 0, 0, 8892, (43200 + second) * 1000, 150, lock
    return [
        gpmf(b"TYPE", b"c", 1, b"lllllllSS"),
        gpmf(b"SCAL", b"l", 4, scales.tobytes()),
        gpmf(b"GPS9", b"?", 32, struct.pack(">7i2H", *row)),
    ]


@pytest.mark.parametrize("pace", [1, 10])
def test_gpmf_is_timed_by_the_video_even_in_a_time_lapse(clip, pace):
    payloads = [
        gpmf_payload(
            gpmf_stream(b"SHUT", [[1]] * 30, 1, stamp=7 + pace * second),
            gpmf_stream(b"GYRO", [[0.5, 0, -1]] * 100, 900, stamp=7 + pace * (second + 0.004)),
            gps9(51 + second, second, lock=3 if second else 0),
        )
        for second in range(3)
    ]
    telemetry = read_telemetry(add_data_track(clip, b"gpmd", list(enumerate(payloads))))
    assert telemetry.sensors.gyro.times == pytest.approx(np.arange(300) / 100 + 0.004)
    assert telemetry.sensors.gyro.values[0] == pytest.approx([0.5 * pace, 0, -pace])
    expected = [(1, 52, -1, 5, NOON + 1), (2, 53, -1, 5, NOON + 2)]
    assert np.array(telemetry.fixes) == pytest.approx(np.array(expected), abs=1e-6)


def test_gpmf_with_the_older_gps_and_a_stabilized_picture():
    half = np.sqrt(0.5)
    content = gpmf_payload(
        gpmf_stream(b"CORI", [[1, 0, 0, 0]], 32767, stamp=1),
        gpmf_stream(b"IORI", [[half, 0, 0, half]], 32767, stamp=1),  # 90 degrees about z
        gpmf_stream(b"GRAV", [[1, 0, 0]], 900, stamp=1),
        [gpmf(b"GPSU", b"U", 16, b"240506120000.000"), *gpmf_stream(b"GPS5", [[1, 2, 3, 0, 0]], 1)],
    )
    telemetry = gpmf_parser.parse([DataPacket(0, 1, content)], SETTINGS)
    sensors = telemetry.sensors
    assert telemetry.fixes == ((0, 1, 2, 3, NOON),)
    assert sensors.readout == 0.02
    assert sensors.gravity.values[0] == pytest.approx([0, 1, 0], abs=1e-4)
    down = Rotation.from_quat(sensors.orientation.values).apply(sensors.gravity.values)
    assert down[0] == pytest.approx([1, 0, 0], abs=1e-4)


def test_gpmf_without_stamps_gets_a_steady_rate():
    contents = [gpmf_payload(gpmf_stream(b"GYRO", [[1, 0, 0]] * n, 1)) for n in (197, 198) * 4]
    payloads = [DataPacket(second, 1, content) for second, content in enumerate(contents)]
    steps = np.diff(gpmf_parser.parse(payloads).sensors.gyro.times)
    assert 1 / steps == pytest.approx(197.5, abs=0.05)


INSTA360 = {
    1: message({24: 5000, 29: 1}) + b"\xe1\x01" + struct.pack("<d", -6),
    3: b"".join(struct.pack("<Q6d", 4990 + 2 * n, 0, 0, 1, n, 0, 0) for n in range(3)),
    7: b"".join(
        struct.pack("<QHcdcdc3d", int(NOON) + second, 250, lock, 33.5, b"S", 70.5, b"W", 1, 2, 520)
        for second, lock in enumerate([b"V", b"A"])
    ),
}


def test_insta360_in_a_file(clip):
    body = b"".join(
        it + struct.pack("<BBI", kind == 1, kind, len(it)) for kind, it in INSTA360.items()
    )
    append(clip, body + bytes(32) + struct.pack("<II", len(body) + 72, 3) + MAGIC)
    telemetry = read_telemetry(clip)
    assert exiftool(clip, "GPSLatitude") == [-33.5]
    assert telemetry.fixes == ((1, -33.5, -70.5, 520, NOON + 1.25),)
    assert telemetry.sensors.gyro.times == pytest.approx([-0.004, -0.002, 0])
    assert telemetry.sensors.gyro.values[:, 0].tolist() == [0, 1, 2]


def test_insta360_raw_counts_are_scaled_by_the_stated_ranges():
    metadata = message({24: 1000, 62: 1, 65: message({1: 32, 2: 1000})})
    sample = struct.pack("<Q6H", 3000, 32768 + 1024, 32768, 32768, 32768, 32768, 16384)
    sensors = insta360.parse({1: metadata, 3: sample}).sensors
    assert sensors.gyro.times == pytest.approx([0.002])
    assert sensors.acceleration.values[0] == pytest.approx([1, 0, 0])
    assert sensors.gyro.values[0] == pytest.approx(np.radians([0, 0, -500]))


def test_the_tilt_table_of_a_theta_s():
    table = struct.pack(">I44x6h", 1, 0, -16384, 4096, 0, 0, 0)
    assert theta.parse({b"RDT5": table}).sensors.acceleration.values.tolist() == [[0, -1, 0.25]]


def theta_boxes(order="<"):
    return {
        b"RDTA": theta_table("4fQ", [(0, 0, 9.80665, 0, 9 * 10**8)], order),
        b"RDTB": theta_table("4fQ", [(1, 2, 3, 0, n * 10**9) for n in (1, 2)], order),
        b"RDTG": theta_table("Q", [(10**9,)], order),
        b"RDTL": theta_table("4d", [(NOON_IN_GPS_TIME + n, 35, 139, 32) for n in (0, 1)], order),
    }


@pytest.mark.parametrize("order", "<>")
def test_a_later_theta_in_a_file(clip, order):
    user_data = box(b"udta", *(box(*each) for each in theta_boxes(order).items()))
    telemetry = read_telemetry(add_to_movie(clip, first=user_data))
    assert telemetry.sensors.gyro.at(0.5).tolist() == [1, 2, 3]
    assert telemetry.sensors.acceleration.times == pytest.approx([-0.1])
    assert telemetry.fixes[1] == (1, 35, 139, 32, NOON + 1)


@st.composite
def damaged(draw, content):
    """With a few stretches overwritten, and perhaps cut short."""
    junk = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 8, bytes(4), b"\x7f\xf0"])
    for _ in range(draw(st.integers(0, 3))):
        position, new = draw(st.integers(0, len(content))), draw(junk)
        content = content[:position] + new + content[position + len(new) :]
    return content[: draw(st.just(len(content)) | st.integers(0, len(content)))]


def damaged_values(records):
    return st.fixed_dictionaries({key: damaged(content) for key, content in records.items()})


def damaged_track(*contents):
    lists = st.lists(st.one_of(*map(damaged, contents)), max_size=4)
    return lists.map(lambda each: [DataPacket(n, 1, content) for n, content in enumerate(each)])


def assert_sound(telemetry):
    sensors = telemetry.sensors
    for series in sensors.gyro, sensors.acceleration, sensors.orientation, sensors.gravity:
        assert np.isfinite(series.values).all()
        assert np.isfinite(series.times).all()
        assert (np.diff(series.times) > 0).all()
        assert len(series.values) == len(series.times)
    assert np.linalg.norm(sensors.orientation.values, axis=1) == pytest.approx(1)
    assert sensors.readout is None or 0 < sensors.readout < 0.1
    assert all(abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180 for fix in telemetry.fixes)
    assert json.dumps(telemetry.fixes, allow_nan=False)


GPMF = gpmf_payload(
    *(gpmf_stream(key, [[0.5] * 4] * 2, 32767, stamp=1) for key in (b"CORI", b"IORI")),
    *(gpmf_stream(key, [[0, 1, 0]] * 2, 900, stamp=1) for key in (b"GYRO", b"GRAV")),
    [gpmf(b"GPSU", b"U", 16, b"240506120000.000"), *gpmf_stream(b"GPS5", [[1] * 5], 1)],
    gps9(51, 0, 3),
)
SETTINGS = gpmf(b"DEVC", b"\0", 4, gpmf(b"SROT", b"f", 4, struct.pack(">f", 20)))
CAMM = [camm(kind, "3f", 1, 2, 3) for kind in (0, 1, 2, 3)]
CAMM += [camm(5, "3d", 1, 2, 3), camm(6, "di2d7f", 1e9, 3, *range(9))]
RAW_INSTA360 = {1: message({24: 1, 62: 1, 65: message({1: 32, 2: 2000})}), 3: bytes(range(60))}


@fuzz
@given(damaged_track(GPMF), damaged(SETTINGS))
def test_any_gpmf(payloads, user_data):
    assert_sound(gpmf_parser.parse(payloads, user_data))


@fuzz
@given(damaged_track(*CAMM))
def test_any_camm(payloads):
    assert_sound(camm_parser.parse(payloads))


@fuzz
@given(damaged_values(INSTA360) | damaged_values(RAW_INSTA360))
def test_any_insta360_records(records):
    assert_sound(insta360.parse(records))


@fuzz
@given(damaged_values(theta_boxes()) | damaged_values({b"RDT5": b"\0\0\0\2" + bytes(range(68))}))
def test_any_theta_boxes(boxes):
    assert_sound(theta.parse(boxes))


def nested(content, *kinds):
    return nested(box(kinds[-1], content), *kinds[:-1]) if kinds else content


TRACK = nested(bytes(8) + box(b"camm"), b"trak", b"mdia", b"minf", b"stbl", b"stsd")
MOVIE = box(b"moov", box(b"mvhd", bytes(range(20))), TRACK, nested(SETTINGS, b"udta", b"GPMF"))


@fuzz
@given(damaged(MOVIE))
def test_any_movie(content):
    movie = read_movie_metadata(io.BytesIO(content), (b"GPMF",))
    assert all(each in content for each in (*movie.tracks, *movie.user_data.values()))
    assert content != MOVIE or movie[:2] == ([b"camm"], {b"GPMF": SETTINGS})
