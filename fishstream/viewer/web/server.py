"""The HTTP server and its routes. It runs until it is interrupted or its source fails."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from fishstream.errors import FishstreamError, reason
from fishstream.media.read.source import Source
from fishstream.profiles.files import format_profile
from fishstream.profiles.resolve import profile_of
from fishstream.settings import Settings
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport, WatchOnlyError
from fishstream.viewer.web.access import AccessTokens, can_steer, install_access_checks
from fishstream.viewer.web.protocol import public_state, run_commands, signal_state
from fishstream.viewer.web.streaming import (
    STALL_SECONDS,
    ConnectedClients,
    JpegChannel,
    JpegChannels,
    NoSuchViewError,
)
from fishstream.viewer.web.websocket import RecordingStore, WebSocketClient

log = logging.getLogger(__name__)

SOURCE_CHECK_SECONDS = 0.25
KEEP_ALIVE_SECONDS = 30.0
SHUTDOWN_SECONDS = 0.1  # streams never end by themselves, so there is no use in waiting for them
MAX_BODY_BYTES = 4096

# The system's own table of media types is often wrong on Windows.
MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
PAGE_FOLDER = Path(__file__).parent / "page"
PAGE_FILES = {path.name: path for path in PAGE_FOLDER.iterdir() if path.suffix in MEDIA_TYPES}


def serve(
    source: Source,
    settings: Settings,
    listener: socket.socket,
    tokens: AccessTokens,
    is_looking_around: bool,
    on_ready: Callable[[], None],
) -> None:
    """Play a source and serve it, until Ctrl-C or an error.

    Args:
        listener: A listening socket, from `ListenAddress.listen`.
        is_looking_around: Whether each page starts in look-around mode.
        on_ready: Is called once the server accepts requests.
    """
    settings.panes(source.info.size)  # this refuses an impossible size now, and not in each request
    with closing(Session(source, settings)) as session:
        asyncio.run(run_server(session, listener, tokens, is_looking_around, on_ready))


async def run_server(
    session: Session,
    listener: socket.socket,
    tokens: AccessTokens,
    is_looking_around: bool,
    on_ready: Callable[[], None],
) -> None:
    """Serve a session until this task is cancelled or the source fails. See `serve`."""
    runner = web.AppRunner(
        _Routes(session, tokens, is_looking_around).application(),
        access_log=None,  # URLs may hold the token
        logger=log,
        handler_cancellation=True,
        keepalive_timeout=KEEP_ALIVE_SECONDS,
        shutdown_timeout=SHUTDOWN_SECONDS,
    )
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        on_ready()
        log.info("serving %s until Ctrl-C", session.title)
        if any(tokens):
            log.info("the page asks for the token; other addresses need ?token=...")
        while True:
            session.raise_if_failed()
            await asyncio.sleep(SOURCE_CHECK_SECONDS)
    finally:
        await runner.cleanup()


class _Routes:
    """The request handlers. Create this on the event loop's thread."""

    def __init__(self, session: Session, tokens: AccessTokens, is_looking_around: bool) -> None:
        self._session = session
        self._tokens = tokens
        self._is_looking_around = is_looking_around
        self._channels = JpegChannels(session)
        self._clients = ConnectedClients(session)
        self._recordings = RecordingStore()

    def application(self) -> web.Application:
        """Build the application. `access.py` knows the named routes by their names."""
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        install_access_checks(app, self._tokens)
        app.middlewares.append(_errors_to_statuses)
        app.on_cleanup.append(self._close)
        app.add_routes(
            [
                web.get("/", _send_page_file, name="page"),
                web.get("/page/{file}", _send_page_file, name="asset"),
                web.get("/socket", self._websocket, allow_head=False),
                web.get("/recordings/{name}", self._recordings.download),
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
        self._clients.close()
        self._channels.close()
        self._recordings.close()

    async def _health(self, request: web.Request) -> web.Response:
        return web.json_response({"signal": signal_state(self._session)})

    async def _state(self, request: web.Request) -> web.Response:
        counts = {"viewers": self._clients.count, "encoded": self._channels.encoded_count}
        return web.json_response(public_state(self._session) | counts)

    async def _websocket(self, request: web.Request) -> web.StreamResponse:
        may_steer = can_steer(request, self._tokens)
        size = self._channels.max_size
        viewport = Viewport(self._session, size, self._is_looking_around, may_steer)
        with self._clients.admit():
            client = WebSocketClient(viewport, self._channels, self._clients, self._recordings)
            return await client.run(request)

    async def _profile(self, request: web.Request) -> web.Response:
        return web.Response(
            text=format_profile(profile_of(self._session.controls.settings)),
            content_type="application/toml",
            headers={"Content-Disposition": 'attachment; filename="fishstream-profile.toml"'},
        )

    async def _control(self, request: web.Request) -> web.Response:
        """Run the commands in the request's body, and reply with the new state."""
        if not can_steer(request, self._tokens):
            raise WatchOnlyError
        # This stops cross-site requests: a form cannot send the type, and a script needs CORS.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json\n")
        try:
            body = await asyncio.wait_for(request.read(), STALL_SECONDS)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        run_commands(Viewport(self._session, self._channels.output_size), body)
        return await self._state(request)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        return await self._clients.send_mjpeg(request, self._channel_for(request))

    async def _snapshot(self, request: web.Request) -> web.Response:
        with self._clients.admit():
            picture = await self._channel_for(request).up_to_date()
        return web.Response(body=picture, content_type="image/jpeg")

    def _channel_for(self, request: web.Request) -> JpegChannel:
        if "view" in request.match_info:
            return self._channels.for_view(request.match_info["view"])
        return self._channels.source if "source" in request.match_info else self._channels.output


async def _send_page_file(request: web.Request) -> web.Response:
    """Send one of the page's files. The name is looked up, and never used as a path."""
    path = PAGE_FILES.get(request.match_info.get("file", "index.html"))
    if path is None:
        raise web.HTTPNotFound
    media_type = MEDIA_TYPES[path.suffix]
    return web.Response(body=path.read_bytes(), content_type=media_type, charset="utf-8")


@web.middleware
async def _errors_to_statuses(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer each of our own errors with an HTTP status and one line of text."""
    try:
        return await handler(request)
    except NoSuchViewError as error:
        raise web.HTTPNotFound(text=f"{error}\n") from None
    except WatchOnlyError as error:
        raise web.HTTPForbidden(text=f"{error}\n") from None
    except FishstreamError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None


def _shorten_request_error(record: logging.LogRecord) -> bool:
    """Log a failed request in one line, and not at all if it was malformed or disconnected."""
    error = record.exc_info[1] if record.exc_info else None
    if error:
        record.msg = "a request failed: %s"
        record.args = (reason(error),)
        record.exc_info = None
    return not isinstance(error, HttpProcessingError | ConnectionError)


log.addFilter(_shorten_request_error)  # aiohttp logs to this module's logger
