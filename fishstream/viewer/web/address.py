"""Where the server listens. Only loopback may do without a token."""

import errno
import ipaddress
import socket
from dataclasses import dataclass, field
from typing import NamedTuple

from fishstream.errors import FishstreamError, UsageError, reason


def is_loopback(host: str) -> bool:
    """By the text alone: any other name may come to stand for another address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Tokens(NamedTuple):
    steer: str | None = None
    watch: str | None = None


@dataclass
class Address:
    host: str
    port: int
    tokens: Tokens = field(repr=False)

    def __post_init__(self) -> None:
        self.host = self.host.strip().strip("[]")
        for flag, token in ("--token", self.tokens.steer), ("--watch-token", self.tokens.watch):
            if token is not None and not token.strip():
                raise UsageError(f"{flag} is empty")
        steer, watch = self.tokens
        if steer and watch and steer.strip() == watch.strip():
            raise UsageError("--watch-token is the same as --token, so it could steer")
        if not any(self.tokens) and not is_loopback(self.host):
            raise UsageError(
                f"--host {self.host!r} can be reached from other machines, so it needs --token"
            )

    def listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except (OSError, TypeError) as error:
            if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
                raise FishstreamError(f"port {self.port} is in use; give another --port") from None
            cause = reason(error).partition(" (while")[0]
            raise FishstreamError(f"cannot listen on {self.host}:{self.port}: {cause}") from None

    def url(self, listener: socket.socket) -> str:
        """Of the page. The token is left out, since this ends up in logs."""
        host, port = listener.getsockname()[:2]
        if ipaddress.ip_address(host).is_unspecified:
            host = socket.gethostname()
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
