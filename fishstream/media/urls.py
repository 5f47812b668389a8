"""Tells URLs, pipes and devices from file names, and prepares a URL for FFmpeg, with TLS."""

import logging
import os
import re
import socket
import ssl
from collections.abc import Collection
from urllib.parse import quote, urlsplit

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.system.messages import without_password

log = logging.getLogger(__name__)

Name = str | os.PathLike[str]  # of a source or an output, as the user gave it

PIPE = "-"
DEVICE_PREFIXES = ("/dev/video", "/dev/v4l/")
# A URL that went through `pathlib` has lost one of its slashes.
URL = re.compile(r"\s*(?:([a-z][a-z0-9+.-]+)://|(rtsps?|rtmps?|https?|udp):/)", re.I)
# A start that clearly names a host: it has a dot or a port, or there is no password before it.
AUTHORITY = re.compile(
    r"(([^/?#]*@)?([\w-]+(\.[\w-]+)+(:\d+)?|[\w-]+:\d+|\[[^]]+\](:\d+)?)|[\w@-]+)([/?]|$)"
)
LOGIN_WITHOUT_SCHEME = re.compile(r"[\w.-]{2,}:[^/\\].*@[\w.-]+(:\d+)?(/|$)")

TLS_PORTS = {"https": 443, "rtmps": 443, "rtsps": 322}
# This is short because FFmpeg waits again for a server that does not answer.
MAX_CERTIFICATE_CHECK_SECONDS = 3.0


def scheme_of(text: str) -> str | None:
    """Return the scheme of a URL in lower case, or None if the text is not a URL."""
    found = URL.match(text)
    return found and (found[1] or found[2]).lower()


def lacks_scheme(text: str) -> bool:
    """Return whether the text is a URL without its scheme, such as admin:secret@camera/stream.

    Such a text holds a password, so it must not be printed as the name of a missing file.
    """
    return bool(LOGIN_WITHOUT_SCHEME.match(text)) and not os.path.lexists(text)


def display_name(name: Name) -> str:
    """Return the name of a source or an output without its password, to be shown or saved."""
    text = os.fspath(name)
    return without_password(text) if scheme_of(text) or lacks_scheme(text) else text


def is_file_output(name: Name) -> bool:
    """Return whether an output is a path, and not `-`, a URL or a virtual webcam."""
    text = os.fspath(name)
    if text == PIPE or scheme_of(text):
        return False
    return not any(path.startswith(DEVICE_PREFIXES) for path in (text, os.path.realpath(text)))


def check_scheme(text: str, known: Collection[str], verb: str) -> None:
    """Refuse a URL whose scheme is not in `known`. `verb` completes the message "cannot ..."."""
    if scheme_of(text) not in known:
        choices = ", ".join(f"{scheme}://" for scheme in known)
        raise UsageError(f"cannot {verb} {without_password(text)}; a URL starts with {choices}")


def ffmpeg_url(text: str) -> str:
    """Normalise a URL, as the user typed it, to the form that FFmpeg needs."""
    rest = text.strip().partition(":")[2].lstrip("/")
    login, at_sign, location = rest.rpartition("@")
    # A password with / ? or # in it would otherwise be taken for the path.
    if at_sign and not AUTHORITY.match(rest):
        rest = f"{quote(login, safe=':%')}@{location}"
    return f"{scheme_of(text)}://{rest}"


def tls_options(url: str, options: InputOptions) -> dict[str, str]:
    """Check the server's certificate, and return FFmpeg's TLS options.

    FFmpeg 8 verifies no certificate and FFmpeg 9 verifies all, and neither says what is wrong with
    one. So Python checks first, on its own connection, and FFmpeg always gets explicit options.
    They are returned for every URL, because a plain one may redirect to TLS.
    """
    if problem := _certificate_problem(url, min(options.timeout, MAX_CERTIFICATE_CHECK_SECONDS)):
        message = f"the certificate of {without_password(url)} cannot be verified ({problem})"
        if options.verify_tls:
            raise FishstreamError(f"{message}, and --verify-tls refuses it")
        log.warning("%s; it is accepted, which --verify-tls would prevent", message)
    if not options.verify_tls:
        return {"tls_verify": "0"}
    # The FFmpeg in PyAV's wheels looks for root certificates at a path of the build machine.
    ca_file = ssl.get_default_verify_paths().cafile
    return {"tls_verify": "1"} | ({"ca_file": ca_file} if ca_file else {})


def _certificate_problem(url: str, timeout: float) -> str | None:
    """Make a TLS handshake, and return why it failed, if the cause lies in TLS."""
    try:
        parts = urlsplit(ffmpeg_url(url))
        if parts.scheme not in TLS_PORTS:
            return None
        address = parts.hostname, parts.port or TLS_PORTS[parts.scheme]
        context = ssl.create_default_context()
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # which only Python 3.13 and later set
        with socket.create_connection(address, timeout) as connection:
            context.wrap_socket(connection, server_hostname=parts.hostname).close()
    except ssl.SSLCertVerificationError as error:
        return error.verify_message.rstrip(".")
    except ssl.SSLError as error:
        return (error.reason or reason(error)).lower().replace("_", " ")
    except (OSError, ValueError):
        return None  # FFmpeg will meet the same error, and report it
    return None
