"""--fps and --every, on clips whose frames show their own numbers."""

import json
import math
import subprocess
from datetime import datetime

import cv2
import numpy as np
import pytest
from support import ffmpeg, frame_times, need, probe, read, write
from support.telemetry_files import add_data_track, camm

import fishstream
from fishstream.media.telemetry.route import GpsRoute
from fishstream.media.telemetry.samples import GpsFix
from fishstream.render.warper import Warper

SAME = ("--from", "equirect", "--to", "equirect", "--interp", "nearest")
GPS_NOON = (datetime(2024, 5, 6, 12) - datetime(1980, 1, 6)).total_seconds() + 18
DEGREE = math.radians(6_371_000)  # metres
SPEED = 6  # metres a second, to the east at 60 degrees south


def counting_clip(path, *options, frames=90, sharp=None):
    """At 30 fps. The top half has twice the frame's number as its level, and the bottom noise."""
    noise = np.random.default_rng(1).integers(0, 255, (32, 64), np.uint8)
    pictures = np.tile(cv2.GaussianBlur(noise, (0, 0), 1), (frames, 1, 1))
    pictures[sharp or []] = noise
    pictures[:, :8] = 2 * np.arange(frames)[:, None, None]
    pictures[:, 8:16] = np.linspace(pictures[:, 7], 128, 8, axis=1)
    pictures.tofile(raw := path.with_suffix(".raw"))
    form = "-f", "rawvideo", "-pix_fmt", "gray", "-s", "64x32", "-r", 30
    ffmpeg(*form, "-i", raw, *options, "-pix_fmt", "yuvj420p", "-qp", 0, "-g", 10, path)
    return path


def numbers_in(path):
    if path.is_dir():
        return [round(read(each)[:4].mean() / 2) for each in sorted(path.iterdir())]
    content = ffmpeg(
        "-i", path, "-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "gray", "-"
    )
    return [round(each[:4].mean() / 2) for each in np.frombuffer(content, "u1").reshape(-1, 32, 64)]


def tags_in(folder):
    command = [need("ExifTool"), "-json", "-n", *sorted(folder.iterdir())]
    return json.loads(subprocess.check_output(command))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    tone = "-f", "lavfi", "-i", "sine=duration=3"
    tags = "-metadata", "creation_time=2021-02-03T23:59:59Z", "-metadata", "location=-10.5+020.25/"
    return counting_clip(tmp_path_factory.mktemp("clip") / "clip.mp4", *tone, *tags)


@pytest.fixture(scope="module")
def ride(tmp_path_factory):
    path = counting_clip(tmp_path_factory.mktemp("ride") / "ride.mp4")
    fixes = [(GPS_NOON + t, 3, -60, 10 + 2 * SPEED * t / DEGREE, t - 5) for t in range(3)]
    return add_data_track(path, b"camm", [(t, camm(6, "di2df24x", *fixes[t])) for t in range(3)])


@pytest.mark.parametrize(("fps", "rate"), [("2", 2), ("25", 25), ("45", 45), ("29.97", 30 / 1.001)])
def test_a_video_shows_the_nearest_frame_at_each_tick(cli, tmp_path, clip, fps, rate):
    cli("convert", clip, *SAME, "--fps", fps, "--crf", 0, "-o", "out.mp4")
    ticks = np.arange(round(3 * rate)) / rate
    assert frame_times(tmp_path / "out.mp4") == pytest.approx(ticks, abs=1e-5)
    assert np.abs(numbers_in(tmp_path / "out.mp4") - 30 * ticks).max() < 0.7
    video, sound = probe(tmp_path / "out.mp4")["streams"]
    assert float(sound["duration"]) == pytest.approx(float(video["duration"]), abs=0.05)


def test_pieces_give_the_same_frames(cli, tmp_path, clip):
    command = "convert", clip, *SAME, "--fps", 7, "--start", 0.25, "--crf", 0
    cli(*command, "-o", "whole.mkv")
    cli(*command, "--segment", 0.6, "-o", "pieces.mkv")
    assert numbers_in(tmp_path / "pieces.mkv") == numbers_in(tmp_path / "whole.mkv")
    assert frame_times(tmp_path / "pieces.mkv") == frame_times(tmp_path / "whole.mkv")


def test_stills_are_the_sharpest_nearby_and_only_they_are_warped(tmp_path, monkeypatch):
    clip = counting_clip(tmp_path / "in.mp4", sharp=[4, 15, 25, 45])
    warped, warp = [], Warper.warp
    monkeypatch.setattr(Warper, "warp", lambda *given: warped.append(1) or warp(*given))
    fishstream.convert(clip, tmp_path / "new" / "%03d.png", layout="equirect", to="equirect", fps=1)
    assert numbers_in(tmp_path / "new") == [4, 25, 60]
    assert len(warped) == 3


def test_no_still_comes_twice(cli, tmp_path, clip):
    cli("convert", clip, *SAME, "--fps", 100, "--duration", 0.2, "-o", "out/%d.png")
    assert numbers_in(tmp_path / "out") == [0, 1, 2, 3, 4, 5]


def test_every_three_metres_with_time_place_and_direction(cli, tmp_path, ride):
    view = "--from", "equirect", "--yaw", -30, "--fov", 100, "--size", "60x40"
    cli("convert", ride, *SAME, "--every", 3, "-o", "street/%05d.jpg")
    cli("convert", ride, *view, "--every", 9, "-o", "views/%05d.jpg")
    assert numbers_in(tmp_path / "street") == [0, 15, 30, 45, 60, 75]
    for index, tags in enumerate(tags_in(tmp_path / "street")):
        seconds = index / 2
        assert (tags["GPSLongitude"] - 10) * DEGREE / 2 == pytest.approx(3 * index, abs=0.01)
        assert tags["GPSLatitude"] == pytest.approx(-60, abs=1e-7)
        assert tags["GPSAltitude"] == pytest.approx(min(seconds, 2) - 5)
        assert tags["SubSecDateTimeOriginal"] == f"2024:05:06 12:00:{seconds:09.6f}+00:00"
        assert tags["GPSDateTime"] == f"2024:05:06 12:00:0{seconds:g}Z"
        assert tags["GPSImgDirection"] == tags["PoseHeadingDegrees"] == 90
    _, tags = tags_in(tmp_path / "views")
    assert tags["GPSImgDirection"] == 60
    pixels = tags["FocalLength"] * tags["FocalPlaneXResolution"] / 10
    assert pixels == pytest.approx(30 / math.tan(math.radians(50)), rel=1e-5)


def test_without_a_track_the_file_s_own_date_and_place(cli, tmp_path, clip, ride):
    cli("convert", clip, *SAME, "--fps", "1/2", "-o", "out/%d.jpg")
    _, tags = tags_in(tmp_path / "out")
    assert tags["DateTimeOriginal"] == "2021:02:04 00:00:01"
    assert (tags["GPSLatitude"], tags["GPSLongitude"]) == (-10.5, 20.25)
    assert "GPSImgDirection" not in tags
    cli("convert", ride, *SAME, "--every", 50, "--no-location", "-o", "bare/%d.jpg")
    (tags,) = tags_in(tmp_path / "bare")
    assert [key for key in tags if "GPS" in key or key == "DateTimeOriginal"] == [
        "DateTimeOriginal"
    ]


def test_wandering_at_a_stop_is_no_distance():
    wander = np.random.default_rng(1).uniform(-0.5, 0.5, (100, 2)) / DEGREE
    route = GpsRoute(
        [GpsFix(time, 1 + north, 1 + east) for time, (north, east) in enumerate(wander)]
    )
    assert list(route.times_at_spacing(3, 0)) == [0]
    assert route.position_at(50).course is None


def test_a_route_across_the_date_line_and_through_a_tunnel():
    route = GpsRoute([GpsFix(0, 0, 179.9999), GpsFix(2, 0, -179.9999), GpsFix(60, 0, -179.99)])
    assert abs(route.position_at(1).longitude) == pytest.approx(180)
    assert route.position_at(1).course == pytest.approx(90)
    assert route.position_at(30) is route.position_at(-2) is None


@pytest.mark.parametrize("batch", [(), ("--json",)])
def test_a_shorter_rerun_leaves_no_older_frames_unsaid(cli, tmp_path, clip, batch):
    cli("convert", clip, *SAME, "--fps", 2, "-o", "out/%d.png")
    write(tmp_path / "out" / "2024.png", np.zeros((4, 4), np.uint8))
    said = cli("convert", clip, *SAME, "--fps", 1, *batch, "--overwrite", "-o", "out/%d.png").err
    assert "removed 3" in said
    assert "2024.png" in said
    assert {path.stem for path in (tmp_path / "out").iterdir()} == {"1", "2", "3", "2024"}


@pytest.mark.parametrize(
    ("options", "cause", "status"),
    [
        ("--every 3 -o new/%d.jpg", "has none", 1),
        ("--every 3 -o out.mp4", "numbered stills", 2),
        ("--every 3 --fps 1 -o %d.jpg", "either", 2),
        ("--fps 1 -o out.jpg", "numbered stills", 2),
        ("--fps 0 -o out.mp4", "--fps", 2),
        ("--fps 1/0 -o out.mp4", "--fps", 2),
        ("--fps 0,5 -o out.mp4", "decimal comma", 2),
    ],
)
def test_refused(refused, clip, options, cause, status):
    assert cause in refused("convert", clip, *SAME, *options.split(), status=status)
