"""What a file's name says of it, before it is opened."""

from pathlib import Path

from fishstream.media.read.cameras.pairs import BACK, half_of
from fishstream.media.read.stills import STILL_SUFFIXES

MEDIA_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm"),
    *STILL_SUFFIXES,
    *(".insv", ".insp", ".osv", ".360"),
    *(".avi", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".flv", ".wmv", ".mxf", ".3gp", ".ogv"),
    *(".y4m", ".h264", ".h265", ".hevc", ".webp", ".bmp"),
}


def lead_file(path: Path) -> Path | None:
    """The file to open for the job that `path` belongs to, judged by names alone.

    That is the front file for the back half of a pair, and None for proxies, sidecars, hidden
    files and whatever else is not a recording.
    """
    is_proxy = path.name.upper().startswith(("LRV_", "PRO_LRV_"))
    if is_proxy or path.name.startswith(".") or path.suffix.lower() not in MEDIA_SUFFIXES:
        return None
    half = half_of(path)
    return half.partner if half and half.side == BACK and half.partner.is_file() else path
