"""Who may ask: holders of the token or, where there is none, this machine but no other site."""

import hmac
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from fishstream.viewer.web.address import is_loopback

OPEN_ROUTES = ("health", "asset")  # they show nothing and change nothing
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def install_guard(app: web.Application, token: str | None) -> None:
    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)
        if token is None:  # a dashboard on another site may embed a picture only with the token
            response.headers["Cross-Origin-Resource-Policy"] = "same-origin"

    app.middlewares.append(_guard(token))
    app.on_response_prepare.append(add_headers)


def _guard(token: str | None) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check_origin(request)
        if token is None:
            _check_local(request)
        elif request.match_info.route.name not in OPEN_ROUTES:
            _check_token(request, token)
        return await handler(request)

    return guard


def _check_origin(request: web.Request) -> None:
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "")
    if origin is not None and origin.lower().partition("://")[2] != host.lower():
        raise web.HTTPForbidden(text="requests from other sites are refused\n")


def _check_local(request: web.Request) -> None:
    """A site can point its own name at this machine, but it then gives that name as the Host."""
    try:
        host = urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or ""
    except ValueError:
        host = ""
    if not is_loopback(host):
        raise web.HTTPForbidden(text="without --token, the only host names are those of loopback\n")
    # An <img> or a <script> sends no Origin. A link from elsewhere may be followed.
    is_foreign = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    if is_foreign and request.headers.get("Sec-Fetch-Dest") != "document":
        raise web.HTTPForbidden(text="without --token, other sites may not embed this\n")


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    given = bearer.strip() if scheme.lower() == "bearer" else request.query.get("token", "")
    if not hmac.compare_digest(_as_bytes(given), _as_bytes(token)):
        raise web.HTTPUnauthorized(
            text="the token is missing or wrong; add ?token=... to the address\n",
            headers={"WWW-Authenticate": "Bearer"},
        )


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="backslashreplace")
