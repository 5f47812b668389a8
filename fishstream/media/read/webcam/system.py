"""What Windows and macOS tell of their cameras.

OpenCV reads the pictures there too, but it lists no modes. FFmpeg's inputs list them, but are poor
readers: they wait for ever on a camera that has stopped, and PyAV cannot ask `dshow` for MJPG.
"""

import threading
from contextlib import suppress
from typing import NamedTuple

import av
import av.logging
import cv2

from fishstream.config import InputOptions
from fishstream.media.read.webcam.modes import Mode, ask_for, best_mode, mode_of

_LOG_SETTINGS = threading.Lock()  # they are the whole process's


class Camera(NamedTuple):
    number: int  # as users give it
    name: str
    position: int  # in the list of the back end that reads it
    address: str = ""  # what FFmpeg calls it, if that is known


class System:
    """One that tells nothing, so that a camera is only a number."""

    api: int = cv2.CAP_ANY
    spare_api: int = cv2.CAP_ANY  # for a number that `api` does not list or cannot read

    def cameras(self) -> list[Camera]:
        return []

    def modes(self, camera: Camera, access: InputOptions) -> list[Mode]:
        return []

    def ask_for(self, capture: cv2.VideoCapture, modes: list[Mode], access: InputOptions) -> None:
        ask_for(capture, best_mode(modes, access), access)

    def mode_of(self, capture: cv2.VideoCapture) -> Mode:
        return mode_of(capture)


def opencv_names(api: int) -> list[str] | None:
    """Its cameras' names in the order of their numbers. None before OpenCV 5.1."""
    enumerate_devices = getattr(cv2.videoio_registry, "enumerateDevices", None)
    if enumerate_devices is None:
        return None
    try:
        return [printable(device.cam_name) for device in enumerate_devices(api)]
    except cv2.error:
        return None


def ffmpeg_reply(device_format: str, address: str, options: dict[str, str]) -> str:
    """What one of FFmpeg's device inputs logs as it is opened. It answers a question by failing."""
    with _LOG_SETTINGS:
        level, skips_repeats = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.INFO)
        av.logging.set_skip_repeated(False)
        try:
            # ValueError is for an FFmpeg that was built without this input.
            with av.logging.Capture() as entries, suppress(av.FFmpegError, ValueError):
                av.open(address, format=device_format, container_options=options).close()
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips_repeats)
    return "".join(text for _, _, text in entries)  # a line may come in several entries


def printable(name: str) -> str:
    return "".join(filter(str.isprintable, " ".join(name.split())))
