"""Live outputs while the camera or the server is away, against a real mediamtx."""

import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress

import pytest
from support import frame_times, make_clip, probe, send
from support.media_server import AAC, G711, RATE, SAME, TIMEOUT, MediaServer, camera, play
from support.senders import PASSWORD, SMALL, MjpegCamera, converting, free_port

from fishstream.media.pyav import MAJOR_VERSION

# The server times RTSP tracks by when their packets arrive, so a busy machine moves them apart.
MOST_LAG = {"rtmp": 0.08, "rtsp": 0.4}
RTCP_SECONDS = 10  # until the server's first report, a player has only its estimate


def plays_in_sync(url):
    play(url, lambda played: played.is_live)
    (lag,) = play(url, lambda played: played.lags).lags
    return abs(lag) < MOST_LAG[url[:4]]


@pytest.mark.parametrize(("scheme", "first", "later"), [("rtsp", G711, AAC), ("rtmp", AAC, G711)])
@pytest.mark.slow
def test_picture_and_sound_outlast_the_camera_and_the_server(tmp_path, scheme, first, later):
    server = MediaServer(tmp_path)
    source, target, path = (
        server.url(scheme, "camera"),
        server.url(scheme, "out"),
        tmp_path / "a.mp4",
    )
    with ExitStack() as run:
        with server.running():
            with server.camera(first):
                play(source, lambda played: played.is_live)
                process = run.enter_context(
                    converting(source, "-o", target, "-o", path, *SAME, "--timeout", TIMEOUT)
                )
                assert plays_in_sync(target)
            enough = (TIMEOUT + 0.5) * RATE
            play(target, lambda played: played.shows_no_signal and len(played.picture) > enough)
        time.sleep(TIMEOUT)
        with server.running(), server.camera(later):
            assert plays_in_sync(target)
            send(process, signal.SIGINT)
            err = process.communicate(timeout=60)[1].decode()
    assert process.returncode == 130
    assert err.count("cannot publish") == err.count("signal lost") == 1, err
    recording = play(path)
    assert len(recording.lags) >= 2
    assert max(map(abs, recording.lags)) < MOST_LAG[scheme]
    assert recording.sound[-1][0] == pytest.approx(recording.picture[-1][0], abs=0.2)


@pytest.mark.slow
def test_rtsp_is_in_sync_after_an_outage_where_the_server_keeps_the_clocks(tmp_path):
    server, path = MediaServer(tmp_path, keeps_clocks=True), tmp_path / "a.mp4"
    source, target = server.url("rtsp", "camera"), server.url("rtsp", "out")
    rtsp = "-f", "rtsp", "-rtsp_transport", "tcp"
    with server.running(), ExitStack() as run:
        with camera(source, *rtsp, *AAC):
            play(source, lambda played: played.is_live)
            process = run.enter_context(
                converting(source, "-o", target, "-o", path, *SAME, "--timeout", TIMEOUT)
            )
            play(target, lambda played: played.is_live)
        play(target, lambda played: played.shows_no_signal)
        with camera(source, *rtsp, *G711):
            play(target, lambda played: played.is_live)
            published = play(target, lambda played: len(played.picture) > (RTCP_SECONDS + 5) * RATE)
            send(process, signal.SIGINT)
            process.communicate(timeout=60)
    for played in published, play(path):
        assert played.lags[-2:] == pytest.approx([0, 0], abs=MOST_LAG["rtmp"])


def test_the_sound_of_a_live_pipe_comes_down_a_pipe(tmp_path):
    with (
        camera("-", "-t", 5, "-f", "mpegts", *AAC, stdout=subprocess.PIPE) as sender,
        (tmp_path / "out.ts").open("wb") as output,
        converting("-", "-o", "-", *SAME, stdin=sender.stdout, stdout=output) as process,
    ):
        assert process.wait(120) == 0
    assert play(tmp_path / "out.ts").lags == pytest.approx([0] * 3, abs=0.03)


@pytest.mark.skipif(not hasattr(os, "set_blocking"), reason="Windows has it from Python 3.12")
def test_stuck_and_dead_outputs_hold_up_no_recording(tmp_path):
    path = tmp_path / "out.mkv"
    with MjpegCamera() as source, socket.create_server(("127.0.0.1", 0)) as silent:
        urls = [
            f"rtsp://admin:{PASSWORD}@127.0.0.1:{port}/room"
            for port in (free_port(), silent.getsockname()[1])[: 1 + (MAJOR_VERSION >= 19)]
        ]
        outputs = [word for name in (*urls, "-", path) for word in ("-o", name)]
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        with suppress(BlockingIOError):
            while os.write(writing, bytes(512)):
                pass
        os.set_blocking(writing, True)
        with converting(source.url, *outputs, *SMALL, "--duration", 2, stdout=writing) as process:
            err = process.communicate(timeout=120)[1].decode()
        os.close(reading)
        os.close(writing)
    assert frame_times(path)[-1] > 1.5
    assert "standard output was too slow" in err
    assert process.returncode == 1  # one of them never published
    assert "s3cr" not in err


def test_a_file_goes_whole_to_every_output(cli, refused):
    clip = make_clip("in.mp4", size="64x32")
    cli("convert", clip, "-o", "a.mp4", "-o", "b.webm", "-o", "c.png", *SAME)
    for name in "a.mp4", "b.webm":
        assert len(frame_times(name)) == 30
        assert [each["codec_type"] for each in probe(name)["streams"]] == ["video", "audio"]
    assert probe("c.png")["streams"][0]["width"] == 64
    assert "exists" in refused("convert", clip, "-o", "d.mp4", "-o", "a.mp4", *SAME, status=1)
    assert "twice" in refused("convert", clip, "-o", "d.mp4", "-o", "./d.mp4", *SAME, status=2)
    two = "-o", "d.mp4", "-o", "e.mp4"
    assert "one -o" in refused("convert", clip, *two, "--segment", 1, status=2)


@pytest.mark.parametrize("login", ["publish:room:admin:hunter2", "#!::m=publish,u=a,s=hun&ter2"])
def test_a_password_in_a_stream_id_is_not_shown(refused, login):
    url = f"srt://127.0.0.1:{free_port()}?streamid={login}"
    clip = make_clip("in.mp4", seconds=0.1, sound=False)
    for source, output in (url, "out.mp4"), (clip, url):
        assert "ter2" not in refused("convert", source, "-o", output, *SAME, status=2)
