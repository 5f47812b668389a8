"""Radiance and OpenEXR, which hold linear light in floating point."""

import contextlib
import io
import re
from typing import Any, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import LINEAR
from fishstream.geometry.space import Array
from fishstream.media.stills.still import (
    Still,
    UnreadableError,
    by_opencv,
    check_size,
    codec_messages,
    further,
    whole,
)
from fishstream.media.tags.exif import CHROMATICITIES, Metadata

RADIANCE_HEADER = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n"
RADIANCE_SIZE = re.compile(rb"\n\n(([-+])([XY]) (\d+) ([-+])[XY] (\d+))\n")
LONGEST_HEADER = 2**16
BT709_CHROMATICITIES = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329)
LARGEST_HALF = 65504.0
MOST_NAMES = 6  # in a message


def read_radiance(file: BinaryIO) -> Still:
    """OpenCV knows one header and one order of pixels, so it is given those."""
    head = file.read(LONGEST_HEADER)
    found = RADIANCE_SIZE.search(head)
    if found is None:
        raise ValueError("no size")
    if b"32-bit_rle_xyze" in head[: found.start()]:
        raise UnreadableError("is a Radiance picture in XYZ colours; only RGB is read")
    row_sign, row_axis, rows, column_sign, columns = found.groups()[1:]
    check_size((int(columns), int(rows)))
    file.seek(found.end())
    with codec_messages():
        picture = by_opencv(RADIANCE_HEADER + b"-Y %b +X %b\n" % (rows, columns) + file.read())
    if picture is None:
        raise ValueError("no picture")
    y_sign, x_sign = row_sign, column_sign
    if row_axis == b"X":
        picture, y_sign, x_sign = picture.swapaxes(0, 1), column_sign, row_sign
    picture = picture[:: 1 if y_sign == b"-" else -1, :: 1 if x_sign == b"+" else -1]
    return Still(np.ascontiguousarray(picture), transfer=LINEAR)


def encode_radiance(picture: Array, metadata: Metadata) -> bytes:
    is_encoded, content = cv2.imencode(".hdr", np.fmax(picture, 0))
    if not is_encoded:
        raise FishstreamError("cannot encode the picture as .hdr")
    return content.tobytes()


def read_exr(file: BinaryIO) -> Still:
    import OpenEXR

    content = whole(file)
    with codec_messages(), contextlib.redirect_stdout(None):
        headers = OpenEXR.File(io.BytesIO(content), header_only=True)
        for part in headers.parts:
            if part.header["type"] in (OpenEXR.deepscanline, OpenEXR.deeptile):
                raise UnreadableError("is a deep OpenEXR picture; flatten it first")
            for window in "dataWindow", "displayWindow":
                check_size(_size(part.header[window]))
        exr = OpenEXR.File(io.BytesIO(content), separate_channels=True)
    if len(exr.parts) != len(headers.parts):
        raise ValueError("a part cannot be decoded")
    header, channels = exr.header(), exr.channels()
    names = _colour_channels(list(channels))
    picture = np.dstack([channels[name].pixels for name in names]).astype(np.float32)
    # One infinite pixel would spoil all that are interpolated from it.
    np.nan_to_num(picture, copy=False, posinf=LARGEST_HALF, neginf=-LARGEST_HALF)
    shown = _in_window(picture, header["dataWindow"], header["displayWindow"])
    still = Still(shown[..., 0] if len(names) == 1 else shown, transfer=LINEAR)
    still.is_premultiplied = len(names) == 4
    still.extras = further(len(exr.parts), "part")
    if unread := [name for name in channels if name not in names]:
        still.extras.append(f"its other channels ({_some(unread)})")
    colours = header.get("chromaticities", BT709_CHROMATICITIES)
    if not np.allclose(colours, BT709_CHROMATICITIES, atol=1e-3):
        still.chromaticities = np.array(colours, np.float32).tobytes()
    return still


def _size(window: Any) -> tuple[int, int]:
    (left, top), (right, bottom) = np.asarray(window).tolist()
    return right - left + 1, bottom - top + 1


def _colour_channels(names: list[str]) -> list[str]:
    """Blue, green, red and any alpha: of no layer, or else of the finished render's, or any."""
    if "RY" in names:
        raise UnreadableError("is an OpenEXR picture in luminance and chroma; save it as RGB")
    layers = {name[: name.rfind(".") + 1] for name in names}
    for layer in sorted(layers, key=lambda name: (bool(name), "Combined" not in name, name)):
        alpha = [f"{layer}A"] if f"{layer}A" in names else []
        if all(layer + colour in names for colour in "BGR"):
            return [layer + colour for colour in "BGR"] + alpha
        if f"{layer}Y" in names and f"{layer}X" not in names:
            return [f"{layer}Y"] * (3 if alpha else 1) + alpha
    raise UnreadableError(f"is an OpenEXR picture with no colours, only {_some(names)}")


def _some(names: list[str]) -> str:
    return ", ".join(map(ascii, names[:MOST_NAMES])) + ", ..." * (len(names) > MOST_NAMES)


def _in_window(picture: Array, stored: Any, shown: Any) -> Array:
    """A file may store less than it shows, or more."""
    if np.array_equal(stored, shown):
        return picture
    width, height = _size(shown)
    canvas = np.zeros((height, width, picture.shape[2]), np.float32)
    low, high = np.maximum(stored[0], shown[0]), np.minimum(stored[1], shown[1]) + 1
    if (low < high).all():
        source, target = (
            np.s_[low[1] - top : high[1] - top, low[0] - left : high[0] - left]
            for left, top in (stored[0], shown[0])
        )
        canvas[target] = picture[source]
    return canvas


def encode_exr(picture: Array, metadata: Metadata) -> bytes:
    import OpenEXR

    planes = np.moveaxis(np.atleast_3d(picture), 2, 0)
    names = "Y" if len(planes) == 1 else "BGRA"[: len(planes)]
    channels = dict(zip(names, map(np.ascontiguousarray, planes), strict=True))
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    if CHROMATICITIES in metadata:
        colours = np.frombuffer(metadata[CHROMATICITIES], np.float32)
        header["chromaticities"] = tuple(colours.tolist())
    file = io.BytesIO()
    OpenEXR.File(header, channels).write(file)
    return file.getvalue()
