"""Converts frames between pixel formats, and between PyAV's frames and ours.

No pixel is copied where the two memory layouts agree.
"""

import logging
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import cast

import av
import av.filter
import numpy as np
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter

from fishstream.errors import FishstreamError
from fishstream.frames import BT709, LINEAR, PQ, SRGB, UNSPECIFIED, Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.media.colour import encode_light, to_standard_range
from fishstream.media.pyav import capture_ffmpeg_log

log = logging.getLogger(__name__)

SampleType = type[np.uint8 | np.uint16 | np.float32]

CHROMA_STEPS = {"420": (2, 2), "422": (2, 1), "440": (1, 2), "444": (1, 1)}
# By the number of channels and the bit depth.
PACKED_NAMES = {
    (1, 8): "gray",
    (1, 16): "gray16le",
    (3, 8): "bgr24",
    (3, 16): "bgr48le",
    (4, 8): "bgra",
    (4, 16): "bgra64le",
}
YUV_DEPTHS = (8, 10, 12, 16)
# Where in its block a chroma sample lies, from -1 (first pixel) to 1 (last). The names and their
# order are those of FFmpeg's AVChromaLocation.
CHROMA_SITINGS = {
    "left": (-1, 0),
    "center": (0, 0),
    "topleft": (-1, -1),
    "top": (0, -1),
    "bottomleft": (-1, 1),
    "bottom": (0, 1),
}
RGB_MATRIX = 0  # the identity matrix of H.273
ACCURATE_SCALING = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT

_per_thread = threading.local()


def format_name(pixels: PixelFormat) -> str:
    """Return FFmpeg's name for a pixel format."""
    if not pixels.is_yuv:
        return PACKED_NAMES[pixels.channels, pixels.depth]
    chroma = next(name for name, step in CHROMA_STEPS.items() if step == pixels.chroma_step)
    return yuv_name(chroma, pixels.depth)


def yuv_name(chroma: str, depth: int) -> str:
    """Return FFmpeg's name for planar YUV with a chroma subsampling such as "420"."""
    return f"yuv{chroma}p" if depth == 8 else f"yuv{chroma}p{depth}le"


def is_yuv(pixels: av.VideoFormat) -> bool:
    """Return whether a format is YUV. PyAV's `is_chroma` is false for the planes of 4:4:4."""
    return len(pixels.components) >= 3 and not (pixels.is_rgb or pixels.is_bayer)


def working_format(frame: av.VideoFrame, siting: str = "left") -> PixelFormat:
    """Return the format in which to warp a decoded frame: its own, or the nearest lossless one."""
    source = frame.format
    bits = max(component.bits for component in source.components)
    colour = PixelFormat(primaries=frame.color_primaries, transfer=frame.color_trc)
    if not is_yuv(source):
        channels = 3 if source.is_rgb or source.has_palette or source.is_bayer else 1
        return replace(colour, channels=channels, depth=8 if bits <= 8 else 16)
    step_x = 2 if source.chroma_width(4) < 4 else 1
    step_y = 2 if source.chroma_height(4) < 4 else 1
    side_x, side_y = CHROMA_SITINGS.get(siting, CHROMA_SITINGS["left"])
    return replace(
        colour,
        is_yuv=True,
        depth=next((depth for depth in YUV_DEPTHS if depth >= bits), 16),
        full_range=frame.color_range == ColorRange.JPEG or source.name.startswith("yuvj"),
        chroma_step=(step_x, step_y),
        chroma_offset=(side_x * (step_x - 1) / 2, side_y * (step_y - 1) / 2),
        matrix=frame.colorspace if frame.colorspace != RGB_MATRIX else UNSPECIFIED,
    )


def chroma_siting(frame: av.VideoFrame) -> str:
    """Return FFmpeg's name for the position of a frame's chroma samples."""
    location = getattr(frame, "chroma_location", None)
    if location is None:
        return _logged_chroma_siting(frame)
    return dict(enumerate(CHROMA_SITINGS, start=1)).get(location, "left")


def _logged_chroma_siting(frame: av.VideoFrame) -> str:
    """Read the siting from the log of the `showinfo` filter, as older PyAV has no field for it."""
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    try:
        with capture_ffmpeg_log() as entries:
            graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
            graph.configure()
            graph.push(frame)
            graph.pull()
    except av.FFmpegError:
        return "left"
    found = re.search(r" cl:(\w+)", "".join(text for _, _, text in entries))
    return found[1] if found else "left"


def reformat(frame: av.VideoFrame, name: str, **changes: int | None) -> av.VideoFrame:
    """Convert a frame with swscale. Each thread keeps its scalers, since setting one up is slow.

    `name` is FFmpeg's name for the new format, and `changes` go to PyAV's `reformat`.
    """
    if not hasattr(_per_thread, "scalers"):
        _per_thread.scalers = {}
    scaler = _per_thread.scalers.setdefault((frame.format.name, name), VideoReformatter())
    changes = {"interpolation": ACCURATE_SCALING, **changes}
    convert_format: av.VideoFrame = scaler.reformat(frame, format=name, **changes)
    return convert_format


def from_av(frame: av.VideoFrame, pixels: PixelFormat) -> Frame:
    """Return views of a PyAV frame's planes, after converting it to `pixels` if necessary."""
    name = format_name(pixels)
    is_limited_grey = pixels.channels == 1 and frame.color_range == ColorRange.MPEG
    if frame.format.name.replace("yuvj", "yuv") != name or is_limited_grey:
        frame = reformat(frame, name, dst_color_range=_range_of(pixels))
    channels = 1 if pixels.is_yuv else pixels.channels
    planes = []
    for plane in frame.planes:
        rows = np.frombuffer(cast(bytes, plane), pixels.dtype).reshape(plane.height, -1)
        rows = rows[:: 1 if plane.line_size > 0 else -1, : plane.width * channels]
        planes.append(rows if channels == 1 else rows.reshape(plane.height, -1, channels))
    return Frame(tuple(planes), pixels, owner=frame)


def allocate_frame(size: Size, pixels: PixelFormat) -> Frame:
    """Return an uninitialised frame in FFmpeg's memory, so that an encoder needs no copy.

    Floating-point frames are never encoded as they are, so they use ordinary memory.
    """
    if pixels.depth == 32:
        return Frame.empty(size, pixels)
    frame = av.VideoFrame(*size, format_name(pixels))
    frame.color_range = _range_of(pixels)
    frame.colorspace = pixels.matrix
    frame.color_primaries = pixels.primaries
    frame.color_trc = pixels.transfer
    return from_av(frame, pixels)


def to_av(frame: Frame) -> av.VideoFrame:
    """Return a frame as a PyAV frame. It is copied only if its memory is not FFmpeg's."""
    if isinstance(frame.owner, av.VideoFrame):
        return frame.owner
    if frame.format.depth == 32:
        frame = Frame.of(to_display_colours(frame, 16))
    copy = allocate_frame(frame.size, frame.format)
    for target, plane in zip(copy.planes, frame.planes, strict=True):
        target[:] = plane
    return to_av(copy)


def convert_format(frame: Frame, pixels: PixelFormat) -> Frame:
    """Convert a frame to another pixel format, and keep its time."""
    if frame.format == pixels:
        return frame
    if 32 in (frame.format.depth, pixels.depth):
        raise FishstreamError("floating-point pictures cannot be mixed with others")
    picture = reformat(to_av(frame), format_name(pixels), dst_color_range=_range_of(pixels))
    return replace(from_av(picture, pixels), time=frame.time, duration=frame.duration)


def to_picture(frame: Frame) -> Array:
    """Return a frame as a grey, BGR or BGRA array. YUV of more than 8 bits becomes 16 bits."""
    if not frame.format.is_yuv:
        return frame.planes[0]
    return from_av(to_av(frame), PixelFormat(depth=8 if frame.format.depth == 8 else 16)).planes[0]


def to_bgr8(frame: Frame) -> Array:
    """Convert a frame quickly to 8-bit BGR, for display or analysis. The result may be a view."""
    if frame.format.depth == 32 or frame.format.is_hdr:
        frame = Frame.of(to_display_colours(frame, 8))
    if format_name(frame.format) == "bgr24":
        return frame.planes[0]
    bgr = reformat(to_av(frame), "bgr24", interpolation=Interpolation.BILINEAR, threads=1)
    return from_av(bgr, PixelFormat()).planes[0]


def to_display_colours(frame: Frame, depth: int, transfer: int = SRGB) -> Array:
    """Return a grey, BGR or BGRA array of 8 or 16 bits in BT.709's gamut, which needs no tag."""
    pixels, picture = frame.format, to_picture(frame)
    dtype = np.uint8 if depth == 8 else np.uint16
    if pixels.depth == 32 and pixels.transfer != LINEAR:
        return convert_depth(picture, dtype)
    if pixels.depth == 32:
        return map_colours(picture, dtype, lambda light: encode_light(light, transfer, depth))
    return map_colours(
        picture, dtype, lambda codes: to_standard_range(codes, pixels, transfer, depth)
    )


def tone_map(frame: Frame) -> Frame:
    """Tone-map an HLG or PQ frame to 8-bit BGR, tagged as BT.709."""
    mapped = replace(
        Frame.of(to_display_colours(frame, 8, BT709), frame.time), duration=frame.duration
    )
    return mapped.with_colour_tags_of(PixelFormat(primaries=BT709, transfer=BT709))


def log_tone_mapping(pixels: PixelFormat, how_to_keep: str) -> None:
    """Tell the user that HDR is lost. `how_to_keep` names an option or format that keeps it."""
    name = "PQ" if pixels.transfer == PQ else "HLG"
    log.info("the source is HDR (%s) and is tone-mapped; %s keeps it", name, how_to_keep)


def map_colours(picture: Array, dtype: SampleType, change: Callable[[Array], Array]) -> Array:
    """Apply a function of BGR colours to a picture that may be grey or have alpha.

    `dtype` is the type that `change` returns. The alpha channel is converted to it.
    """
    if picture.ndim == 2:
        return np.ascontiguousarray(change(np.dstack([picture] * 3))[..., 1])
    colours = change(np.ascontiguousarray(picture[..., :3]))
    if picture.shape[2] == 3:
        return colours
    return np.dstack([colours, convert_depth(picture[..., 3], dtype)])


def convert_depth(picture: Array, dtype: SampleType) -> Array:
    """Rescale a picture to another sample type. Floating-point pictures run from 0 to 1."""
    if picture.dtype == dtype:
        return picture
    white = 1 if picture.dtype.kind == "f" else np.iinfo(picture.dtype).max
    if dtype == np.float32:
        return np.asarray(picture / np.float32(white))
    new_white = 2 ** (8 * np.dtype(dtype).itemsize) - 1
    scaled = np.nan_to_num(picture * np.float32(new_white / white))
    return np.asarray(np.clip(scaled + 0.5, 0, new_white).astype(dtype))


def _range_of(pixels: PixelFormat) -> ColorRange:
    return ColorRange.JPEG if pixels.full_range else ColorRange.MPEG
