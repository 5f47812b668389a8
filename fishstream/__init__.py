"""Real-time fisheye and 360 video. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from fishstream.errors import FishstreamError

if TYPE_CHECKING:
    from fishstream.api import Dewarper, convert

__version__ = "0.1.0"
__all__ = ["Dewarper", "FishstreamError", "convert"]


def __getattr__(name: str) -> object:
    # numba and OpenCV load on first use, so that `fishstream --help` is instant.
    if name not in __all__:
        raise AttributeError(f"module 'fishstream' has no attribute {name!r}")
    from fishstream import api

    return getattr(api, name)
