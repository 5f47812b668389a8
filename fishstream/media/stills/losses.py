"""What a still holds that an output does not keep."""

import logging
from pathlib import Path

import numpy as np

from fishstream.frames import Frame
from fishstream.media.pixels import at_depth
from fishstream.media.read.source import SourceInfo
from fishstream.media.stills.encoding import Format, kept_metadata
from fishstream.media.tags.exif import CHROMATICITIES, EXIF, EXTRAS, ICC, PRIVATE, XMP, Metadata

log = logging.getLogger(__name__)

NAMES = {
    EXIF: "its EXIF",
    XMP: "its XMP",
    ICC: "its colour profile",
    CHROMATICITIES: "its colour primaries",
}
WHITE = 1.01  # with room for what interpolation overshoots


def unread(source: SourceInfo) -> list[str]:
    """What no output keeps, such as further pictures."""
    return _lines(source, EXTRAS)


def report(output: Path, source: SourceInfo, lost: list[str]) -> None:
    """Nearly every photo has private data, so that alone is no warning."""
    if names := [*lost, *_lines(source, PRIVATE)]:
        level = logging.WARNING if lost else logging.INFO
        log.log(level, "%s leaves out, of %s: %s", output, source.name, "; ".join(names))


def _lines(source: SourceInfo, kind: int) -> list[str]:
    return source.still_metadata.get(kind, b"").decode().splitlines()


def lost_in_video(source: SourceInfo) -> list[str]:
    held = [name for kind, name in NAMES.items() if kind in source.still_metadata]
    return [*held, *["its alpha channel"] * (source.format.channels == 4), *unread(source)]


def lost_in_still(
    source: SourceInfo, frame: Frame, target: Format, metadata: Metadata
) -> list[str]:
    """`frame` and `metadata` are what is to be written."""
    pixels = frame.format
    gone = metadata.keys() - kept_metadata(target, pixels, metadata).keys()
    if pixels.is_hdr:  # the colours are converted from what the profile says
        gone.discard(ICC)
    lost = [name for kind, name in NAMES.items() if kind in gone and kind in source.still_metadata]
    has_alpha = pixels.channels == 4 and not target.has_alpha
    if has_alpha and _is_translucent(frame):
        lost.append("its alpha channel")
    depth = target.depth_for(pixels)
    if pixels.depth == 32 > depth and (frame.planes[0] > WHITE).any():
        lost.append("what is brighter than white")
    if source.is_single_frame and pixels.depth > depth:
        lost.append(f"its depth beyond {depth} bits")
    return [*lost, *unread(source)]


def _is_translucent(frame: Frame) -> bool:
    return bool((at_depth(frame.planes[0][..., 3], np.uint8) < 255).any())
