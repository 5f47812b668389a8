"""The size of an output for which none is given."""

from pathlib import Path

from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size
from fishstream.media.read.source import SourceInfo
from fishstream.media.write.encoders import MUXERS
from fishstream.settings import Settings

SHARED_SIZES = ((1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))
NARROWEST_SOURCE = 640  # a thumbnail has nothing to show at those sizes


def default_size(settings: Settings, source: SourceInfo, output: Path | None = None) -> Size:
    """Only a video that is written to a video file is enlarged. None stands for such a file."""
    is_to_video = output is None or output.suffix.lower() in MUXERS
    if source.has_timeline and is_to_video:
        return video_size(settings, source.size)
    return settings.output_size(source.size)


def video_size(settings: Settings, frame_size: Size) -> Size:
    """A reframed video gets the smallest size that sites expect and that keeps its detail."""
    width, height = settings.output_size(frame_size)
    if settings.size or not _is_reframed(settings) or max(frame_size) < NARROWEST_SOURCE:
        return width, height
    large_enough = (size for size in SHARED_SIZES if size[0] >= max(width, height))
    long, short = next(large_enough, SHARED_SIZES[-1])
    return (long, short) if width >= height else (short, long)


def _is_reframed(settings: Settings) -> bool:
    """One flat view that is cut from a sphere, or flown by keyframes."""
    is_flat = settings.grid == (1, 1) and PROJECTIONS[settings.view.projection].aimed
    return is_flat and (settings.camera.fov == 360 or bool(settings.keyframes))
