"""Network cameras and standard input, against real servers on loopback."""

import ctypes
import io
import os
import socket
import subprocess
import sys
from itertools import islice

import pytest
from support import (
    FFMPEG,
    IS_WINDOWS,
    ffmpeg,
    first_frame,
    frame_times,
    linux_only,
    make_clip,
    psnr,
    wait_for,
)
from support.senders import (
    PASSWORD,
    SMALL,
    STEP,
    MjpegCamera,
    converting,
    free_port,
    rtsp_camera,
    rtsp_url,
    running,
    watching,
)

from fishstream.config import InputOptions
from fishstream.media.opening import is_file_name, open_source
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.live import CaptureClock, retry_delays
from fishstream.media.read.stream import StreamInput
from fishstream.media.urls import display_name, ffmpeg_url
from fishstream.system.messages import hide_passwords

CAT = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_the_picture_returns_after_the_rtsp_server_restarts(transport, caplog):
    with rtsp_camera("320x240") as port:
        source = open_source(rtsp_url(port), InputOptions(transport=transport, timeout=5))
        frames = source.frames()
        before = next(frames)
    assert (before.size, source.info.kind, source.info.rate) == ((320, 240), "live", 15)
    with watching(source) as frames:
        wait_for(lambda: source.is_lost)
        with rtsp_camera("480x360", port):
            wait_for(lambda: frames[-1].size == (480, 360) and not source.is_lost)
    assert source.info.size == (480, 360)
    yellow, blue = to_bgr8(frames[-1])[50, [100, 450]] > 128
    assert (list(yellow), list(blue)) == ([False, True, True], [True, False, False])
    times = [frame.time for frame in frames]
    assert times == sorted(set(times))
    assert "signal lost" in caplog.text
    assert "s3cr" not in caplog.text + source.info.name


def test_a_wrong_password_and_a_wrong_path_are_named(refused):
    with rtsp_camera() as port:
        line = refused("convert", rtsp_url(port, "hunter2"), "-o", "out.mp4", status=1)
        assert "password is missing or wrong" in line
        assert "hunter2" not in line
        assert "404" in refused("convert", rtsp_url(port) + "2", "-o", "out.mp4", status=1)


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
def test_a_server_that_is_silent_or_absent(refused, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://admin:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/camera"
        late = refused("convert", url, "-o", "out.mp4", "--timeout", "0.3", status=1)
    absent = refused("convert", url, "-o", "out.mp4", status=1)
    assert "nothing came for 0.3 s" in late
    # On Windows FFmpeg may not notice the refusal, and RTSP then tries until time is up.
    assert "connection refused" in absent or (IS_WINDOWS and "nothing came" in absent)
    assert "s3cr" not in late + absent


def test_a_slow_taker_gets_the_newest_frame_and_the_rest_are_counted():
    with MjpegCamera(rate=20) as camera, open_source(camera.url) as source:
        assert len(source.samples(8)) in (1, 2, 3)
        frames = source.frames()
        first = [next(frames), next(frames)][-1]
        dropped, sent = source.dropped, len(camera.sent)
        wait_for(lambda: len(camera.sent) > sent + 10)
        camera.is_stalled = True
        wait_for(lambda: number_of(source.samples(1)[0]) == (len(camera.sent) - 1) % 64)
        later = next(frames)
        assert number_of(later) == (len(camera.sent) - 1) % 64
        assert (source.dropped - dropped + 1) % 64 == (number_of(later) - number_of(first)) % 64
        assert source.time_origin + later.time >= camera.sent[-1]


def number_of(frame):
    return round(frame.planes[0].mean() / STEP)


def test_a_stalled_stream_is_lost_and_comes_back_at_a_new_size():
    with MjpegCamera() as camera:
        source = open_source(camera.url, InputOptions(timeout=2))
        with watching(source) as frames:
            camera.is_stalled = True
            wait_for(lambda: source.is_lost)
            camera.size, camera.is_stalled = (240, 180), False
            wait_for(lambda: frames[-1].size == (240, 180) and not source.is_lost)


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_a_udp_stream_joined_midway_starts_with_a_whole_picture(tmp_path, codec):
    bars = ["-f", "lavfi", "-i", "smptebars=size=160x120:rate=30:duration=1.5", "-c:v", codec]
    ffmpeg(*bars, "-preset", "ultrafast", "-bf", 0, "-g", 45, tmp_path / "bars.mkv")
    port = free_port(socket.SOCK_DGRAM)
    url = f"udp://127.0.0.1:{port}"
    loop = ["-re", "-stream_loop", -1, "-i", tmp_path / "bars.mkv", "-c", "copy", "-f", "mpegts"]
    with socket.socket(type=socket.SOCK_DGRAM) as early:
        early.bind(("127.0.0.1", port))
        early.settimeout(60)
        with running(FFMPEG, "-v", "error", *loop, "-flush_packets", 1, url):
            early.recv(2048)  # takes the keyframe away
            early.close()
            with open_source(f"{url}?localaddr=127.0.0.1", InputOptions(timeout=30)) as source:
                first = source.samples(1)[0]
    assert psnr(to_bgr8(first), first_frame(tmp_path / "bars.mkv"), blur=2) > 30


def test_retries_back_off_to_a_limit():
    assert list(islice(retry_delays(), 7)) == [0.25, 0.5, 1, 1, 1, 1, 1]


def test_capture_times_ignore_jitter_and_survive_jumps():
    clock = CaptureClock()
    stamps_and_arrivals = [(7.0, 50.0), (7.1, 50.35), (7.2, 50.36), (0.0, 50.5), (900.0, 50.6)]
    times = [clock.captured(*each) for each in stamps_and_arrivals]
    assert times == pytest.approx([50.0, 50.1, 50.2, 50.5, 50.6])


def test_a_file_behind_http_is_read_whole(cli, refused, tmp_path):
    with MjpegCamera() as server:
        server.files["/clip.mkv"] = make_clip(tmp_path / "clip.mkv", sound=False).read_bytes()
        server.files["/page"] = b"<html>Log in first</html>"
        cli("convert", f"http://{server.address}/clip.mkv", "-o", "out.mp4", *SMALL)
        line = refused("convert", f"http://{server.address}/page", "-o", "no.mp4", status=1)
    assert len(frame_times(tmp_path / "out.mp4")) == 30
    assert "no video stream" in line


@pytest.mark.parametrize("name", ["clip.ts", "clip.h264"])
def test_a_file_piped_in_loses_nothing(tmp_path, name):
    content = make_clip(tmp_path / name, seconds=3, sound=False).read_bytes()
    with converting("-", "-o", tmp_path / "out.mp4", *SMALL, stdin=subprocess.PIPE) as process:
        _, err = process.communicate(content, timeout=120)
    assert process.returncode == 0, err
    assert frame_times(tmp_path / "out.mp4") == pytest.approx([n / 30 for n in range(90)], abs=2e-3)


def test_a_slow_pipe_loses_nothing_in_a_conversion(tmp_path):
    clip = make_clip(tmp_path / "clip.ts", seconds=5, sound=False)
    sender = [FFMPEG, "-v", "error", "-re", "-i", clip, "-c", "copy", "-f", "mpegts", "-"]
    with (
        running(*sender, stdout=subprocess.PIPE) as slow,
        converting("-", "-o", tmp_path / "out.mp4", *SMALL, stdin=slow.stdout) as process,
    ):
        assert process.wait(120) == 0, process.stderr.read()
    assert len(frame_times(tmp_path / "out.mp4")) == 150


@pytest.fixture
def piped(monkeypatch):
    """Makes a file object this process's standard input."""
    saved = os.dup(0)
    monkeypatch.setattr("sys.stdin", io.StringIO())

    def on_windows(file):
        """There FFmpeg has another C library, whose descriptor 0 was settled at the start."""
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno()))
        theirs = {"fd": str(ctypes.cdll.msvcrt._open_osfhandle(handle, os.O_RDONLY))}

        def incoming(url, name, options, *others):
            return StreamInput(url, name, options | theirs, *others)

        monkeypatch.setattr("fishstream.media.read.network.StreamInput", incoming)

    yield on_windows if IS_WINDOWS else lambda file: os.dup2(file.fileno(), 0)
    os.dup2(saved, 0)
    os.close(saved)


def test_a_camera_piped_in_is_live_and_ends_with_its_pipe(piped):
    pattern = ["-re", "-f", "lavfi", "-i", "testsrc2=size=160x120:rate=11", "-f", "mjpeg", "-"]
    with running(FFMPEG, "-v", "error", *pattern, stdout=subprocess.PIPE) as camera:
        piped(camera.stdout)
        with open_source("-") as source:
            assert source.info.kind == "live"
            frames = source.frames()
            next(frames)
            wait_for(lambda: next(frames) and source.dropped)
            camera.kill()
            assert len(list(frames)) < 30


def test_an_mp4_can_be_redirected_but_not_piped(piped, cli, refused, tmp_path):
    clip = make_clip(tmp_path / "clip.mp4", "-crf", 0, size="640x320", sound=False)
    with running(sys.executable, "-c", CAT, clip, stdout=subprocess.PIPE) as cat:
        piped(cat.stdout)
        assert "index at the end" in refused("convert", "-", "-o", "out.mp4", status=1)
    with clip.open() as file:
        piped(file)
        cli("convert", "-", "-o", "out.mp4", *SMALL)
    assert len(frame_times("out.mp4")) == 30


def test_bad_standard_input(piped, refused, tmp_path):
    (tmp_path / "text").write_text("not a video\n")
    with (tmp_path / "text").open() as text:
        piped(text)
        assert "standard input" in refused("convert", "-", "-o", "out.mp4", status=1)
    with converting("-", "-o", tmp_path / "o.mp4", "--timeout", 0.2, stdin=subprocess.PIPE) as idle:
        assert idle.wait(60) == 1
        assert b"nothing came for 0.2 s" in idle.stderr.read()


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("rtsp://admin:hunter2@cam.example.com/1", "rtsp://admin:***@cam.example.com/1"),
        ("RTSP://admin:hun@ter/2#?@cam:554/1", "RTSP://admin:***@cam:554/1"),
        (" rtsp://admin:hun ter2@cam", " rtsp://admin:***@cam"),
        ("rtsp:/admin:hunter2@cam/1", "rtsp:/admin:***@cam/1"),
        ("rtsp://:hunter2@cam/1", "rtsp://:***@cam/1"),
        ("rtsp://me@example.com:hunter2@cam/1", "rtsp://me@example.com:***@cam/1"),
        ("rtsp://admin:key=hunter2@cam/1", "rtsp://admin:***"),
        ("admin:hunter2@cam.example.com/1", "admin:***@cam.example.com/1"),
        ("http://cam/v.cgi?user=a&pwd=hunter2&n=1", "http://cam/v.cgi?user=a&pwd=***&n=1"),
        ("http://cam:81/v.cgi?pwd=hun@ter2", "http://cam:***"),
        ("rtsp://cam/user=a&password=hunter2&n=1", "rtsp://cam/user=a&password=***&n=1"),
        ("rtmp://example.com/live/hunter2", "rtmp://example.com/live/***"),
        ("rtsp://admin@cam:554/1", "rtsp://admin@cam:554/1"),
        ("udp://[::1]:5000", "udp://[::1]:5000"),
        ("holiday@2x key=1.mp4", "holiday@2x key=1.mp4"),
    ],
)
def test_names_are_shown_without_passwords(typed, shown):
    assert display_name(typed) == shown
    assert display_name(shown) == shown


def test_a_password_stays_out_of_any_message(refused):
    assert hide_passwords("extra (rtsp://a:hunter2@cam/1) x") == "extra (rtsp://a:***@cam/1) x"
    assert hide_passwords("http://cam/v?pwd=hunter2: refused") == "http://cam/v?pwd=***: refused"
    for wrong in ("ftp://admin:hunter2@127.0.0.1/x", "admin:hunter2@127.0.0.1/x"):
        line = refused("convert", wrong, "-o", "out.mp4", status=2)
        assert "rtsp://" in line
        assert "hunter2" not in line


def test_urls_as_they_are_typed():
    assert ffmpeg_url(" RTSP://a:b/c#d@cam/1\n") == "rtsp://a:b%2Fc%23d@cam/1"
    assert ffmpeg_url("rtsp://a:b%2Fc@cam/1") == "rtsp://a:b%2Fc@cam/1"
    assert ffmpeg_url("rtsp://a:b@c/d@cam/1") == "rtsp://a:b%40c%2Fd@cam/1"
    assert ffmpeg_url("rtsp://a:b@cam.example.com/c@d") == "rtsp://a:b@cam.example.com/c@d"
    assert ffmpeg_url("http://cam:81/a@b") == "http://cam:81/a@b"


def test_what_counts_as_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "7").touch()
    assert all(map(is_file_name, ["7", "missing.mp4", "12:30.mp4", "C:/clips/me@home.mp4"]))
    assert all(map(is_file_name, [r"C:\clips\me@home.mp4", "C://a.mp4", r"\\?\C:\a.mp4"]))
    assert not any(map(is_file_name, ["0", "-", "/dev/video2", "rtsp://cam.example.com/1"]))


@linux_only("/dev/video devices")
def test_a_link_to_a_camera_is_no_file(tmp_path):
    (tmp_path / "ceiling").symlink_to("/dev/video2")
    assert not is_file_name(tmp_path / "ceiling")
