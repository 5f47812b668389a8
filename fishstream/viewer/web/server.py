"""Running the server until it is interrupted or its source fails."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import closing

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from fishstream.errors import reason
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.viewer.session import Session
from fishstream.viewer.web.address import Tokens
from fishstream.viewer.web.routes import Site

log = logging.getLogger(__name__)

CHECK_SECONDS = 0.25
IDLE_CONNECTION_SECONDS = 30.0
SHUTDOWN_SECONDS = 0.1  # streams never end by themselves, so waiting for them is no use


def serve(
    source: Source,
    settings: Settings,
    listener: socket.socket,
    tokens: Tokens,
    is_looking: bool,
    on_ready: Callable[[], None],
) -> None:
    """`is_looking` is whether a page opens looking around."""
    settings.panes(source.info.size)  # an impossible size is refused now, not to each viewer
    with closing(Session(source, settings)) as session:
        asyncio.run(run_server(session, listener, tokens, is_looking, on_ready))


async def run_server(
    session: Session,
    listener: socket.socket,
    tokens: Tokens,
    is_looking: bool,
    on_ready: Callable[[], None],
) -> None:
    log.addFilter(_in_one_line)
    runner = web.AppRunner(
        Site(session, tokens, is_looking).application(),
        access_log=None,  # addresses hold the token
        logger=log,
        handler_cancellation=True,
        keepalive_timeout=IDLE_CONNECTION_SECONDS,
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
            session.check()
            await asyncio.sleep(CHECK_SECONDS)
    finally:
        await runner.cleanup()


def _in_one_line(record: logging.LogRecord) -> bool:
    """Names the cause of a failed request. A malformed one is its sender's concern alone."""
    error = record.exc_info[1] if record.exc_info else None
    if error:
        record.msg, record.args = "a request failed: %s", (reason(error),)
        record.exc_info = None
    return not isinstance(error, HttpProcessingError | ConnectionError)
