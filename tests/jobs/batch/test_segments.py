"""Segments join to what a single run makes, and a run that was cut off resumes."""

import errno
import json
import os
import signal
from itertools import pairwise

import pytest
from support import (
    IS_WINDOWS,
    ffmpeg,
    frame_times,
    lettered_globe,
    make_clip,
    probe,
    send,
    side_data,
    wait_for,
    write,
)
from support.probing import packet_times
from support.segments import SMALL, checksums, manifests, only_file, start

from fishstream.jobs.batch import segments
from fishstream.media.write.segments import SegmentSink
from fishstream.render.warper import Warper

LOSSLESS = [*SMALL, "--codec", "ffv1"]
IN_SEGMENTS = ["clip.mp4", "-o", "out.mkv", *LOSSLESS, "--segment", "1"]
HALVES = "[0]split[a][b];[a]crop=128:128:0:0[front];[b]crop=128:128:128:0[back]"
TWO_TRACKS = ["-filter_complex", HALVES, "-map", "[front]", "-map", "[back]", "-map", 1]
UNEVEN = ["-vf", "select='lt(mod(n*n,7),3)*not(between(n,50,95))'", "-fps_mode", "vfr"]


@pytest.fixture
def clip(tmp_path):
    return make_clip(tmp_path / "clip.mp4", "-g", 15, seconds=4)


def both_ways(cli, source, suffix, *options, segment=1):
    cli("convert", source, "-o", f"single{suffix}", *options)
    in_segments = ["--segment", segment, "--json"]
    entry = only_file(cli("convert", source, "-o", f"joined{suffix}", *options, *in_segments))
    assert entry["pieces"] > 1
    return f"single{suffix}", f"joined{suffix}"


@pytest.mark.slow
def test_real_footage_on_two_processes_equals_a_single_run(cli, footage, monkeypatch):
    monkeypatch.setenv("FISHSTREAM_THREADS", "2")
    source = footage / "video" / "gear360_road_720p.mp4"
    options = ["--codec", "ffv1", "--size", "320x160", "--start", "7.5", "--parallax"]
    cli("convert", source, "-o", "single.mkv", *options)
    in_segments = ["--jobs", 2, "--segment", 0.5, "--json"]
    assert (
        only_file(cli("convert", source, "-o", "joined.mkv", *options, *in_segments))["pieces"] > 1
    )
    assert checksums("joined.mkv") == checksums("single.mkv")


@pytest.mark.parametrize(
    ("name", "making", "options"),
    [
        ("open.mp4", ["-x264-params", "keyint=20:open-gop=1:bframes=3:b-adapt=0"], []),
        ("uneven.mp4", [*UNEVEN, "-g", 8], []),
        ("tracks.mp4", [*TWO_TRACKS, "-g:v:0", 15, "-g:v:1", 24], []),
        ("late.ts", ["-c:v", "libx264", "-g", 15], []),
        ("coarse.mkv", ["-r", "30000/1001", "-g", 15], ["--start", "0.71", "--duration", "2.9"]),
    ],
)
def test_no_frame_is_lost_or_repeated(cli, tmp_path, name, making, options):
    source = make_clip(tmp_path / name, *making, seconds=4)
    single, joined = both_ways(cli, source, ".mkv", *LOSSLESS, *options, segment=0.4)
    assert checksums(joined) == checksums(single)
    if not options:
        assert len(frame_times(joined)) == len(frame_times(source))


@pytest.mark.parametrize(
    ("codec", "suffix"),
    [
        ("h264", ".mp4"),
        ("h264", ".mkv"),
        ("hevc", ".mov"),
        ("vp9", ".webm"),
        ("av1", ".mp4"),
        ("prores", ".mov"),
        ("mpeg4", ".mp4"),
    ],
)
def test_every_codec_joins_at_a_varying_rate(cli, tmp_path, codec, suffix):
    source = make_clip(tmp_path / "in.mp4", *UNEVEN, "-g", 8, seconds=4, size="128x64")
    single, joined = both_ways(cli, source, suffix, *SMALL, "--codec", codec)

    def times_and_sound(path):
        return [line.split(",")[:3] if line[0] == "0" else line for line in checksums(path)]

    assert times_and_sound(joined) == times_and_sound(single)
    keys = ["codec_tag_string", "profile", "pix_fmt", "color_range", "duration"]
    pairs = zip(probe(single)["streams"], probe(joined)["streams"], strict=True)
    for index, (first, second) in enumerate(pairs):
        assert [second.get(key) for key in keys] == [first.get(key) for key in keys]
        assert side_data(joined, index) == side_data(single, index)
    ffmpeg("-xerror", "-err_detect", "explode", "-i", joined, "-fps_mode", "vfr", "-f", "null", "-")


def test_segments_that_lack_frames_are_no_success(refused, clip, monkeypatch):
    write = SegmentSink.write
    monkeypatch.setattr(
        SegmentSink, "write", lambda sink, frame: frame.time == 2 or write(sink, frame)
    )
    assert "only 119 of the 120 frames" in refused("convert", *IN_SEGMENTS, "-q", status=1)


def test_b_frames_join_losslessly_in_a_tagged_mp4(cli, clip):
    single, joined = both_ways(cli, clip, ".mp4", *SMALL, "--crf", 1)
    assert side_data(joined)["Spherical Mapping"] == "equirectangular"
    decoded, shown = packet_times(joined)
    assert any(later < earlier for earlier, later in pairwise(shown))
    assert decoded == packet_times(single)[0]
    graph = "[0][1]psnr=stats_file=-"
    scores = ffmpeg("-i", single, "-i", joined, "-lavfi", graph, "-an", "-f", "null", "-").split()
    assert min(float(word[9:]) for word in scores if word.startswith(b"psnr_avg:")) > 40


def test_what_is_smoothed_over_time_does_not_jump_at_a_join(cli, tmp_path, monkeypatch):
    flicker = "geq=lum='lum(X,Y)*(1-0.2*lt(X,W/2)*(1+sin(4*T)))':cb='cb(X,Y)':cr='cr(X,Y)'"
    lenses = f"v360=e:dfisheye:h_fov=190:v_fov=190:w=256:h=128,format=yuv420p,{flicker}"
    globe = write(tmp_path / "globe.png", lettered_globe(256))
    ffmpeg("-loop", 1, "-i", globe, "-t", 4, "-vf", lenses, "-g", 15, "in.mp4")
    (tmp_path / "match.toml").write_text("version = 1\nmatch_exposure = true")
    options = [*LOSSLESS, "--profile", "match.toml", "--parallax", "--start", 0.3]
    single, joined = both_ways(cli, "in.mp4", ".mkv", *options)
    assert checksums(joined) == checksums(single)

    monkeypatch.setattr(Warper, "observe", lambda *_: None)  # the clip does need the lead-in
    cli("convert", "in.mp4", "-o", "abrupt.mkv", *options, "--segment", 1)
    assert checksums("abrupt.mkv")[30:] != checksums(single)[30:]


def test_a_moving_view_does_not_start_again_in_each_segment(cli, clip, tmp_path):
    keyframes = "[[keyframe]]\ntime = 0\nyaw = 0\n[[keyframe]]\ntime = 4\nyaw = 120\n"
    (tmp_path / "flight.toml").write_text("version = 1\n" + keyframes)
    view = ["--profile", "flight.toml", "--to", "perspective", "--size", "96x64"]
    single, joined = both_ways(cli, clip, ".mkv", *LOSSLESS, *view)
    assert checksums(joined) == checksums(single)


@pytest.fixture
def cut_off(cli, clip, monkeypatch):
    """A run that found the disk full in its third segment."""
    finish = SegmentSink.finish

    def fill_up(sink):
        if len(manifests(".")) == 2:
            monkeypatch.setattr(os, "fsync", no_space)
        finish(sink)

    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    fsync = os.fsync
    with monkeypatch.context() as patch:
        patch.setattr(SegmentSink, "finish", fill_up)
        line = cli("convert", *IN_SEGMENTS, "-q", status=1).err
    monkeypatch.setattr(os, "fsync", fsync)
    assert "cannot write out.mkv: no space left" in line
    assert len(manifests(".")) == 2


def test_a_full_disk_costs_one_segment_and_the_fit_is_kept(cli, cut_off, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "plan_job", None)
    assert only_file(cli("convert", *IN_SEGMENTS, "--json"))["pieces_reused"] == 2
    cli("convert", "clip.mp4", "-o", "single.mkv", *LOSSLESS)
    assert checksums("out.mkv") == checksums("single.mkv")
    assert not list(tmp_path.glob(".*"))


def change_the_input(folder):
    before = (folder / "clip.mp4").stat()
    make_clip(folder / "clip.mp4", "-g", 15, "-vf", "negate", seconds=4)
    os.utime(folder / "clip.mp4", ns=(before.st_atime_ns, before.st_mtime_ns))


def truncate_a_segment(folder):
    os.truncate(min(folder.glob(".fishstream-*/segment-*.mkv")), 999)


def store_another_format(folder):
    (path,) = folder.glob(".fishstream-*/plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99, "cuts": "?"}))


@pytest.mark.parametrize(
    ("change", "options", "reused"),
    [
        (None, ["--yaw", "5"], 0),
        (change_the_input, [], 0),
        (truncate_a_segment, [], 1),
        (store_another_format, [], 2),  # the plan is made again, and comes out the same
    ],
)
def test_only_the_right_segments_are_reused(cli, cut_off, tmp_path, change, options, reused):
    if change:
        change(tmp_path)
    assert only_file(cli("convert", *IN_SEGMENTS, *options, "--json"))["pieces_reused"] == reused
    cli("convert", "clip.mp4", "-o", "single.mkv", *LOSSLESS, *options)
    assert checksums("out.mkv") == checksums("single.mkv")


@pytest.mark.slow
def test_a_killed_and_an_interrupted_run_resume_to_the_same_output(cli, tmp_path):
    make_clip(tmp_path / "clip.mp4", "-g", 15, "-preset", "ultrafast", seconds=20)
    arguments = [*IN_SEGMENTS, "--size", "512x256"]

    def after_more_segments():
        before = len(manifests(tmp_path))
        process = start(tmp_path, *arguments, "--jobs", 2, "-q")
        wait_for(lambda: len(manifests(tmp_path)) > before or process.poll() is not None)
        return process

    # Workers share the pipe, so it ends only when the last of them has gone.
    killed = after_more_segments()
    killed.kill()
    assert killed.communicate(timeout=30)[1] == ""
    interrupted = after_more_segments()
    send(interrupted, signal.SIGINT)
    (line,) = interrupted.communicate(timeout=30)[1].splitlines()
    assert killed.returncode == (1 if IS_WINDOWS else -signal.SIGKILL)
    assert interrupted.returncode == 130
    assert "run the same command again to resume" in line
    done = len(manifests(tmp_path))
    assert only_file(cli("convert", *arguments, "--json"))["pieces_reused"] == done >= 2
    cli("convert", "clip.mp4", "-o", "single.mkv", *LOSSLESS, "--size", "512x256")
    assert checksums("out.mkv") == checksums("single.mkv")
    assert not list(tmp_path.glob(".*"))
