"""The routes of the server."""

import asyncio
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from fishstream.errors import FishstreamError
from fishstream.profiles.files import format_profile
from fishstream.profiles.settle import profile_of
from fishstream.viewer.keys import KEYS
from fishstream.viewer.session import Session
from fishstream.viewer.web.channels import Channel, Channels, NoSuchViewError
from fishstream.viewer.web.commands import obey
from fishstream.viewer.web.guard import install_guard
from fishstream.viewer.web.streaming import STALL_SECONDS, Audience

LARGEST_BODY = 4096  # bytes
PAGE = Path(__file__).parent / "page"
# Not left to the system, whose table of types is often wrong on Windows.
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Site:
    """Create it on the event loop's thread."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._channels = Channels(session)
        self._audience = Audience(session)
        self._files = {path.name: path for path in PAGE.iterdir() if path.suffix in TYPES}

    def application(self, token: str | None) -> web.Application:
        app = web.Application(client_max_size=LARGEST_BODY)
        install_guard(app, token)
        app.middlewares.append(_plain_errors)
        app.on_shutdown.append(self._close)
        app.add_routes(
            [
                web.get("/", self._file),
                web.get("/page/{file}", self._file, name="asset"),
                web.get("/health", self._health, name="health"),
                web.get("/state.json", self._state),
                web.get("/profile.toml", self._profile),
                web.post("/control", self._control),
            ]
        )
        for prefix in ("", "/views/{view:[^/]+}", "/{source:source}"):
            app.router.add_get(f"{prefix}/stream.mjpg", self._stream, allow_head=False)
            app.router.add_get(f"{prefix}/snapshot.jpg", self._snapshot)
        return app

    async def _close(self, app: web.Application) -> None:
        self._audience.close()

    async def _file(self, request: web.Request) -> web.Response:
        path = self._files.get(request.match_info.get("file", "index.html"))
        if path is None:
            raise web.HTTPNotFound
        return web.Response(
            body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8"
        )

    async def _health(self, request: web.Request) -> web.Response:
        return web.json_response({"signal": "lost" if self._session.problem else "ok"})

    async def _state(self, request: web.Request) -> web.Response:
        return web.json_response(self._present_state())

    async def _profile(self, request: web.Request) -> web.Response:
        return web.Response(
            text=format_profile(profile_of(self._session.controls.settings)),
            content_type="application/toml",
            headers={"Content-Disposition": 'attachment; filename="fishstream-profile.toml"'},
        )

    async def _control(self, request: web.Request) -> web.Response:
        # A form on another site cannot send this type, and a script there must ask first.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json\n")
        try:
            body = await asyncio.wait_for(request.read(), STALL_SECONDS)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        obey(self._session, body)
        return await self._state(request)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        return await self._audience.stream(request, self._channel(request))

    async def _snapshot(self, request: web.Request) -> web.Response:
        with self._audience.seat():
            picture = await self._channel(request).current()
        return web.Response(body=picture, content_type="image/jpeg")

    def _channel(self, request: web.Request) -> Channel:
        if "view" in request.match_info:
            return self._channels.named(request.match_info["view"])
        return self._channels.source if "source" in request.match_info else self._channels.whole

    def _present_state(self) -> dict[str, Any]:
        session = self._session
        scene, timeline = session.scene(), session.timeline
        settings, camera = scene.settings, scene.settings.camera
        fields = ("name", "projection", "fov", "yaw", "pitch", "roll")
        size = scene.frame.size
        lens = camera.lenses[scene.tuned or 0] if camera.lenses else None
        return {
            "source": session.title,
            "signal": "lost" if scene.problem else "ok",
            "dropped": session.source.dropped,
            "viewers": self._audience.count,
            "encoded": self._channels.encoded,
            "views": [{name: getattr(view, name) for name in fields} for view in settings.views],
            "page": {
                "kind": session.source.info.kind,
                "status": session.playback_status(),
                "problem": scene.problem,
                "notice": session.notice,
                "paused": session.is_paused,
                "timeline": timeline and timeline._asdict(),
                "steered": scene.steered,
                "grid": settings.grid,
                "eyes": 2 if settings.is_stereo else 1,
                "mount": camera.mount,
                "lens": lens
                and {
                    "name": session.controls.tuned_name,
                    "count": len(camera.lenses),
                    "fov": lens.fov,
                    "center": lens.center_pixels(size),
                    "radius": lens.radius_pixels(size)[0],
                },
                "keys": KEYS,
            },
        }


@web.middleware
async def _plain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except NoSuchViewError as error:
        raise web.HTTPNotFound(text=f"{error}\n") from None
    except FishstreamError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
