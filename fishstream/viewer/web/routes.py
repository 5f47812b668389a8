"""The routes of the server."""

import asyncio

from aiohttp import web
from aiohttp.typedefs import Handler

from fishstream.errors import FishstreamError
from fishstream.profiles.files import format_profile
from fishstream.profiles.resolve import profile_of
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport, WatchOnlyError
from fishstream.viewer.web import files
from fishstream.viewer.web.address import Tokens
from fishstream.viewer.web.channels import Channel, Channels, NoSuchViewError
from fishstream.viewer.web.commands import obey
from fishstream.viewer.web.guard import can_steer, install_guard
from fishstream.viewer.web.recordings import Recordings
from fishstream.viewer.web.state import public_state, signal_of
from fishstream.viewer.web.streaming import STALL_SECONDS, Audience
from fishstream.viewer.web.visit import Visit

LARGEST_BODY = 4096  # bytes


class Site:
    """Create it on the event loop's thread."""

    def __init__(self, session: Session, tokens: Tokens, is_looking: bool) -> None:
        self._session = session
        self._tokens = tokens
        self._is_looking = is_looking
        self._channels = Channels(session)
        self._audience = Audience(session)
        self._recordings = Recordings()

    def application(self) -> web.Application:
        app = web.Application(client_max_size=LARGEST_BODY)
        install_guard(app, self._tokens)
        app.middlewares.append(_plain_errors)
        app.on_cleanup.append(self._close)
        app.add_routes(
            [
                web.get("/", files.send, name="page"),
                web.get("/page/{file}", files.send, name="asset"),
                web.get("/socket", self._socket, allow_head=False),
                web.get("/recordings/{name}", self._recordings.send),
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
        self._channels.close()
        self._recordings.close()

    async def _health(self, request: web.Request) -> web.Response:
        return web.json_response({"signal": signal_of(self._session)})

    async def _state(self, request: web.Request) -> web.Response:
        counts = {"viewers": self._audience.count, "encoded": self._channels.encoded}
        return web.json_response(public_state(self._session) | counts)

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        may_steer = can_steer(request, self._tokens)
        viewport = Viewport(self._session, self._channels.box, self._is_looking, may_steer)
        with self._audience.seat():
            visit = Visit(viewport, self._channels, self._audience, self._recordings)
            return await visit.run(request)

    async def _profile(self, request: web.Request) -> web.Response:
        return web.Response(
            text=format_profile(profile_of(self._session.controls.settings)),
            content_type="application/toml",
            headers={"Content-Disposition": 'attachment; filename="fishstream-profile.toml"'},
        )

    async def _control(self, request: web.Request) -> web.Response:
        if not can_steer(request, self._tokens):
            raise WatchOnlyError
        # A form on another site cannot send this type, and a script there must ask first.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json\n")
        try:
            body = await asyncio.wait_for(request.read(), STALL_SECONDS)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        obey(Viewport(self._session, self._channels.size), body)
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


@web.middleware
async def _plain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except NoSuchViewError as error:
        raise web.HTTPNotFound(text=f"{error}\n") from None
    except WatchOnlyError as error:
        raise web.HTTPForbidden(text=f"{error}\n") from None
    except FishstreamError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
