"""Telling cameras, URLs and pipes from files."""

import re
from collections.abc import Collection
from urllib.parse import quote

from fishstream.errors import UsageError
from fishstream.system.passwords import without_password

PIPE = "-"
DEVICE_PREFIXES = ("/dev/video", "/dev/v4l/")
# A URL that went through `pathlib` has lost one of its slashes.
URL = re.compile(r"\s*(?:([a-z][a-z0-9+.-]+)://|(rtsps?|rtmps?|https?|udp):/)", re.I)
# A start that plainly names a host: it has a dot or a port, or there is no password before it.
AUTHORITY = re.compile(
    r"(([^/?#]*@)?([\w-]+(\.[\w-]+)+(:\d+)?|[\w-]+:\d+|\[[^]]+\](:\d+)?)|[\w@-]+)([/?]|$)"
)
BARE_LOGIN = re.compile(r"[\w.-]{2,}:[^/\\].*@[\w.-]+(:\d+)?(/|$)")


def scheme_of(text: str) -> str | None:
    """In lower case, or None if this is no URL."""
    found = URL.match(text)
    return found and (found[1] or found[2]).lower()


def ffmpeg_url(text: str) -> str:
    """A URL as it was typed, in the form that FFmpeg needs."""
    rest = text.strip().partition(":")[2].lstrip("/")
    login, at, place = rest.rpartition("@")
    # A password with / ? or # in it would otherwise be taken for the path.
    if at and not AUTHORITY.match(rest):
        rest = f"{quote(login, safe=':%')}@{place}"
    return f"{scheme_of(text)}://{rest}"


def check_scheme(text: str, known: Collection[str], verb: str) -> None:
    if scheme_of(text) not in known:
        choices = ", ".join(f"{scheme}://" for scheme in known)
        raise UsageError(f"cannot {verb} {without_password(text)}; a URL starts with {choices}")
