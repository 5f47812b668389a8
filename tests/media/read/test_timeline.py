"""A seeded matrix of containers, codecs, clocks and sound layouts, against ffmpeg's own reading."""

import json
import random
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support import ffmpeg, first_frame, frame_times, make_clip, psnr, read
from support.pipes import piped

from fishstream.media.write.muxing import VideoTrack

SAME = "--from", "equirect", "--to", "equirect"
SEED = 13
RATE, SECONDS, SAMPLE_RATE = 25, 2, 48000
FLASH, FLASH_LEVEL = 35, 230  # the frame of each part at which a beep begins
WRAP = 2**33 / 90000

H264, HEVC = "libx264 -bf 2", "libx265 -x265-params log-level=none -preset ultrafast"
VP9, MPEG2, MPEG4 = "libvpx-vp9 -deadline realtime", "mpeg2video -bf 2", "mpeg4 -bf 2"
# By extension: video codecs, sound codecs and clocks.
CONTAINERS = {
    "ts": ([H264, HEVC, MPEG2], ["aac", "ac3"], ["wraps", "restarts", "jumps"]),
    "mpg": ([MPEG2], ["ac3"], ["restarts", "jumps"]),
    "mp4": ([H264, HEVC, MPEG4], ["aac", "libopus"], ["negative"]),
    "mov": ([H264, "prores", "mjpeg"], ["pcm_s16le"], ["late"]),
    "mkv": ([H264, VP9, "ffv1"], ["flac", "libopus"], ["negative", "appended"]),
    "flv": ([H264], ["aac"], ["late"]),
    "avi": (["mjpeg", MPEG4], ["pcm_s16le"], ["plain"]),
    "h264": ([H264], [], ["plain"]),
    "mjpeg": (["mjpeg"], [], ["plain"]),
}
# When each part of a file begins.
CLOCKS = {
    "plain": [0],
    "late": [0.6],
    "negative": [-0.4],
    "wraps": [WRAP - 2.4],
    "restarts": [0, 0, 0],
    "appended": [0, 0],
    "jumps": [0, 500],
}
LAYOUTS = {"mono": 1, "stereo": 2, "5.0": 5}


class Case(NamedTuple):
    container: str
    clock: str
    video: str
    sound: str | None
    layout: str


def cases():
    choose = random.Random(SEED).choice
    for container, (videos, sounds, clocks) in CONTAINERS.items():
        for clock in clocks:
            sound = choose(sounds) if sounds else None
            case = Case(container, clock, choose(videos), sound, choose(list(LAYOUTS)))
            yield pytest.param(case, id="-".join(each.split()[0] for each in case if each))


def build(case):
    """Each frame has a grey of its own, and each channel a pitch."""
    level = f"if(eq(N,{FLASH}),{FLASH_LEVEL},40+mod(37*N,150))"
    inputs = f"color=size=64x32:rate={RATE}:duration={SECONDS},geq=lum='{level}':cb=128:cr=128"
    options = ["-c:v", *case.video.split(), "-g", 10]
    if case.sound:
        beep = f"between(t,{FLASH / RATE},{FLASH / RATE + 0.2})/2"
        tones = (f"'{beep}*sin(2*PI*{500 * (n + 1)}*t)'" for n in range(LAYOUTS[case.layout]))
        sound = f"aevalsrc={'|'.join(tones)}:c={case.layout}:s={SAMPLE_RATE}:d={SECONDS}"
        inputs += f"[out0];{sound}[out1]"
        options += ["-c:a", case.sound]
    if case.clock == "negative":
        options += ["-avoid_negative_ts", "disabled"]
    if case.container in ("mp4", "mov"):
        options += ["-movflags", "faststart"]
    path, parts = Path(f"in.{case.container}"), {}
    for offset in set(CLOCKS[case.clock]):
        ffmpeg("-f", "lavfi", "-i", inputs, *options, "-output_ts_offset", offset, path)
        parts[offset] = path.read_bytes()
    path.write_bytes(b"".join(parts[offset] for offset in CLOCKS[case.clock]))
    return path


def levels(path):
    grey = ["-vf", "scale=1:1:flags=area:out_range=tv,format=yuv444p", "-fps_mode", "passthrough"]
    content = ffmpeg("-i", path, "-an", *grey, "-f", "rawvideo", "-")
    return np.frombuffer(content, np.uint8)[::3].astype(int)


def samples(path, channels):
    """As a player would play them, from time 0."""
    in_time = "aresample=async=1:min_hard_comp=0.005:first_pts=0"
    content = ffmpeg("-copyts", "-i", path, "-vn", "-af", in_time, "-f", "f32le", "-")
    return np.frombuffer(content, np.float32).reshape(-1, channels)


def beeps(sound):
    loud = np.flatnonzero(np.abs(sound[:, 0]) > 0.25)
    return loud[np.diff(loud, prepend=-SAMPLE_RATE) > SAMPLE_RATE / 10] / SAMPLE_RATE


def pitches(sound):
    return np.abs(np.fft.rfft(sound, axis=0)).argmax(axis=0) * SAMPLE_RATE / len(sound)


@pytest.mark.parametrize("case", list(cases()))
def test_frames_sync_and_channels_come_through(cli, case):
    source = build(case)
    expected = levels(source)
    assert len(expected) >= 40 * len(CLOCKS[case.clock])
    if case.sound:
        heard = np.frombuffer(ffmpeg("-i", source, "-vn", "-f", "f32le", "-"), np.float32)
        tones = pitches(heard.reshape(-1, LAYOUTS[case.layout]))
        assert sorted(tones) == pytest.approx(500 * (1 + np.arange(len(tones))), abs=5)
    options = [*SAME, "--preset", "ultrafast", "--crf", 5]
    cli("convert", source, "-o", "file.mp4", *options)
    with piped(source):
        cli("convert", "-", "-o", "pipe.mov", *options)
    cli("convert", source, "-o", "pieces.mkv", *options, "--segment", 0.5)
    cli(
        "convert",
        source,
        "-o",
        "end.mp4",
        *options,
        "--start",
        SECONDS * len(CLOCKS[case.clock]) - 1.3,
    )
    for name in "file.mp4", "pipe.mov", "pieces.mkv", "end.mp4":
        found, times = levels(name), np.array(frame_times(name))
        if name == "end.mp4":
            assert 20 < len(found) < 50
            expected = expected[-len(found) :]
        assert found == pytest.approx(expected, abs=3), name
        assert np.diff(times) == pytest.approx(1 / RATE, abs=0.002), name
        if case.sound:
            sound = samples(name, LAYOUTS[case.layout])
            assert beeps(sound) == pytest.approx(times[found > 210], abs=1 / RATE), name
            assert pitches(sound) == pytest.approx(tones, abs=10), name


def test_a_file_that_cannot_be_cut_says_so(cli):
    source = build(Case("ts", "restarts", H264, None, ""))
    report = json.loads(cli("convert", source, "-o", "o.mp4", *SAME, "--segment", 1, "--json").out)
    (entry,) = report["files"]
    assert (entry["frames"], entry["pieces"]) == (150, 1)
    assert entry["warnings"] == [
        "in.ts has a clock that restarts or jumps, so it is not cut into segments"
    ]


@pytest.mark.parametrize("name", ["in.mp4", "in.flv"])
def test_an_appended_file_that_ffmpeg_passes_over_is_named(cli, tmp_path, name):
    clip = make_clip(tmp_path / name, "-c:v", "libx264", seconds=0.5, sound=False)
    assert "left out" not in cli("convert", clip, "-o", "one.mp4", *SAME).err
    clip.write_bytes(2 * clip.read_bytes())
    said = cli("convert", clip, "-o", "two.mp4", *SAME).err
    assert ("left out" in said) == (len(frame_times("two.mp4")) < 30)


def test_a_video_that_lacks_frames_gets_no_name(refused, tmp_path, monkeypatch):
    clip = make_clip(tmp_path / "clip.mp4", seconds=0.2, sound=False)
    monkeypatch.setattr(VideoTrack, "write", _unless_first(VideoTrack.write))
    for name in "out.mp4", "out.mkv":
        assert "only 5 of 6 frames" in refused("convert", clip, "-o", name, *SAME, "-q", status=1)


def _unless_first(write):
    return lambda track, frame, at: at and write(track, frame, at)


def test_interlaced_video_is_deinterlaced_before_it_is_warped(cli):
    fields = ["-vf", "scroll=h=0.03,interlace", "-flags", "+ildct+ilme", "-q:v", 1]
    clip = make_clip("in.ts", *fields, sound=False)
    assert "deinterlaced" in cli("convert", clip, "-o", "%02d.png", *SAME).err
    assert len(list(Path().glob("*.png"))) == len(frame_times(clip))
    whole = first_frame(clip, "bwdif=send_frame,select=eq(n\\,5)")
    combed = first_frame(clip, "select=eq(n\\,5)")
    assert psnr(read("06.png"), whole) > psnr(read("06.png"), combed) + 8


def test_a_stated_single_lens_takes_the_first_of_two_tracks(cli):
    tracks = ["-filter_complex", "[0]split[a][b];[b]negate[c]", "-map", "[a]", "-map", "[c]"]
    clip = make_clip("two.mp4", *tracks, size="320x180", seconds=0.1, sound=False)
    found = json.loads(cli("info", clip, "--from", "fisheye", "--no-fit", "--json").out)
    assert found["lenses"][0]["center"] == [159.5, 89.5]


def test_a_piped_video_is_turned_upright_as_its_file_is(cli):
    plain = make_clip("plain.mp4", seconds=0.1, sound=False)
    ffmpeg("-display_rotation", 180, "-i", plain, "-c", "copy", "-movflags", "faststart", "in.mp4")
    with piped("in.mp4"):
        cli("convert", "-", "-o", "out.png", *SAME)
    assert (
        psnr(read("out.png"), first_frame("in.mp4"), blur=2)
        > 25
        > psnr(read("out.png"), first_frame(plain))
    )


def test_a_piped_still_that_ffmpeg_would_misread_is_refused(refused, tmp_path):
    with piped(make_clip(tmp_path / "in.tif", "-frames:v", 1, sound=False)):
        assert "save it as a file first" in refused("convert", "-", "-o", "o.png", status=1)
