"""The server, through plain HTTP on loopback."""

import json
import signal
import socket
import sys
from contextlib import ExitStack
from urllib.parse import quote

import numpy as np
import pytest
from support import ffmpeg, lettered_globe, make_clip, psnr, read, send, wait_for, write
from support.serving import ODD_NAME, HandCamera, decoded, next_part, server, serving

from fishstream.profiles.schema import Profile
from fishstream.viewer.web import streaming

JSON = {"Content_Type": "application/json"}
SHOWING = ["/", "/state.json", "/profile.toml"] + [
    f"{prefix}/{leaf}"
    for prefix in ("", "/views/door", "/source")
    for leaf in ("stream.mjpg", "snapshot.jpg")
]


def test_the_command_loops_a_file_for_ffmpeg_and_stops_on_ctrl_c(tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=0.2, sound=False)
    with server(clip, "--no-fit", "--size", "320x160") as site:
        assert site.url.startswith("http://127.0.0.1:")
        raw = ["-frames:v", 15, "-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "gray"]
        frames = ffmpeg("-probesize", 32, "-f", "mpjpeg", "-i", site.url + "stream.mjpg", *raw, "-")
        frames = np.frombuffer(frames, np.uint8).reshape(15, 160, 320)
        assert 2 <= len(np.unique(frames, axis=0)) <= 12  # six frames, by either sampler
        with socket.create_connection(("127.0.0.1", site.port)) as rubbish:
            rubbish.sendall(b"not a request\r\n\r\n")
            assert b"400" in rubbish.recv(100)
        with site.open("/stream.mjpg") as stream:
            next_part(stream)
            send(site.process, signal.SIGINT)
            _, err = site.process.communicate(timeout=60)
    assert site.process.returncode == 130
    lines = [line for line in err.splitlines() if not line.startswith("compiling")]
    assert lines == ["serving in.mp4 until Ctrl-C", "stopped"]


def test_the_downloaded_profile_gives_the_snapshot(cli, tmp_path):
    with serving() as site:
        site.control(view=ODD_NAME, drag=[0.1, 0], zoom=2, key="X")
        door, other = site.state()["views"]
        (tmp_path / "saved.toml").write_bytes(site.get("/profile.toml"))
        whole = site.picture()
        halves = [
            site.picture(f"/views/{quote(n, safe='')}/snapshot.jpg") for n in ("door", ODD_NAME)
        ]
        assert site.status("/views/window/snapshot.jpg") == 404
        assert site.picture("/source/snapshot.jpg").shape == (512, 1024, 3)
    assert (door["yaw"], other["yaw"], other["fov"], other["roll"]) == (0, 72, 80, 2)
    cli("convert", write("in.png", lettered_globe()), "--profile", "saved.toml", "-o", "out.png")
    assert psnr(whole, read("out.png"), blur=1) > 35
    assert psnr(np.hstack(halves), whole) > 35


def test_a_picture_is_encoded_once_for_all_viewers():
    with serving() as site, ExitStack() as viewers:
        streams = [viewers.enter_context(site.open("/stream.mjpg")) for _ in range(5)]
        (first,) = {next_part(stream) for stream in streams}
        site.control(key="right")
        second = site.get("/snapshot.jpg")
        for stream in streams:
            wait_for(lambda stream=stream: next_part(stream) == second)
        assert first != second
        assert (site.state()["viewers"], site.state()["encoded"]) == (5, 2)


def test_nothing_is_encoded_for_nobody_and_a_lost_signal_shows():
    camera = HandCamera(lettered_globe())
    with serving(camera) as site:
        wait_for(lambda: site.session.render_state().frame_number > 2)
        assert site.state()["encoded"] == 0
        with site.open("/views/door/stream.mjpg") as stream:
            bright = decoded(next_part(stream)).mean()
            camera.is_lost, camera.dropped = True, 3
            wait_for(lambda: decoded(next_part(stream)).mean() < bright / 2)
            assert json.loads(site.get("/health")) == {"signal": "lost"}
            assert site.state()["dropped"] == 3
            camera.picture, camera.is_lost = lettered_globe(512), False
            wait_for(lambda: decoded(next_part(stream)).mean() > bright * 0.9)
        wait_for(lambda: site.state()["viewers"] == 0)


def test_a_pause_of_a_camera_is_marked_and_reported():
    with serving(HandCamera(np.full((64, 128, 3), 200, np.uint8))) as site:
        for command in {"key": "space"}, {"key": "n"}, {"pause": True}:
            state = site.control(**command)
            assert (state["signal"], state["paused"]) == ("paused", True)
            assert json.loads(site.get("/health")) == {"signal": "paused"}
            for prefix in "", "/views/door", "/source":
                assert site.picture(f"{prefix}/snapshot.jpg").min() < 60
            assert site.control(pause=False)["signal"] == "ok"
            assert site.picture().min() > 190


def test_no_stream_changes_its_size():
    camera = HandCamera(lettered_globe(256))
    quad = Profile({"layout": "fisheye", "mount": "ceiling"}, views=({"projection": "quad"},))
    with serving(camera, profile=quad) as site:

        def sizes(*prefixes):
            return [site.picture(f"{prefix}/snapshot.jpg").shape[1::-1] for prefix in prefixes]

        first = sizes("", "/source", "/views/view1")
        assert first == [(960, 540), (960, 480), (480, 270)]
        for key in "+vmggg":
            is_grid = len(site.control(key=key)["views"]) > 1
            assert sizes("", "/source") == first[:2]
            assert not is_grid or sizes("/views/view1") == first[2:]
        camera.picture = lettered_globe(256)[:, :128]
        wait_for(lambda: site.session.render_state().frame.size == (128, 128))
        assert sizes("", "/source", "/views/view1") == first


def test_a_view_is_sent_to_absolute_angles():
    with serving() as site:
        for _ in range(2):
            view = site.control(view="door", yaw=200, pitch=-20.5, fov=60, roll=3)["views"][0]
            assert [view[name] for name in ("yaw", "pitch", "fov", "roll")] == [-160, -20.5, 60, 3]
        view = site.control(projection="panini", fov=200)["views"][0]
        assert (view["projection"], view["fov"]) == ("panini", 200)


def test_a_stalled_viewer_holds_up_nobody_and_is_cut_off(monkeypatch):
    monkeypatch.setattr(streaming, "STALL_SECONDS", 2)
    noise = np.random.default_rng(1).integers(0, 255, (512, 1024, 3), np.uint8)
    profile = Profile({"layout": "equirect"}, views=({"projection": "equirect"},))
    with (
        serving(HandCamera(noise), profile=profile) as site,
        site.open("/stream.mjpg"),
        site.open("/stream.mjpg") as stream,
    ):
        wait_for(lambda: next_part(stream) and site.state()["viewers"] == 1)
        assert decoded(next_part(stream)).shape == noise.shape


def test_viewers_are_limited(monkeypatch):
    monkeypatch.setattr(streaming, "MAX_CLIENTS", 2)
    with serving() as site:
        with site.open("/stream.mjpg"), site.open("/source/stream.mjpg"):
            assert site.status("/stream.mjpg") == site.status("/snapshot.jpg") == 503
        wait_for(lambda: site.status("/snapshot.jpg") == 200)


def test_a_bad_command_is_refused_and_changes_nothing(monkeypatch):
    bodies = ["", "[]", '{"pan": 1}', '{"key": 1}', '{"drag": [1]}', '{"zoom": NaN}', b"\xff"]
    bodies += ['{"zoom": 1, "seek": "x"}', '{"zoom": 1, "view": "window"}', "[" * 4000]
    bodies += ['{"yaw": 9, "pitch": 91}', '{"yaw": 9, "fov": 180}', '{"fov": 0}', '{"pause": 1}']
    bodies += ['{"projection": "quad"}', '{"projection": "eac", "fov": 90}', '{"magnify": 0}']
    with serving() as site:
        before = site.state()
        assert [site.status("/control", body, **JSON) for body in bodies] == [400] * len(bodies)
        assert site.status("/control", " " * 5000, **JSON) == 413
        assert site.status("/control", '{"zoom": 1}', Content_Type="text/plain") == 415
        assert site.status("/state.json?" + "x" * 8200) == 400
        monkeypatch.setattr("fishstream.viewer.web.server.STALL_SECONDS", 0.1)
        assert site.status("/control", "{", Content_Length="2", **JSON) == 408
        monkeypatch.undo()
        assert site.status("/page/..%2Fserver.py") == 404
        site.control(pick=[-5, -5], aim=[9, 9], seek=3, key="nothing")
        assert site.state() == before


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example:80"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "image"},
    ],
)
def test_other_sites_can_neither_read_nor_steer(headers):
    with serving() as site:
        assert {site.status(path, **headers) for path in [*SHOWING, "/socket"]} == {403}
        assert site.status("/control", '{"zoom": 1}', **JSON, **headers) == 403
        assert site.status("/", Host="localhost:9", Origin="http://localhost:9") == 200
        assert site.state()["views"][0]["fov"] == 90


def test_a_token_guards_all_that_shows_or_changes_something():
    with serving(token="sésame 1") as site:
        for query in ("", "?token=", "?token=wrong"):
            assert {site.status(path + query) for path in SHOWING} == {401}
            assert site.status("/control" + query, "{}", **JSON) == 401
        assert {site.status(f"{path}?token={quote('sésame 1')}") for path in SHOWING} == {200}
        bearer = {"Authorization": "Bearer sésame 1".encode(), "Host": "camera.example"}
        assert site.status("/control", "{}", **JSON, **bearer) == 200
        assert site.status("/control", "{}", **JSON, **bearer, Origin="http://other.example") == 403
        assert site.status("/health") == 200


@pytest.mark.parametrize("token", ["steer", None])
def test_a_watch_token_shows_all_and_steers_nothing(token):
    with serving(token=token, watch_token="watch") as site:
        assert {site.status(path) for path in [*SHOWING, "/socket", "/recordings/a"]} == {401}
        assert {site.status(f"{path}?token=watch") for path in SHOWING} == {200}
        assert site.status("/control?token=watch", '{"zoom": 1}', **JSON) == 403
        assert site.status("/control?token=steer", "{}", **JSON) == (200 if token else 401)
        assert site.session.controls.view.fov == 90


def test_bad_options_are_refused_in_one_line(refused, tmp_path, monkeypatch):
    still = write(tmp_path / "in.png", lettered_globe())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refused("serve", still, "--port", taken.getsockname()[1], status=1)
    assert "missing.mp4" in refused("serve", "missing.mp4", "--port", 0, status=1)
    monkeypatch.delattr(socket, "create_server")  # so that no slip can open a port to the network
    for host in ("0.0.0.0", "::", "", "camera.example"):
        assert "needs --token" in refused("serve", still, "--host", host, status=2)
    assert "empty" in refused("serve", still, "--token", " ", status=2)
    assert "empty" in refused("serve", still, "--watch-token", "", status=2)
    assert "same" in refused("serve", still, "--token", "a", "--watch-token", "a", status=2)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert "fishstream[serve]" in refused("serve", still, status=1)
