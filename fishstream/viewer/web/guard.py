"""Who may ask: holders of a token or, where there is none, this machine but no other site."""

import hmac
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from fishstream.viewer.web.address import Tokens, is_loopback
from fishstream.viewer.web.files import token_form

OPEN_ROUTES = ("health", "asset")  # they show nothing and change nothing
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'self'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def install_guard(app: web.Application, tokens: Tokens) -> None:
    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)
        if not any(tokens):  # a dashboard on another site may embed a picture only with a token
            response.headers["Cross-Origin-Resource-Policy"] = "same-origin"

    app.middlewares.append(_guard(tokens))
    app.on_response_prepare.append(add_headers)


def _guard(tokens: Tokens) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check_origin(request)
        if not any(tokens):
            _check_local(request)
        elif request.match_info.route.name not in OPEN_ROUTES:
            _check_token(request, tokens)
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


def can_steer(request: web.Request, tokens: Tokens) -> bool:
    return not any(tokens) or _presents(request, tokens.steer)


def _check_token(request: web.Request, tokens: Tokens) -> None:
    if any(_presents(request, token) for token in tokens):
        return
    headers = {"WWW-Authenticate": "Bearer"}
    if request.match_info.route.name == "page":
        form = token_form(was_wrong="token" in request.query)
        raise web.HTTPUnauthorized(text=form, content_type="text/html", headers=headers)
    text = "the token is missing or wrong; add ?token=... to the address\n"
    raise web.HTTPUnauthorized(text=text, headers=headers)


def _presents(request: web.Request, token: str | None) -> bool:
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    given = bearer if scheme.lower() == "bearer" else request.query.get("token", "")
    return token is not None and hmac.compare_digest(_as_bytes(given), _as_bytes(token))


def _as_bytes(text: str) -> bytes:
    """Without the space that a phone adds to what is pasted."""
    return text.strip().encode(errors="backslashreplace")
