"""Recordings, pipes and published streams, read back by ffmpeg."""

import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest
from support import (
    FFMPEG,
    IS_LINUX,
    IS_WINDOWS,
    ffmpeg,
    first_frame,
    frame_times,
    make_clip,
    need,
    posix_only,
    probe,
    psnr,
    send,
    side_data,
    wait_for,
)
from support.probing import packet_times
from support.senders import PASSWORD, SMALL, MjpegCamera, converting, free_port, is_bound, running

from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.convert import plan_job
from fishstream.media.read.source import SingleFrameSource
from fishstream.media.write.outputs import open_sink
from fishstream.media.write.recording import RecordingSink
from fishstream.viewer.recording import BackgroundRecorder

SPHERE = ("--no-fit", "--from", "fisheye", "--to", "equirect", "--fov", 360, "--size", "128x64")
NOISE = Frame.of(np.random.default_rng(1).integers(0, 256, (96, 128, 3), np.uint8))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make_clip(tmp_path_factory.mktemp("clip") / "clip.mp4", seconds=2)


def live_job(**options):
    order = ConvertConfig.from_options(
        {"fit": False, "layout": "fisheye", "size": "128x96", **options}
    )
    job = plan_job(SingleFrameSource(NOISE), order)
    return replace(job, source=replace(job.source, kind="live"))


def feed(sink, count, rate=30):
    for number in range(count):
        sink.write(replace(NOISE, time=Fraction(number, rate)))


def has_grown(path):
    """Whether a recording holds a few frames yet."""
    with suppress(av.FFmpegError, IndexError):  # it may not have its header yet
        return len(packet_times(path)[0]) > 5
    return False


def test_a_slow_camera_plays_at_true_speed(cli, tmp_path):
    with MjpegCamera(rate=11) as camera:
        result = cli("convert", camera.url, "-o", "out.mp4", "--duration", 2, *SMALL)
    times = frame_times(tmp_path / "out.mp4")
    assert len(times) <= 24
    assert times[-1] >= (len(times) - 3) / 11  # at FFmpeg's 25 fps it would be far shorter
    assert b"s3cr" not in (tmp_path / "out.mp4").read_bytes() + result.err.encode()


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "h264"), ("a.mov", "hevc"), ("a.mkv", "h264"), ("a.webm", "vp9"), ("a.mp4", "av1")],
)
def test_what_is_on_disk_is_tagged_and_never_a_second_behind(tmp_path, name, codec):
    job = live_job(
        codec=codec,
        preset="ultrafast",
        to="equirect",
        fov=360,
        size="128x64",
        bitrate="1M" if codec == "av1" else None,
    )
    sink = open_sink(tmp_path / name, job)
    feed(sink, 25, rate=11)
    assert frame_times(tmp_path / name)[-1] > 24 / 11 - 1
    assert "Spherical Mapping" in side_data(tmp_path / name)
    sink.finish()
    assert "Spherical Mapping" in side_data(tmp_path / name)
    assert float(probe(tmp_path / name)["format"]["duration"]) == pytest.approx(2.2, abs=0.1)
    ffmpeg("-xerror", "-i", tmp_path / name, "-f", "null", "-")
    assert frame_times(tmp_path / name) == pytest.approx([n / 11 for n in range(25)], abs=2e-3)


@pytest.mark.parametrize("is_killed", [True, False])
def test_a_stopped_recording_has_its_name_and_its_tags_and_plays(tmp_path, is_killed):
    path = tmp_path / "out.mp4"
    with MjpegCamera() as camera, converting(camera.url, "-o", path, *SPHERE) as process:
        wait_for(lambda: has_grown(path), 120)
        if is_killed:
            process.kill()
        else:
            send(process, signal.SIGINT)
        _, err = process.communicate(timeout=60)
    claims = list(tmp_path.glob(".fishstream-*.lock"))  # a killed run cannot remove its own
    assert len(claims) == is_killed
    assert set(tmp_path.iterdir()) == {path, *claims}
    ffmpeg("-xerror", "-i", path, "-f", "null", "-")
    assert side_data(path)["Spherical Mapping"] == "equirectangular"
    assert "comment" not in probe(path)["format"]["tags"]
    if not is_killed:
        assert process.returncode == 130
        assert str(path).encode() in err
        assert int(probe(path)["streams"][0]["nb_frames"]) == len(frame_times(path))  # an index
    exif = subprocess.check_output([need("ExifTool"), "-ProjectionType", "-Duration", path])
    assert b"equirectangular" in exif


def test_an_old_file_is_replaced_only_by_a_whole_recording(tmp_path):
    path = tmp_path / "out.mp4"
    path.write_bytes(b"old")
    failing = open_sink(path, live_job())
    feed(failing, 10)
    failing.discard()
    assert path.read_bytes() == b"old"
    assert len(frame_times(tmp_path / "out.partial.mp4")) == 10
    stopped = open_sink(path, live_job())
    feed(stopped, 5)
    assert stopped.salvage() == path
    assert len(frame_times(path)) == 5
    assert len(list(tmp_path.iterdir())) == 2


def test_rolling_over_loses_no_frame_and_replaces_no_file(tmp_path):
    (tmp_path / "day_0003.mp4").write_bytes(b"old")
    sink = open_sink(tmp_path / "day.mp4", live_job(roll_over=0.01))
    feed(sink, 45)
    sink.finish()
    names = ["day.mp4", "day_0002.mp4", "day_0004.mp4"]
    assert [len(frame_times(tmp_path / name)) for name in names] == [18, 18, 9]
    assert [frame_times(tmp_path / name)[0] for name in names] == [0, 0, 0]
    assert (tmp_path / "day_0003.mp4").read_bytes() == b"old"


@posix_only("limit on the size of a file")
def test_a_full_disk_ends_the_recording_and_keeps_it(tmp_path):
    import resource

    job = live_job()
    recorder = BackgroundRecorder(tmp_path / "out.mp4", job.source, job.settings)
    recorder.add(NOISE, job.settings)
    wait_for(recorder.path.exists)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, limits[1]))
    try:
        for number in range(1, 6000):
            picture = np.roll(NOISE.planes[0], number * 37)
            recorder.add(Frame.of(picture, Fraction(number, 5)), job.settings)
            time.sleep(0.01)
            if recorder.is_done:
                break
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        recorder.stop()
    assert "file too large; the recording so far is in" in str(recorder.error)
    assert len(frame_times(recorder.path)) > 1


def test_a_stuck_encoder_never_holds_up_the_preview(tmp_path, monkeypatch):
    released = threading.Event()
    write = RecordingSink.write
    monkeypatch.setattr(RecordingSink, "write", lambda *both: released.wait(60) and write(*both))
    job = live_job()
    recorder = BackgroundRecorder(tmp_path / "out.mp4", job.source, job.settings)
    for number in range(50):
        recorder.add(replace(NOISE, time=Fraction(number, 11)), job.settings)
    recorder.stop(wait=False)
    assert not recorder.is_done
    released.set()
    recorder.stop()
    assert len(frame_times(recorder.path)) == 50 - recorder.dropped < 15


def test_the_window_records_capture_times_and_not_seeks(tmp_path, monkeypatch):
    shown_at = iter([50.0, 50.13, 50.21, 50.5, 50.62])
    monkeypatch.setattr(
        "fishstream.viewer.recording.time", SimpleNamespace(monotonic=shown_at.__next__)
    )
    job = live_job()
    recorder = BackgroundRecorder(tmp_path / "out.mp4", job.source, job.settings)
    for tenths in (0, 1, 2, 3000, 3001):
        recorder.add(replace(NOISE, time=Fraction(tenths, 10)), job.settings)
    recorder.stop()
    assert frame_times(recorder.path) == pytest.approx([0, 0.1, 0.2, 0.5, 0.6], abs=1e-3)


@pytest.mark.parametrize("codec", ["h264", "ffv1", "rawvideo"])
def test_ffmpeg_reads_what_is_piped(cli, clip, tmp_path, codec):
    cli("convert", clip, "-o", "direct.mp4", *SMALL)
    reader = [FFMPEG, "-v", "error", "-i", "-", "-c:v", "ffv1", tmp_path / "back.mkv"]
    with converting(clip, "-o", "-", "--codec", codec, *SMALL, stdout=subprocess.PIPE) as process:
        subprocess.run(reader, stdin=process.stdout, check=True, timeout=120)
        assert process.wait(60) == 0
    assert len(frame_times(tmp_path / "back.mkv")) == 60
    assert psnr(first_frame(tmp_path / "back.mkv"), first_frame(tmp_path / "direct.mp4")) > 33
    assert [s["codec_type"] for s in probe(tmp_path / "back.mkv")["streams"]] == ["video", "audio"]


def test_a_closed_pipe_ends_the_run_quietly():
    with (
        MjpegCamera() as camera,
        converting(camera.url, "-o", "-", "-q", *SMALL, stdout=subprocess.PIPE) as process,
    ):
        assert process.stdout.read(188).startswith(b"G")  # MPEG-TS
        process.stdout.close()
        assert process.wait(60) == 0
        assert process.stderr.read() == b""


@pytest.mark.parametrize(
    ("url", "listen"),
    [
        ("rtsp://127.0.0.1:{}/room", ["-rtsp_flags", "listen", "-listen_timeout", 120]),
        ("rtmp://127.0.0.1:{}/live/room", ["-listen", 1]),
        ("udp://127.0.0.1:{}", ["-localaddr", "127.0.0.1"]),
    ],
)
def test_ffmpeg_reads_what_is_published(cli, clip, tmp_path, url, listen):
    is_udp = url.startswith("udp")
    port = free_port(socket.SOCK_DGRAM if is_udp else socket.SOCK_STREAM)
    url = url.format(port)
    cli("convert", clip, "-o", "direct.mp4", *SMALL)
    take = ["-analyzeduration", 500_000, "-i", url, "-frames:v", 60 - 10 * is_udp, "-c", "copy"]
    with running(FFMPEG, "-v", "error", *listen, *take, tmp_path / "back.mkv") as server:
        wait_for(lambda: is_bound(port, "udp" if is_udp else "tcp"))
        began = time.monotonic()
        cli("convert", clip, "-o", url, *SMALL)
        assert time.monotonic() - began > 1.9  # a file goes at its own rate, never faster
        server.wait(60)
    video, sound = probe(tmp_path / "back.mkv")["streams"]
    assert (video["has_b_frames"], sound["codec_name"]) == (0, "aac")
    assert len(frame_times(tmp_path / "back.mkv")) >= 50
    assert psnr(first_frame(tmp_path / "back.mkv"), first_frame(tmp_path / "direct.mp4")) > 30


@pytest.mark.parametrize("scheme", ["rtsp", "rtmp"])
def test_publishing_to_a_silent_or_absent_server(refused, clip, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://admin:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/live/room"
        late = refused("convert", clip, "-o", url, "--timeout", 0.3, *SMALL, status=1)
    absent = refused("convert", clip, "-o", url, *SMALL, status=1)
    assert "nothing came for 0.3 s" in late
    # On Windows FFmpeg may not notice the refusal, and RTSP then tries until time is up.
    assert "connection refused" in absent or (IS_WINDOWS and "nothing came" in absent)
    assert "s3cr" not in late + absent


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["-o", "http://127.0.0.1/x"], 2, "a URL starts with rtsp://"),
        (["-o", "udp://127.0.0.1:9", "--codec", "ffv1"], 2, "use h264 or hevc"),
        (["-o", "out.mp4", "--roll-over", 5], 2, "--roll-over is for recording"),
        (["-o", "/dev/video63"], 1, "modprobe v4l2loopback" if IS_LINUX else "needs Linux"),
    ],
)
def test_impossible_outputs(refused, clip, options, status, cause):
    assert cause in refused("convert", clip, *options, *SMALL, status=status)
