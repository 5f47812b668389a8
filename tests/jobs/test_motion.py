"""The motion flags from file to file, judged against the street that was filmed."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from support import ffmpeg, psnr, read, write
from support.segments import checksums, only_file
from support.shaking import RATE, Filmed, photograph, rays_of, shake, street, turned
from support.telemetry_files import add_data_track, camm

import fishstream
from fishstream.jobs import motion
from fishstream.media.write.segments import SegmentSink

GLOBE = ["--from", "equirect", "--codec", "ffv1"]
FLAT = ["--to", "perspective", "--fov", 90, "--size", "320x180"]
TILT = turned(pitch=8, roll=-12)
ALIKE = 27  # dB against the street; half a degree off gives 24


@pytest.fixture(scope="module")
def filmed():
    return Filmed(lambda time: TILT @ shake(0).T @ shake(time), 20)


@pytest.fixture(scope="module")
def clip(filmed, tmp_path_factory):
    return filmed.save(tmp_path_factory.mktemp("motion") / "clip.mp4", "-qp", 1, "-g", 4)


def frames_of(path, shape=(180, 320)):
    content = ffmpeg("-i", path, "-pix_fmt", "gray", "-f", "rawvideo", "-")
    return np.frombuffer(content, np.uint8).reshape(-1, *shape)


def view(turn):
    return photograph(street(), rays_of("perspective") @ turn.T)


def test_a_locked_and_level_view_shows_the_upright_street(cli, clip):
    said = cli("convert", clip, "-o", "out.mkv", *GLOBE, *FLAT, "--lock-direction", "--level").err
    assert "measuring motion" in said
    assert min(psnr(frame, view(turned())) for frame in frames_of("out.mkv")) > ALIKE


def test_keyframes_steer_in_the_stabilized_world(cli, clip, tmp_path):
    keyframes = "[[keyframe]]\ntime = 0\nyaw = 0\n[[keyframe]]\ntime = 0.4\nyaw = 50\n"
    (tmp_path / "flight.toml").write_text(f"version = 1\nlock_direction = true\n{keyframes}")
    cli("convert", clip, "-o", "out.mkv", *GLOBE, *FLAT, "--profile", "flight.toml")
    frames = frames_of("out.mkv")
    assert psnr(frames[0], view(TILT)) > ALIKE
    assert min(psnr(frame, view(TILT @ turned(yaw=50))) for frame in frames[12:]) > ALIKE


def test_a_still_is_levelled(filmed, tmp_path):
    source, output = write(tmp_path / "in.png", filmed.pictures[0]), tmp_path / "out.png"
    options = {"layout": "equirect", "to": "perspective", "size": (320, 180), "level": True}
    fishstream.convert(source, output, **options)
    assert psnr(read(output), view(turned())) > ALIKE
    assert psnr(fishstream.Dewarper(**options)(filmed.pictures[0]), view(turned())) > ALIKE


def test_a_still_with_nothing_to_go_on_is_left_alone(cli, tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (128, 256), np.uint8)
    write(tmp_path / "in.png", cv2.GaussianBlur(noise, (0, 0), 1))
    said = cli("convert", "in.png", "-o", "level.png", "--from", "equirect", "--level").err
    cli("convert", "in.png", "-o", "plain.png", "--from", "equirect", "--to", "equirect")
    assert "is not levelled" in said
    assert np.array_equal(read("level.png"), read("plain.png"))


def test_the_dewarper_stabilizes_from_past_frames(filmed):
    options = {"layout": "equirect", "to": "perspective", "size": (320, 180)}
    dewarp = fishstream.Dewarper(**options, lock_direction=True)
    for index, picture in enumerate(filmed.pictures):
        assert psnr(dewarp(picture, time=index / RATE), view(TILT)) > ALIKE
    with pytest.raises(fishstream.FishstreamError, match="give each frame its time"):
        dewarp(filmed.pictures[0])


def test_pieces_equal_a_single_run_and_a_resumed_run_measures_nothing(cli, clip, monkeypatch):
    options = [*GLOBE, "--size", "128x64", "--stabilize", "--smoothness", 0.3]
    cli("convert", clip, "-o", "single.mkv", *options)
    in_pieces = ["convert", clip, "-o", "joined.mkv", *options, "--segment", 0.2, "--json"]
    with monkeypatch.context() as patch:
        patch.setattr(SegmentSink, "finish", lambda sink: 1 / 0)
        assert "measuring motion" in cli(*in_pieces, status=1).err
    monkeypatch.delattr(motion, "measure")
    assert only_file(cli(*in_pieces))["pieces"] > 1
    assert checksums("joined.mkv") == checksums("single.mkv")


def test_the_cameras_data_is_asked_for_in_vain(refused, clip):
    line = refused(
        "convert", clip, "-o", "out.mkv", *GLOBE, "--stabilize", "--motion", "camera", status=2
    )
    assert "holds no motion data" in line


def test_info_and_convert_tell_of_motion_data(cli, clip, tmp_path):
    assert json.loads(cli("info", clip, "--no-fit", "--json").out)["motion"] is None
    logged = Path(shutil.copy(clip, tmp_path))
    add_data_track(logged, b"camm", [(n / 10, camm(2, "3f", 0, 1, 0)) for n in range(5)])
    found = json.loads(cli("info", logged, "--no-fit", "--json").out)["motion"]
    assert found == {"format": "CAMM", "holds": ["gyro"]}
    assert "gyro (CAMM)" in cli("info", logged, "--no-fit").out
    assert "--stabilize and --level" in cli("convert", logged, "--no-fit", "-o", "out.png").err
