"""Reads and writes Radiance and OpenEXR, which store linear light in floating point."""

import io
import re
from typing import Any, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import LINEAR
from fishstream.geometry.space import Array
from fishstream.media.process_settings import hide_printed_output
from fishstream.media.stills.decoded import (
    DecodedStill,
    UnsupportedStillError,
    check_size,
    decode_with_opencv,
    describe_further,
    read_all,
)
from fishstream.media.tags.exif import CHROMATICITIES, Metadata

RADIANCE_HEADER = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n"
RADIANCE_SIZE = re.compile(rb"\n\n(([-+])([XY]) (\d+) ([-+])[XY] (\d+))\n")
MAX_HEADER_BYTES = 2**16
BT709_CHROMATICITIES = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329)
MAX_FLOAT16 = 65504.0
MAX_NAMES_SHOWN = 6


def read_radiance(file: BinaryIO) -> DecodedStill:
    """Decode a Radiance file.

    OpenCV knows only one header and one pixel order. So it gets the pixels under that header, and
    the result is transposed and flipped as the real header says.
    """
    head = file.read(MAX_HEADER_BYTES)
    found = RADIANCE_SIZE.search(head)
    if found is None:
        raise ValueError("no size")
    if b"32-bit_rle_xyze" in head[: found.start()]:
        raise UnsupportedStillError("is a Radiance picture in XYZ colours; only RGB is supported")
    row_sign, row_axis, rows, column_sign, columns = found.groups()[1:]
    check_size((int(columns), int(rows)))
    file.seek(found.end())
    picture = decode_with_opencv(RADIANCE_HEADER + b"-Y %b +X %b\n" % (rows, columns) + file.read())
    if picture is None:
        raise ValueError("no picture")
    y_sign, x_sign = row_sign, column_sign
    if row_axis == b"X":
        picture, y_sign, x_sign = picture.swapaxes(0, 1), column_sign, row_sign
    picture = picture[:: 1 if y_sign == b"-" else -1, :: 1 if x_sign == b"+" else -1]
    return DecodedStill(np.ascontiguousarray(picture), transfer=LINEAR)


def encode_radiance(picture: Array, metadata: Metadata) -> bytes:
    """Encode a Radiance file, which holds no metadata and no negative values."""
    is_encoded, content = cv2.imencode(".hdr", np.fmax(picture, 0))
    if not is_encoded:
        raise FishstreamError("cannot encode the picture as .hdr")
    return content.tobytes()


def read_exr(file: BinaryIO) -> DecodedStill:
    """Decode the colour channels of the first part of an OpenEXR file."""
    import OpenEXR

    content = read_all(file)
    with hide_printed_output():
        headers = OpenEXR.File(io.BytesIO(content), header_only=True)
        for part in headers.parts:
            if part.header["type"] in (OpenEXR.deepscanline, OpenEXR.deeptile):
                raise UnsupportedStillError("is a deep OpenEXR picture; flatten it first")
            for window in "dataWindow", "displayWindow":
                check_size(_window_size(part.header[window]))
        exr = OpenEXR.File(io.BytesIO(content), separate_channels=True)
    if len(exr.parts) != len(headers.parts):
        raise ValueError("a part cannot be decoded")
    header, channels = exr.header(), exr.channels()
    names = _colour_channels(list(channels))
    picture = np.dstack([channels[name].pixels for name in names]).astype(np.float32)
    # One infinite pixel would spoil all that are interpolated from it.
    np.nan_to_num(picture, copy=False, posinf=MAX_FLOAT16, neginf=-MAX_FLOAT16)
    shown = _to_display_window(picture, header["dataWindow"], header["displayWindow"])
    still = DecodedStill(shown[..., 0] if len(names) == 1 else shown, transfer=LINEAR)
    still.is_premultiplied = len(names) == 4
    still.extras = describe_further(len(exr.parts), "part")
    if unread := [name for name in channels if name not in names]:
        still.extras.append(f"its other channels ({_join_names(unread)})")
    chromaticities = header.get("chromaticities", BT709_CHROMATICITIES)
    if not np.allclose(chromaticities, BT709_CHROMATICITIES, atol=1e-3):
        still.chromaticities = np.array(chromaticities, np.float32).tobytes()
    return still


def _window_size(window: Any) -> tuple[int, int]:
    (left, top), (right, bottom) = np.asarray(window).tolist()
    return right - left + 1, bottom - top + 1


def _colour_channels(names: list[str]) -> list[str]:
    """Choose the blue, green, red and alpha channels, or the luminance channel.

    Channels outside any layer are preferred, then those of a finished render ("Combined").
    """
    if "RY" in names:
        raise UnsupportedStillError("is an OpenEXR picture in luminance and chroma; save it as RGB")
    layers = {name[: name.rfind(".") + 1] for name in names}
    for layer in sorted(layers, key=lambda name: (bool(name), "Combined" not in name, name)):
        alpha = [f"{layer}A"] if f"{layer}A" in names else []
        if all(layer + colour in names for colour in "BGR"):
            return [layer + colour for colour in "BGR"] + alpha
        if f"{layer}Y" in names and f"{layer}X" not in names:
            return [f"{layer}Y"] * (3 if alpha else 1) + alpha
    raise UnsupportedStillError(f"is an OpenEXR picture with no colours, only {_join_names(names)}")


def _join_names(names: list[str]) -> str:
    shown = ", ".join(map(ascii, names[:MAX_NAMES_SHOWN]))
    return f"{shown}, ..." if len(names) > MAX_NAMES_SHOWN else shown


def _to_display_window(picture: Array, data_window: Any, display_window: Any) -> Array:
    """Crop or pad the stored pixels to the display window."""
    if np.array_equal(data_window, display_window):
        return picture
    width, height = _window_size(display_window)
    canvas = np.zeros((height, width, picture.shape[2]), np.float32)
    low = np.maximum(data_window[0], display_window[0])
    high = np.minimum(data_window[1], display_window[1]) + 1
    if (low < high).all():
        source, target = (
            np.s_[low[1] - top : high[1] - top, low[0] - left : high[0] - left]
            for left, top in (data_window[0], display_window[0])
        )
        canvas[target] = picture[source]
    return canvas


def encode_exr(picture: Array, metadata: Metadata) -> bytes:
    """Encode an OpenEXR file with ZIP compression."""
    import OpenEXR

    planes = np.moveaxis(np.atleast_3d(picture), 2, 0)
    names = "Y" if len(planes) == 1 else "BGRA"[: len(planes)]
    channels = dict(zip(names, map(np.ascontiguousarray, planes), strict=True))
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    if CHROMATICITIES in metadata:
        chromaticities = np.frombuffer(metadata[CHROMATICITIES], np.float32)
        header["chromaticities"] = tuple(chromaticities.tolist())
    file = io.BytesIO()
    OpenEXR.File(header, channels).write(file)
    return file.getvalue()
