"""The attached cameras and their modes, for people to read."""

from collections.abc import Iterator
from itertools import count

from fishstream.config import InputOptions
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.read.webcam.capture import open_capture
from fishstream.media.read.webcam.modes import USABLE, Mode, best_mode


def camera_lines() -> list[str]:
    if devices.HAS_V4L2:
        return list(_v4l2_lines())
    return list(_system_lines()) or list(_probed_lines())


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
            yield from _mode_lines(modes, best_mode(modes, InputOptions()))


def _system_lines() -> Iterator[str]:
    for camera in devices.SYSTEM.cameras():
        modes = devices.SYSTEM.modes(camera, InputOptions())
        yield f"{camera.number}  {camera.name}"
        yield from _mode_lines(modes, best_mode(modes, InputOptions()))
        if not modes:
            yield "     no modes are told: it may be off, or barred by the privacy settings"


def _probed_lines() -> Iterator[str]:
    """Where the system names no camera, each index is tried until one fails."""
    for index in count():
        capture = open_capture(index, devices.SYSTEM.spare_api)
        if not capture.isOpened():
            return
        mode = devices.SYSTEM.mode_of(capture)
        capture.release()
        yield f"{index}  camera {index}"
        yield from _mode_lines([mode], None)


def _mode_lines(modes: list[Mode], default: Mode | None) -> Iterator[str]:
    """Formats that cannot be read share one line."""
    unusable = dict.fromkeys(m.format for m in modes if m.format not in USABLE)
    for code, size in dict.fromkeys(mode[:2] for mode in modes if mode.format not in unusable):
        rates = sorted({mode.rate for mode in modes if mode[:2] == (code, size)}, reverse=True)
        speeds = ", ".join(f"{rate:g}" for rate in rates) + " fps" if any(rates) else ""
        mark = (
            f"  (default, at {default.rate:g})" if default and default[:2] == (code, size) else ""
        )
        yield f"     {code:4}  {size[0]:>5}x{size[1]:<5} {speeds}{mark}".rstrip()
    if unusable:
        yield f"     not usable: {' '.join(unusable)}"
