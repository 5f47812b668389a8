import os
import struct

import numpy as np
import pytest
from support import (
    ffmpeg,
    first_frame,
    frame_times,
    lettered_globe,
    linux_only,
    make_clip,
    probe,
    psnr,
    read,
    write,
)
from support.programs import chromium, give_up

from fishstream.media.opening import open_file

SAME = "--from", "equirect", "--to", "equirect"  # so the output should be the input
FAST = "--preset", "ultrafast"
RAW = "-f", "rawvideo", "-"
H264_AND_AAC = 'video/mp4; codecs="avc1.42E01E, mp4a.40.2"'
COLOUR = "color_range", "color_space", "color_primaries", "color_transfer"


def short_clip(name, *options, **shape):
    return make_clip(name, *options, seconds=0.1, sound=False, **shape)


def video_of(path):
    return probe(path)["streams"][0]


@pytest.mark.parametrize(
    ("codec", "name", "written", "pixels"),
    [
        ("h264", "out.mp4", "h264", "yuv420p10le"),
        ("HEVC", "out.mov", "hevc", "yuv420p10le"),
        ("av1", "out.mp4", "av1", "yuv420p10le"),
        ("prores", "out.mov", "prores", "yuv422p10le"),
        ("ffv1", "out.mkv", "ffv1", "yuv420p10le"),
    ],
)
def test_ten_bit_hdr_survives_every_codec(cli, codec, name, written, pixels):
    hdr = "setparams=colorspace=bt2020nc:color_primaries=bt2020:color_trc=arib-std-b67:range=tv"
    clip = short_clip("in.mp4", "-vf", f"gblur,format=yuv420p10le,{hdr}")
    assert cli("convert", clip, "-o", name, *SAME, "--codec", codec, "--quiet").err == ""
    video = video_of(name)
    assert (video["codec_name"], video["pix_fmt"]) == (written, pixels)
    assert [video[key] for key in COLOUR] == ["tv", "bt2020nc", "bt2020", "arib-std-b67"]
    assert psnr(first_frame(name), first_frame(clip), blur=1) > 36


@pytest.mark.parametrize("codec", ["hevc", "av1", "vp9"])
@pytest.mark.parametrize("cores", [1, 64])
def test_encoders_open_on_any_number_of_cores(cli, monkeypatch, codec, cores):
    monkeypatch.setattr("fishstream.media.write.encoders.thread_count", lambda: cores)
    cli("convert", short_clip("in.mp4"), "-o", "out.mkv", *SAME, *FAST, "--codec", codec)
    assert len(frame_times("out.mkv")) == 3


def test_any_encoder_can_be_named_and_lost_depth_is_mentioned(cli):
    clip = short_clip("in.mp4", "-pix_fmt", "yuv420p10le")
    assert "8 bits" in cli("convert", clip, "-o", "out.mp4", *SAME, "--codec", "mpeg4").err
    assert video_of("out.mp4")["codec_name"] == "mpeg4"


@pytest.mark.parametrize(
    "pixels", ["gray", "gray10le", "bgr0", "gbrp10le", "yuv422p", "yuv444p", "yuv411p", "yuva420p"]
)
@pytest.mark.parametrize("name", ["out.mp4", "out.png"])
def test_pixel_formats(cli, pixels, name):
    clip = short_clip("in.mkv", "-vf", "gblur=2", "-pix_fmt", pixels, "-c:v", "ffv1")
    cli("convert", clip, "-o", name, *SAME, "--crf", 5)
    assert psnr(first_frame(name), first_frame(clip), blur=2) > 38


@pytest.mark.parametrize("levels", ["pc", "tv"])
@pytest.mark.parametrize(
    ("codec", "name"),
    [("h264", "a.mp4"), ("vp9", "a.webm"), ("prores", "a.mov"), ("h264", "a.png")],
)
def test_range_and_matrix(cli, levels, codec, name):
    clip = short_clip("in.mp4", "-vf", f"gblur=2,scale=out_range={levels}:out_color_matrix=bt709")
    cli("convert", clip, "-o", name, *SAME, "--codec", codec, "--crf", 5)
    assert psnr(first_frame(name), first_frame(clip), blur=2) > 40


def test_odd_sizes(cli):
    clip = short_clip("in.mkv", "-vf", "gblur=2,scale=255:127", "-c:v", "ffv1")
    cli("convert", clip, "-o", "out.mp4", *SAME, "--size", "255x127", "--crf", 5)
    off_pole = slice(-4)  # the last row of chroma lies on the pole itself
    assert psnr(first_frame("out.mp4")[off_pole], first_frame(clip)[off_pole], blur=2) > 38


def test_an_aspect_that_only_the_bitstream_states(tmp_path):
    content = short_clip(tmp_path / "a.mp4", "-vf", "setsar=4/3").read_bytes()
    square = struct.pack(">2I", 256 << 16, 128 << 16)
    start = content.index(b"tkhd") + 80
    (tmp_path / "a.mp4").write_bytes(
        (content[:start] + square + content[start + 8 :]).replace(b"pasp", b"free")
    )
    assert open_file(tmp_path / "a.mp4").info.pixel_aspect == pytest.approx(4 / 3)


def test_pixels_that_are_not_square(cli, tmp_path):
    square = write(tmp_path / "square.png", lettered_globe(512)[:, :256])
    ffmpeg("-i", square, "-vf", "scale=192:256,setsar=4/3", "-c:v", "ffv1", "narrow.mkv")
    for name in "square.png", "narrow.mkv":
        cli("convert", name, "-o", f"{name}.png", "--no-fit", "--size", "160x90")
    assert psnr(read("narrow.mkv.png"), read("square.png.png"), blur=1) > 36


@pytest.mark.parametrize("turn", [(90,), (180,), (270,), (90, "-display_hflip")])
def test_display_rotation(cli, turn):
    ffmpeg(
        "-display_rotation",
        *turn,
        "-i",
        short_clip("a.mp4", "-pix_fmt", "yuv444p"),
        "-c",
        "copy",
        "turned.mp4",
    )
    upright = first_frame("turned.mp4")
    size = f"{upright.shape[1]}x{upright.shape[0]}"
    cli("convert", "turned.mp4", "-o", "out.mp4", *SAME, "--size", size, "--crf", 5)
    assert psnr(first_frame("out.mp4"), upright, blur=2) > 33


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.webm"])
def test_variable_frame_rate_and_creation_time(cli, name):
    uneven = ["-vf", "select='lt(mod(n,10),3)+eq(n,16)'", "-fps_mode", "vfr"]
    clip = make_clip("in.mp4", *uneven, "-metadata", "creation_time=2020-01-02T03:04:05Z")
    assert cli("convert", clip, "-o", name, *SAME, *FAST, "--quiet").err == ""
    assert frame_times(name) == pytest.approx(frame_times(clip), abs=0.001)
    assert probe(name)["format"]["tags"]["creation_time"].startswith("2020-01-02T03:04:05")


@pytest.fixture(scope="module")
def clapper(tmp_path_factory):
    """Four seconds of black and silence, with a flash and a beep on two tracks at 3 s."""
    path = tmp_path_factory.mktemp("clapper") / "clapper.mp4"
    flash = "color=black:64x32:30:4,drawbox=t=fill:c=white:enable='between(t,2.99,3.2)'"
    beep = "aevalsrc='sin(6000*t)*between(t,3,3.2)':s=48000:d=4"
    tracks = ["-map", 0, "-map", 1, "-map", 1, "-metadata:s:a:1", "language=deu"]
    ffmpeg("-f", "lavfi", "-i", flash, "-f", "lavfi", "-i", beep, *tracks, "-g", 20, path)
    return path


def clap_times(path):
    """When the flash is seen, and when the beep is heard on each track."""
    frames = ffmpeg("-i", path, "-fps_mode", "passthrough", "-vf", "scale=1:1,format=gray", *RAW)
    times = [frame_times(path)[np.argmax(np.frombuffer(frames, np.uint8) > 128)]]
    timed = ["-af", "aresample=48000:async=1:min_hard_comp=0.002:first_pts=0", "-f", "f32le", "-"]
    for track in range(2):
        sound = np.frombuffer(ffmpeg("-copyts", "-i", path, "-map", f"0:a:{track}", *timed), "f4")
        times.append(np.argmax(np.abs(sound) > 0.3) / 48000)
    return times


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.webm"])
@pytest.mark.parametrize("start", [0, 2.5])
def test_every_track_stays_in_sync(cli, clapper, name, start):
    cli("convert", clapper, "-o", name, *SAME, *FAST, "--start", start, "--duration", 3.5 - start)
    assert clap_times(name) == pytest.approx([3 - start] * 3, abs=0.008)
    assert len(frame_times(name)) == 30 * (3.5 - start)
    found = probe(name)
    assert float(found["format"]["duration"]) == pytest.approx(3.5 - start, abs=0.05)
    assert found["streams"][2]["tags"]["language"] == "deu"


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("trimmed.mp4", ["-ss", 1.1], []),
        ("late.mkv", [], ["-output_ts_offset", 7]),
        ("broadcast.ts", [], []),
        ("uncompressed.mov", [], ["-c:a", "pcm_s16le"]),
    ],
)
@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_edit_lists_and_start_offsets(cli, clapper, name, before, after, output):
    ffmpeg(*before, "-i", clapper, "-map", 0, "-c", "copy", *after, name)
    assert cli("convert", name, "-o", output, *SAME, *FAST, "--quiet").err == ""
    flash, *beeps = clap_times(output)
    assert beeps == pytest.approx([flash] * 2, abs=0.008)
    assert flash == pytest.approx(1.9 if before else 3, abs=0.025)
    assert len(frame_times(output)) == len(frame_times(name))


def test_two_recordings_appended_to_each_other(cli, tmp_path, clapper):
    ffmpeg("-i", clapper, "-map", 0, "-c", "copy", "one.ts")
    (tmp_path / "two.ts").write_bytes((tmp_path / "one.ts").read_bytes() * 2)
    cli("convert", "two.ts", "-o", "out.mp4", *SAME, *FAST)
    assert np.diff(frame_times("out.mp4")) == pytest.approx([1 / 30] * 239, abs=0.001)
    assert [float(each["duration"]) for each in probe("out.mp4")["streams"]] == pytest.approx(
        [8] * 3, abs=0.1
    )


@pytest.mark.parametrize("name", ["in.avi", "in.h264"])
def test_frames_without_times_of_their_own_are_evenly_spaced(cli, name):
    clip = make_clip(name, "-c:v", "libx264", sound=False)
    cli("convert", clip, "-o", "out.mp4", *SAME, *FAST)
    assert np.diff(frame_times("out.mp4"))[3:] == pytest.approx([1 / 30] * 26, abs=0.001)


def test_the_default_plays_in_a_browser(cli, tmp_path):
    names = {"a.mp4": "yuvj420p", "b.mp4": "yuv444p10le", "c.webm": "yuv420p"}
    for name, pixels in names.items():
        clip = make_clip("in.mov", "-pix_fmt", pixels, "-c:a", "pcm_s16le", seconds=0.3)
        cli("convert", clip, "-o", name, *SAME)
    (tmp_path / "page.html").touch()
    play = """name => new Promise(done => {
        const video = document.createElement("video");
        video.onerror = () => done([video.error.message]);
        video.onended = () => done([video.videoWidth, video.webkitAudioDecodedByteCount > 0]);
        Object.assign(video, {src: name, muted: true}).play();
    })"""
    with chromium() as browser:
        page = browser.new_page()
        if not page.evaluate(f"document.createElement('video').canPlayType('{H264_AND_AAC}')"):
            give_up("Chromium", "this build has no H.264 or no AAC")
        page.goto((tmp_path / "page.html").as_uri())
        assert [page.evaluate(play, name) for name in names] == [[256, True]] * len(names)


def test_transparency_is_kept_or_turns_black(cli, tmp_path):
    picture = np.dstack([lettered_globe(256), np.full((128, 256), 255, np.uint8)])
    picture[:, :64, 3] = 0
    write(tmp_path / "in.png", picture)
    for name in "out.png", "out.jpg", "out.mp4":
        cli("convert", "in.png", "-o", name, *SAME)
    assert psnr(read("out.png"), picture) > 50
    assert read("out.jpg")[:, :48].max() < 3


def test_numbered_stills(cli, refused, tmp_path):
    clip = short_clip("in.mp4")
    (tmp_path / "50%d").mkdir()
    arguments = "convert", clip, "-o", "50%d/%04d_9%.png", *SAME
    cli(*arguments)
    names = sorted((tmp_path / "50%d").iterdir())
    assert [name.name for name in names] == ["0001_9%.png", "0002_9%.png", "0003_9%.png"]
    assert psnr(read(names[2]), first_frame(clip, r"select=eq(n\,2)"), blur=2) > 38
    names[0].unlink()
    assert "0002_9%.png already exists" in refused(*arguments, status=1)


def test_a_cubemap_as_six_files(cli, refused, tmp_path):
    globe = write(tmp_path / "globe.png", lettered_globe(512))
    cube = "convert", globe, "--from", "equirect", "--to", "cubemap", "--faces", "files", "-o"
    cli(*cube, "out.png")
    strip = first_frame(globe, "v360=e:c6x1:w=768:h=128")
    names = "right", "left", "up", "down", "front", "back"
    for name, face in zip(names, np.hsplit(strip, 6), strict=True):
        assert psnr(read(f"out_{name}.png"), face, blur=2) > 33
    assert not (tmp_path / "out.png").exists()
    assert "already exists" in refused(*cube, "out.png", status=1)
    cli(*cube, "out.png", "--overwrite")
    assert "stills" in refused(*cube, "out.mp4", status=2)
    assert "600x100" in refused(*cube, "other.png", "--size", "100x100", status=2)


@linux_only("sched_getscheduler")
def test_av1_leaves_no_real_time_priority_behind(cli):
    """SVT-AV1 takes it when run as root, as CI is."""
    before = os.sched_getscheduler(0)
    cli("convert", short_clip("in.mp4"), "-o", "out.mp4", "--codec", "av1", *SAME)
    assert os.sched_getscheduler(0) == before
