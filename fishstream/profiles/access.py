"""Options that say how a source is opened, and so have no place in a profile."""

import os
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from fishstream.geometry.space import Size
from fishstream.profiles import values


@dataclass(frozen=True)
class Access:
    back: Path | None = None  # the other lens's file
    capture_size: Size | None = None
    capture_rate: float | None = None
    capture_format: str | None = None
    transport: str = "tcp"  # of RTSP
    timeout: float = 10.0  # seconds, for opening and reading a live source
    verify_tls: bool = False  # refuse a server whose certificate cannot be verified
    hwaccel: str | None = None  # the kind of device that decodes, or auto
    join: bool = False  # videos that are given together, or named as chapters, are one take
    following: tuple[Path, ...] = ()  # the inputs after the first, where all make one source
    # These follow from other options:
    layout: str | None = None  # as stated, of a picture that is not a stereo pair
    mirror: bool = False
    rate: Fraction | None = None  # at which a sequence of stills is shown

    @property
    def is_one_picture(self) -> bool:
        """Whether a second track or file can be no part of the picture."""
        return self.layout in ("fisheye", "equirect", "half-equirect", "perspective")


def _path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"must be a file name, not {values.quoted(value)}")
    return Path(value)


ACCESS_OPTIONS: dict[str, values.Parser] = {
    "back": _path,
    "join": values.boolean,
    "capture_size": values.size,
    "capture_rate": values.between(0.1, 1000),
    "capture_format": values.text,
    "transport": values.one_of(("tcp", "udp")),
    "timeout": values.positive_seconds,
    "verify_tls": values.boolean,
    "hwaccel": values.text,
}
