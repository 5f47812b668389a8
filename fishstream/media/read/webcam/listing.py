"""The attached cameras and their modes, for people to read."""

from collections.abc import Iterator
from itertools import count

from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.read.webcam.capture import HAS_V4L2, mode_of, open_capture
from fishstream.media.read.webcam.v4l2 import Mode
from fishstream.profiles.access import Access


def camera_lines() -> list[str]:
    return list(_v4l2_lines() if HAS_V4L2 else _probed_lines())


def _v4l2_lines() -> Iterator[str]:
    for path in v4l2.device_paths():
        index = v4l2.index_of(path)
        try:
            device = v4l2.describe(path)
            modes = v4l2.modes(path)
        except OSError as error:
            yield f"{index}  {devices.cannot_open(path, error)}"
            continue
        if device.abilities & v4l2.CAPTURE:
            yield f"{index}  {device.name}  ({path}{', busy' if v4l2.is_busy(path) else ''})"
            yield from _mode_lines(modes, devices.best_mode(modes, Access()))


def _probed_lines() -> Iterator[str]:
    """OpenCV knows no names and lists no modes, so each index is tried until one fails."""
    for index in count():
        capture = open_capture(index)
        if not capture.isOpened():
            return
        mode = mode_of(capture)
        capture.release()
        yield f"{index}  camera {index}"
        yield from _mode_lines([mode], None)


def _mode_lines(modes: list[Mode], default: Mode | None) -> Iterator[str]:
    """Formats that cannot be read share one line."""
    unusable = dict.fromkeys(m.format for m in modes if m.format not in (*devices.FORMATS, ""))
    for code, size in dict.fromkeys(mode[:2] for mode in modes if mode.format not in unusable):
        rates = sorted({mode.rate for mode in modes if mode[:2] == (code, size)}, reverse=True)
        speeds = ", ".join(f"{rate:g}" for rate in rates) + " fps" if any(rates) else ""
        mark = (
            f"  (default, at {default.rate:g})" if default and default[:2] == (code, size) else ""
        )
        yield f"     {code:4}  {size[0]:>5}x{size[1]:<5} {speeds}{mark}".rstrip()
    if unusable:
        yield f"     not usable: {' '.join(unusable)}"
