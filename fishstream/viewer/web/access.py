"""Access control: where the server listens, and which requests it accepts.

With tokens, a request must present one. Without tokens, the server listens only on loopback, and
refuses requests that another web site makes through the user's browser.
"""

import errno
import hmac
import ipaddress
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from fishstream.errors import FishstreamError, UsageError, reason

PUBLIC_ROUTES = ("health", "asset")  # they show no picture and change nothing, so need no token
SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'self'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
TOKEN_FORM = Path(__file__).parent / "page" / "token.html"


class AccessTokens(NamedTuple):
    """The values of `--token` and `--watch-token`."""

    steer: str | None = None
    watch: str | None = None


@dataclass
class ListenAddress:
    """A host and a port. Creating one checks that the tokens make it safe to listen there."""

    host: str
    port: int
    tokens: AccessTokens = field(repr=False)

    def __post_init__(self) -> None:
        self.host = self.host.strip().strip("[]")
        steer, watch = self.tokens
        for flag, token in ("--token", steer), ("--watch-token", watch):
            if token is not None and not token.strip():
                raise UsageError(f"{flag} is empty")
        if steer and watch and steer.strip() == watch.strip():
            raise UsageError("--watch-token is the same as --token, so its holders could steer")
        if not any(self.tokens) and not _is_loopback(self.host):
            raise UsageError(
                f"--host {self.host!r} can be reached from other machines, so it needs --token"
            )

    def listen(self) -> socket.socket:
        """Open the listening socket."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except (OSError, TypeError) as error:
            if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
                raise FishstreamError(f"port {self.port} is in use; give another --port") from None
            cause = reason(error).partition(" (while")[0]
            raise FishstreamError(f"cannot listen on {self.host}:{self.port}: {cause}") from None

    def url(self, listener: socket.socket) -> str:
        """Return the page's URL. The token is left out, because the URL ends up in logs."""
        host, port = listener.getsockname()[:2]
        if ipaddress.ip_address(host).is_unspecified:
            host = socket.gethostname()
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def install_access_checks(app: web.Application, tokens: AccessTokens) -> None:
    """Check every request before its handler runs, and add security headers to every response."""

    @web.middleware
    async def check_access(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check_origin(request)
        if not any(tokens):
            _check_local(request)
        elif request.match_info.route.name not in PUBLIC_ROUTES:
            _check_token(request, tokens)
        return await handler(request)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(SECURITY_HEADERS)
        if not any(tokens):  # a dashboard on another site may embed a picture only with a token
            response.headers["Cross-Origin-Resource-Policy"] = "same-origin"

    app.middlewares.append(check_access)
    app.on_response_prepare.append(add_headers)


def can_steer(request: web.Request, tokens: AccessTokens) -> bool:
    """Tell whether a request may change what all viewers see."""
    return not any(tokens) or _has_token(request, tokens.steer)


def _check_origin(request: web.Request) -> None:
    """Refuse a request whose Origin header names another host than its Host header."""
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "")
    if origin is not None and origin.lower().partition("://")[2] != host.lower():
        raise web.HTTPForbidden(text="requests from other sites are refused\n")


def _check_local(request: web.Request) -> None:
    """Refuse DNS rebinding, and embedding by another site.

    A site can point its own name at this machine, but its requests then have that name as Host.
    """
    try:
        host = urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or ""
    except ValueError:
        host = ""
    if not _is_loopback(host):
        raise web.HTTPForbidden(
            text="without --token, the host must be localhost or a loopback address\n"
        )
    # An <img> or a <script> sends no Origin. Following a link from another site is allowed.
    is_cross_site = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    if is_cross_site and request.headers.get("Sec-Fetch-Dest") != "document":
        raise web.HTTPForbidden(text="without --token, other sites may not embed this\n")


def _check_token(request: web.Request, tokens: AccessTokens) -> None:
    """Refuse a request that has neither token. For the page, reply with a form that asks for it."""
    if any(_has_token(request, token) for token in tokens):
        return
    headers = {"WWW-Authenticate": "Bearer"}
    if request.match_info.route.name == "page":
        form = TOKEN_FORM.read_text(encoding="utf-8")
        if "token" in request.query:  # reveal the message that the token was wrong
            form = form.replace('role="alert" hidden', 'role="alert"')
        raise web.HTTPUnauthorized(text=form, content_type="text/html", headers=headers)
    text = "the token is missing or wrong; add ?token=... to the address\n"
    raise web.HTTPUnauthorized(text=text, headers=headers)


def _has_token(request: web.Request, token: str | None) -> bool:
    """Compare the request's bearer token, or else its `token` parameter, in constant time."""
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    given = bearer if scheme.lower() == "bearer" else request.query.get("token", "")
    return token is not None and hmac.compare_digest(_token_bytes(given), _token_bytes(token))


def _token_bytes(text: str) -> bytes:
    """Encode a token, without the space that a phone adds to pasted text."""
    return text.strip().encode(errors="backslashreplace")


def _is_loopback(host: str) -> bool:
    """Judge a host by its text alone. Any name but localhost may later resolve elsewhere."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
