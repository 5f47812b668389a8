"""Keeping the passwords in URLs out of everything that is shown or saved."""

import re

HIDDEN = "***"
# People type passwords unescaped, so all up to the last @ may be one.
LOGIN = re.compile(r"^((?:\s*[a-z][\w+.-]*:/+)?[^:/]*:)(?!/+[^:]*$).*@", re.I | re.S)
# Cameras also take a password as a parameter, in the query or in the path.
PARAMETER = re.compile(
    r"((?:pass(?:word|wd|phrase)?|pwd|pas|token|secret|key|auth|streamid)=)[^&]+", re.I
)
STREAM_KEY = re.compile(r"^(\s*rtmps?:/+[^/]+/[^?]+/)[^/?]+", re.I)
URL_IN_TEXT = re.compile(r"\b[a-z][a-z0-9+.-]+:/\S+", re.I)


def without_password(url: str) -> str:
    """The URL with its password, token or RTMP stream key replaced by stars."""
    for secret, ending in ((PARAMETER, ""), (LOGIN, "@"), (STREAM_KEY, "")):
        url = secret.sub(rf"\g<1>{HIDDEN}{ending}", url)
    return url


def hide_passwords(text: str) -> str:
    """The same for every URL in a line of text."""
    return URL_IN_TEXT.sub(lambda url: without_password(url[0]), text)
