"""The page's WebSocket, for what a well-behaved page never does."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
from support import frame_times, lettered_globe, wait_for
from support.serving import HandCamera, serving

from fishstream.viewer.web import websocket


@asynccontextmanager
async def connected(site, query=""):
    async with (
        asyncio.timeout(60),
        aiohttp.ClientSession() as client,
        client.ws_connect(f"{site.url}socket{query}") as socket,
    ):
        yield socket


async def next_field(socket, name, is_wanted=bool):
    async for message in socket:
        fields = message.json() if message.type == aiohttp.WSMsgType.TEXT else {}
        if is_wanted(value := fields.get("state", fields).get(name)):
            return value
    raise ConnectionError("the server closed the socket")


def test_a_watch_token_is_refused_every_command_that_others_would_see():
    commands = [{"view": "door"}, {"projection": "eac"}, {"aim": [0.1, 0.1]}, {"yaw": 1}]
    commands += [{"drag": [1, 1]}, {"zoom": 1}, {"magnify": 2}, {"seek": 1}, {"pause": True}]
    commands += [{"key": key} for key in "]f0r"]

    async def watch(site):
        async with connected(site, "?token=watch") as socket:
            await socket.send_json({"pick": [0.9, 0.5], "key": "space"})
            for command in commands:
                await socket.send_json(command)
                assert await next_field(socket, "refusal") == "this token can only watch"

    with serving(HandCamera(lettered_globe(64)), token="steer", watch_token="watch") as site:
        asyncio.run(watch(site))
        controls = site.session.controls
        assert (controls.settings, controls.selected_view) == (controls.initial, 0)
        assert not site.session.playback.is_paused


def test_a_page_that_shows_nothing_is_sent_two_pictures():
    async def hide(site):
        async with connected(site) as socket:
            await socket.send_json({"size": [100, 100]})
            await asyncio.to_thread(wait_for, lambda: site.state()["encoded"] >= 2)
            later = site.session.render_state().frame_number + 10
            await asyncio.to_thread(
                wait_for, lambda: site.session.render_state().frame_number > later
            )

    with serving(HandCamera(lettered_globe(64))) as site:
        asyncio.run(hide(site))
        assert site.state()["encoded"] == 2


def test_a_long_recording_is_split_outlives_its_page_and_is_cleared_away(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(websocket, "MAX_RECORDING_SECONDS", 0.3)

    async def record(site):
        async with connected(site) as socket:
            await socket.send_json({"key": "r"})
            first = await next_field(socket, "recording")
            return first, await next_field(socket, "recording", lambda name: name and name != first)

    with serving(HandCamera(lettered_globe(64))) as site:
        for name in asyncio.run(record(site)):
            (tmp_path / "got.mp4").write_bytes(site.get(f"/recordings/{name}"))
            assert len(frame_times(tmp_path / "got.mp4")) >= 2
        assert site.status("/recordings/..%2Fgot.mp4") == 404
    assert [path.name for path in tmp_path.iterdir()] == ["got.mp4"]
