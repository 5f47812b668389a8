"""Whether a server's certificate can be trusted.

FFmpeg 8 checks none and FFmpeg 9 checks all, and neither says what is wrong with one. So Python
looks first, on a connection of its own, and FFmpeg is always told what to do.
"""

import logging
import socket
import ssl
from urllib.parse import urlsplit

from fishstream.errors import FishstreamError, reason
from fishstream.media.urls import ffmpeg_url
from fishstream.profiles.access import Access
from fishstream.system.passwords import without_password

log = logging.getLogger(__name__)

TLS_PORTS = {"https": 443, "rtmps": 443, "rtsps": 322}
LONGEST_LOOK = 3.0  # seconds; a server that is away is waited for again by FFmpeg


def tls_options(url: str, access: Access) -> dict[str, str]:
    """FFmpeg's options for any URL, since a plain one may redirect to TLS."""
    if problem := _certificate_problem(url, min(access.timeout, LONGEST_LOOK)):
        message = f"the certificate of {without_password(url)} cannot be verified ({problem})"
        if access.verify_tls:
            raise FishstreamError(f"{message}, and --verify-tls refuses it")
        log.warning("%s; it is accepted, which --verify-tls would prevent", message)
    if not access.verify_tls:
        return {"tls_verify": "0"}
    # The FFmpeg in PyAV's wheels looks for authorities where the machine that built it kept them.
    authorities = ssl.get_default_verify_paths().cafile
    return {"tls_verify": "1"} | ({"ca_file": authorities} if authorities else {})


def _certificate_problem(url: str, timeout: float) -> str | None:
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
        return None  # FFmpeg is about to meet the same fault, and says so
    return None
