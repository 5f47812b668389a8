"""Keeping the passwords in URLs out of everything that is shown or saved."""

import re
from itertools import groupby
from operator import itemgetter

HIDDEN = "***"
SCHEME = re.compile(r"\s*[a-z][a-z0-9+.-]+:/+", re.I)
# People type passwords unescaped, so all up to the last @ may be one.
LOGIN = re.compile(r"[^:/]*:(.*)@", re.S)
# Cameras also take a password as a parameter, in the query or in the path.
PARAMETER = re.compile(r"(?:pass(?:word|wd|phrase)?|pwd|pas|token|secret|key|auth)=([^&]+)", re.I)
# SRT servers take a login inside this, each in a syntax of its own.
STREAM_ID = re.compile(r"stream_?id=(.+)", re.I | re.S)
STREAM_KEY = re.compile(r"\s*rtmps?:/+[^/]+/[^?]+/([^/?]+)", re.I)
URL_IN_TEXT = re.compile(r"\b[a-z][a-z0-9+.-]+:/\S*[^\s:;,)]", re.I)


def without_password(url: str) -> str:
    """The URL with its password, token, stream key or stream id replaced by stars."""
    scheme = SCHEME.match(url)
    login = LOGIN.match(url, scheme.end() if scheme else 0)
    is_secret = [False] * len(url)
    for found in (login, STREAM_KEY.match(url), STREAM_ID.search(url), *PARAMETER.finditer(url)):
        if found:
            is_secret[found.start(1) : found.end(1)] = [True] * len(found[1])
    runs = groupby(zip(is_secret, url, strict=True), key=itemgetter(0))
    return "".join(HIDDEN if secret else "".join(map(itemgetter(1), run)) for secret, run in runs)


def hide_passwords(text: str) -> str:
    """The same for every URL in a line of text."""
    return URL_IN_TEXT.sub(lambda url: without_password(url[0]), text)
