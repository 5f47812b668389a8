"""Videos and stills keep what they should."""

import cv2
import numpy as np
import pytest
from support import (
    IS_LINUX,
    ffmpeg,
    first_frame,
    frame_times,
    lettered_globe,
    make_clip,
    probe,
    psnr,
    read,
    side_data,
    write,
)
from support.probing import first_frame_info

V1_UUID = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
DUAL = ["--from", "dual-fisheye", "--no-fit"]


@pytest.fixture
def clip(tmp_path):
    return make_clip(tmp_path / "in.mp4")


def audio_bytes(path):
    return ffmpeg("-i", path, "-map", "0:a", "-c", "copy", "-f", "data", "-")


def test_frames_times_and_sound_are_kept(cli, clip):
    result = cli("convert", clip, "-o", "out.mp4", *DUAL)
    assert frame_times("out.mp4") == frame_times(clip)
    assert audio_bytes("out.mp4") == audio_bytes(clip)
    assert probe("out.mp4")["streams"][0]["duration"] == 1
    assert "30/30" in result.err
    assert "fps" in result.err
    assert result.out == ""


def test_sound_is_re_encoded_where_the_container_demands_it(cli, clip):
    assert cli("convert", clip, "-o", "out.webm", *DUAL, "--quiet").err == ""
    assert [each["codec_name"] for each in probe("out.webm")["streams"]] == ["vp9", "opus"]
    samples = np.frombuffer(ffmpeg("-i", "out.webm", "-f", "s16le", "-"), np.int16)
    assert np.argmax(np.abs(np.fft.rfft(samples, 48000))) == 440


@pytest.mark.parametrize("name", ["out.mp4", "out.mov"])
def test_spherical_output_has_both_tags(cli, clip, tmp_path, name):
    cli("convert", clip, "-o", name, *DUAL)
    content = (tmp_path / name).read_bytes()
    for hidden in (V1_UUID, b"sv3d"):  # ffmpeg must find each tag without the other
        assert content.count(hidden) == 1
        (tmp_path / "one.mp4").write_bytes(content.replace(hidden, hidden[::-1]))
        assert side_data("one.mp4")["Spherical Mapping"] == "equirectangular"


def test_flat_output_of_a_tagged_video_has_no_tag(cli, clip, tmp_path):
    cli("convert", clip, "-o", "tagged.mp4", *DUAL)
    cli("convert", "tagged.mp4", "-o", "flat.mp4", "--from", "equirect", "--to", "perspective")
    assert side_data("flat.mp4") == {}
    assert b"Spherical" not in (tmp_path / "flat.mp4").read_bytes()


@pytest.mark.parametrize(("levels", "black"), [("tv", 16), ("pc", 0)])
def test_unseen_rays_are_proper_black(cli, tmp_path, levels, black):
    make_clip(tmp_path / "in.mkv", "-c:v", "ffv1", "-color_range", levels, size="128x128")
    view = ["--to", "equirect", "--no-fit", "--codec", "ffv1"]
    cli("convert", "in.mkv", "-o", "out.mkv", *view)
    raw = ffmpeg("-i", "out.mkv", "-frames:v", 1, "-f", "rawvideo", "-")
    luma, chroma = np.split(np.frombuffer(raw, np.uint8), [256 * 128])
    assert (luma.reshape(128, 256)[32:96, :60] == black).all()
    assert (chroma.reshape(2, 64, 128)[:, 16:48, :30] == 128).all()


@pytest.mark.parametrize(
    ("siting", "offset"), [("left", (0, 0.5)), ("center", (0.5, 0.5)), ("topleft", (0, 0))]
)
def test_chroma_lands_where_luma_does(cli, tmp_path, siting, offset):
    """Every plane holds the same slope, sampled at its own sites. So must the output's."""
    y, x = np.indices((128, 128))
    luma = 150 * x + 250 * y
    chroma = (150 * (x + offset[0]) + 250 * (y + offset[1]))[::2, ::2]
    planes = np.concatenate([plane.ravel() for plane in (luma, chroma, chroma)])
    planes.astype("<u2").tofile(tmp_path / "in.yuv")
    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p16le", "-s", "128x128"]
    ffmpeg(
        *raw, "-i", "in.yuv", "-vf", f"setparams=chroma_location={siting}", "-c:v", "ffv1", "in.mkv"
    )
    view = ["--no-fit", "--fov", 40, "--roll", 140, "--size", "64x64", "--codec", "ffv1"]
    cli("convert", "in.mkv", "-o", "out.mkv", *view, "--interp", "linear")  # cubic bends a slope
    out = np.frombuffer(ffmpeg("-i", "out.mkv", "-f", "rawvideo", "-"), "<u2").astype(float)
    out_luma, out_chroma = out[: 64 * 64].reshape(64, 64), out[64 * 64 :].reshape(2, 32, 32)
    at_left_sites = (out_luma[::2, ::2] + out_luma[1::2, ::2]) / 2
    assert np.abs(out_chroma - at_left_sites).max() < 8  # half a pixel off would be 75 or more
    assert first_frame_info("out.mkv")["cl"] == "left"


def test_video_colours_match_the_still(cli, tmp_path):
    write(tmp_path / "in.png", lettered_globe())
    ffmpeg("-i", "in.png", "-pix_fmt", "yuv420p", "-crf", 5, "in.mp4")
    view = ["--from", "equirect", "--yaw", 30, "--size", "320x180"]
    cli("convert", "in.png", "-o", "out.png", *view)
    cli("convert", "in.mp4", "-o", "out.mp4", *view, "--crf", 5)
    assert psnr(first_frame("out.mp4"), read("out.png"), blur=1) > 38


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_sixteen_bits_stay_sixteen(cli, tmp_path, suffix):
    write(tmp_path / f"in{suffix}", np.full((64, 64, 3), (1001, 30003, 65001), np.uint16))
    cli("convert", f"in{suffix}", "-o", f"out{suffix}", "--no-fit")
    assert (read(f"out{suffix}") == (1001, 30003, 65001)).all()
    cli("convert", f"in{suffix}", "-o", "out.JPG", "--no-fit")
    assert np.abs(read("out.JPG").astype(int) - (4, 117, 253)).max() <= 2


def test_nothing_is_replaced_without_overwrite(cli, refused, clip, tmp_path):
    (tmp_path / "out.mp4").write_text("mine")
    assert "--overwrite" in refused("convert", clip, "-o", "out.mp4", *DUAL, status=1)
    assert (tmp_path / "out.mp4").read_text() == "mine"
    cli("convert", clip, "-o", "out.mp4", *DUAL, "--overwrite")
    assert len(frame_times("out.mp4")) == 30


def test_the_demo_is_a_moving_picture(cli, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr("fishstream.demo.SECONDS", 0.25)
    to_a_file = [] if IS_LINUX else ["-o", "fishstream-demo.mp4"]  # the others always have a screen
    assert cli("demo", "--size", "320x180", *to_a_file).out == "fishstream-demo.mp4\n"
    first, later = (first_frame("fishstream-demo.mp4", f"select=gte(n\\,{n})") for n in (0, 3))
    assert first.std() > 40
    assert psnr(first, later) < 25


@pytest.mark.parametrize(
    ("name", "profile", "frames"),
    [("theta_s_native_1s.mp4", "theta-s", 30), ("gear360_road_720p.mp4", "gear-360", 30)],
)
def test_real_clips_come_out_whole_and_upright(cli, footage, name, profile, frames):
    options = ["--profile", profile, "--duration", 1, "--size", "640x320"]
    cli("convert", footage / "video" / name, "-o", "out.mp4", *options)
    assert len(frame_times("out.mp4")) == frames
    assert "Spherical Mapping" in side_data("out.mp4")
    assert probe("out.mp4")["streams"][1]["codec_name"] == "aac"
    grey = cv2.cvtColor(first_frame("out.mp4"), cv2.COLOR_BGR2GRAY)
    assert grey[:20].mean() > grey[-20:].mean() + 20  # a ceiling or the sky, above a hand or a rack
