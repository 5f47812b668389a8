"""The page's own files."""

from pathlib import Path

from aiohttp import web

PAGE = Path(__file__).parent / "page"
# Not left to the system, whose table of types is often wrong on Windows.
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
FILES = {path.name: path for path in PAGE.iterdir() if path.suffix in TYPES}


async def send(request: web.Request) -> web.Response:
    path = FILES.get(request.match_info.get("file", "index.html"))
    if path is None:
        raise web.HTTPNotFound
    return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")


def token_form(was_wrong: bool) -> str:
    form = FILES["token.html"].read_text(encoding="utf-8")
    return form.replace('role="alert" hidden', 'role="alert"') if was_wrong else form
