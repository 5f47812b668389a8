"""Telling cameras, URLs and pipes from files."""

import re

PIPE = "-"
DEVICE_PREFIXES = ("/dev/video", "/dev/v4l/")
# A URL that went through `pathlib` has lost one of its slashes.
URL = re.compile(r"\s*(?:([a-z][a-z0-9+.-]+)://|(rtsps?|rtmps?|https?|udp):/)", re.I)


def scheme_of(text: str) -> str | None:
    """In lower case, or None if this is no URL."""
    found = URL.match(text)
    return found and (found[1] or found[2]).lower()
