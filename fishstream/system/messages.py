"""Collects warnings for JSON reports, and hides the passwords in any URL that is shown."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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


class _WarningCollector(logging.Handler):
    def __init__(self, warnings: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._warnings = warnings

    def emit(self, record: logging.LogRecord) -> None:
        message = hide_passwords(record.getMessage())
        if message not in self._warnings:
            self._warnings.append(message)


@contextmanager
def collect_warnings(warnings: list[str], this_thread_only: bool = False) -> Iterator[list[str]]:
    """Add each new warning of the block to a list. It is shown as usual, too."""
    collector, thread = _WarningCollector(warnings), threading.get_ident()
    if this_thread_only:
        collector.addFilter(lambda record: record.thread == thread)
    log = logging.getLogger("fishstream")
    log.addHandler(collector)
    try:
        yield warnings
    finally:
        log.removeHandler(collector)


def without_password(url: str) -> str:
    """Return the URL with its password, token, stream key or stream id replaced by stars."""
    scheme = SCHEME.match(url)
    login = LOGIN.match(url, scheme.end() if scheme else 0)
    is_secret = [False] * len(url)
    for found in (login, STREAM_KEY.match(url), STREAM_ID.search(url), *PARAMETER.finditer(url)):
        if found:
            is_secret[found.start(1) : found.end(1)] = [True] * len(found[1])
    runs = groupby(zip(is_secret, url, strict=True), key=itemgetter(0))
    return "".join(HIDDEN if secret else "".join(map(itemgetter(1), run)) for secret, run in runs)


def hide_passwords(text: str) -> str:
    """Return the text with `without_password` applied to every URL in it."""
    return URL_IN_TEXT.sub(lambda url: without_password(url[0]), text)
