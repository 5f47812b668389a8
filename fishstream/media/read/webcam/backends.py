"""Lists the cameras of Windows and macOS, and their modes.

OpenCV reads the pictures there too, but it cannot list modes. FFmpeg's device inputs can, but they
read badly: they wait for ever on a camera that has stopped, and PyAV cannot ask `dshow` for MJPG.
"""

import json
import re
import subprocess
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import av
import cv2

from fishstream.config import InputOptions
from fishstream.media.pyav import capture_ffmpeg_log
from fishstream.media.read.webcam.modes import (
    PREFERRED_RATE,
    UNKNOWN_FORMAT,
    CaptureMode,
    best_mode,
    current_mode,
    request_mode,
    requested_format,
)

DSHOW_DEVICE = re.compile(r'^"(.*)" \(([a-z, ]+)\)\n  Alternative name "(.*)"$', re.MULTILINE)
MICROPHONES = "33D9A762-90C8-11D0-BD43-00A0C911CE86"  # CLSID_AudioInputDeviceCategory
DSHOW_MODE_RANGE = re.compile(
    r"(?:vcodec=|pixel_format=|compression type )(\w+)"
    r" +min s=(\d+)x(\d+) fps=(\S+) max s=(\d+)x(\d+) fps=(\S+)"
)
FORMAT_BY_FFMPEG_NAME = {
    "mjpeg": "MJPG",
    "yuyv422": "YUYV",
    "uyvy422": "UYVY",
    "nv12": "NV12",
    "yuv420p": "YU12",
    "bgr24": "BGR3",
    "bgr0": "XR24",
    "gray": "GREY",
}
# OpenCV identifies a DirectShow format by the first number of its GUID, which is mostly the FOURCC.
SUBTYPES = {
    "YUYV": cv2.VideoWriter.fourcc(*"YUY2"),
    "YU12": cv2.VideoWriter.fourcc(*"I420"),
    "BGR3": 0xE436EB7D,
    "XR24": 0xE436EB7E,
}

PROFILER = ("/usr/sbin/system_profiler", "-json", "SPCameraDataType")
PROFILER_SECONDS = 10
# FFmpeg 9 adds the unique ID to this line.
AVFOUNDATION_DEVICE = re.compile(r"^\[(\d+)\] (.*?)(?:  \[uid:.*)?$", re.MULTILINE)
AUDIO_HEADING = "AVFoundation audio devices:"
IMPOSSIBLE_SIZE = "1x1"  # FFmpeg lists the modes only when a size is not supported
AVFOUNDATION_MODE_RANGE = re.compile(r"(\d+)x(\d+)@\[[\d.,]+ ([\d.,]+)\]fps")


class Webcam(NamedTuple):
    """A camera that the operating system lists."""

    number: int  # the index that users give
    name: str
    position: int  # in the list of OpenCV's back end that reads it
    address: str = ""  # FFmpeg's name for the device, if it is known


class CameraBackend:
    """The base class. It also serves a system that lists nothing, where a camera is a number."""

    api: int = cv2.CAP_ANY
    fallback_api: int = cv2.CAP_ANY  # for a number that `api` does not list or cannot read

    def cameras(self) -> list[Webcam]:
        return []

    def modes(self, camera: Webcam, input_options: InputOptions) -> list[CaptureMode]:
        return []

    def request_mode(
        self, capture: cv2.VideoCapture, modes: list[CaptureMode], input_options: InputOptions
    ) -> None:
        request_mode(capture, best_mode(modes, input_options), input_options)

    def current_mode(self, capture: cv2.VideoCapture) -> CaptureMode:
        return current_mode(capture)


def _opencv_names(api: int) -> list[str] | None:
    """Return the names of a back end's cameras, in order. Before OpenCV 5.1, return None."""
    enumerate_devices = getattr(cv2.videoio_registry, "enumerateDevices", None)
    if enumerate_devices is None:
        return None
    try:
        return [_printable(device.cam_name) for device in enumerate_devices(api)]
    except cv2.error:
        return None


def ffmpeg_device_log(device_format: str, address: str, options: dict[str, str]) -> str:
    """Open one of FFmpeg's device inputs, and return what it logs.

    Such an input answers a request for a list by logging it, and then failing.
    """
    # ValueError comes from an FFmpeg that was built without this input.
    with capture_ffmpeg_log() as entries, suppress(av.FFmpegError, ValueError):
        av.open(address, format=device_format, container_options=options).close()
    return "".join(text for _, _, text in entries)  # a line may come in several entries


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, " ".join(name.split())))


class DirectShow(CameraBackend):
    """The back end of Windows. FFmpeg and OpenCV enumerate DirectShow in the same order."""

    api = cv2.CAP_DSHOW
    fallback_api = cv2.CAP_MSMF

    def cameras(self) -> list[Webcam]:
        """Number the cameras as `cv2.VideoCapture` does: Media Foundation's, then the rest."""
        unmatched = dict(enumerate(_opencv_names(self.fallback_api) or []))
        next_numbers = count(len(unmatched))
        # PyAV's own list can fail on a machine that has no microphone.
        text = ffmpeg_device_log("dshow", "list", {"list_devices": "true"})
        found = []
        for position, (name, kinds, address) in enumerate(DSHOW_DEVICE.findall(text)):
            # A virtual camera that is switched off has the kind "none", and keeps its place.
            if kinds != "audio" and MICROPHONES not in address.upper():
                numbers = [number for number in unmatched if unmatched[number] == _printable(name)]
                number = numbers[0] if numbers else next(next_numbers)
                unmatched.pop(number, None)
                found.append(Webcam(number, _printable(name), position, address))
        return sorted(found)

    def modes(self, camera: Webcam, input_options: InputOptions) -> list[CaptureMode]:
        """List the modes. A range gives its two ends, and the wanted rate if that lies inside."""
        text = ffmpeg_device_log("dshow", f"video={camera.address}", {"list_options": "true"})
        found = []
        for name, *ends in DSHOW_MODE_RANGE.findall(text):
            min_width, min_height, min_rate, max_width, max_height, max_rate = ends
            code = FORMAT_BY_FFMPEG_NAME.get(name, name.upper())
            sizes = (int(min_width), int(min_height)), (int(max_width), int(max_height))
            rates = _rates(min_rate, max_rate, wanted=input_options.capture_rate or PREFERRED_RATE)
            found += [CaptureMode(code, size, rate) for size in sizes for rate in rates]
        return list(dict.fromkeys(found))

    def request_mode(
        self, capture: cv2.VideoCapture, modes: list[CaptureMode], input_options: InputOptions
    ) -> None:
        """Set the format last: each setting restarts the camera, and the others reset it."""
        unknown = CaptureMode(requested_format(input_options) or "MJPG", (0, 0), 0)
        best = best_mode(modes, input_options) or unknown
        # The rate that is read back is only the one asked for, so it must be a listed one.
        if rate := best.rate or input_options.capture_rate:
            capture.set(cv2.CAP_PROP_FPS, round(rate))
        for width, height in dict.fromkeys([best.size, input_options.capture_size or best.size]):
            if width:
                capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
                capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
        code = cv2.VideoWriter.fourcc(*best.format.ljust(4))
        capture.set(cv2.CAP_PROP_FOURCC, SUBTYPES.get(best.format, code))

    def current_mode(self, capture: cv2.VideoCapture) -> CaptureMode:
        mode = super().current_mode(capture)
        subtype = int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32
        codes = {number: code for code, number in SUBTYPES.items()}
        return mode._replace(format=codes.get(subtype, mode.format))


def _rates(*ends: str, wanted: float) -> list[float]:
    """Parse a range of rates. A driver that states none has an infinite rate, which becomes 0."""
    rates = [round(float(end), 2) for end in ends if re.fullmatch(r"[\d.]+", end)]
    if rates and round(min(rates)) < round(wanted) < round(max(rates)):
        rates.append(wanted)
    return rates or [0.0]


class AVFoundation(CameraBackend):
    """The back end of macOS. OpenCV sorts the cameras by their unique IDs, and FFmpeg does not."""

    api = fallback_api = cv2.CAP_AVFOUNDATION

    def cameras(self) -> list[Webcam]:
        names = _opencv_names(self.api)
        if names is None:
            names = _profiled_names()
        return [Webcam(number, _printable(name), number) for number, name in enumerate(names)]

    def modes(self, camera: Webcam, input_options: InputOptions) -> list[CaptureMode]:
        """List the modes. A range of rates gives only its top, which is all that OpenCV can set."""
        text = ffmpeg_device_log("avfoundation", "", {"list_devices": "true"})
        listed = AVFOUNDATION_DEVICE.findall(text.partition(AUDIO_HEADING)[0])
        # Given a name, FFmpeg would take "1080P Camera" for camera 1080.
        index = next((index for index, name in listed if _printable(name) == camera.name), None)
        if index is None:
            return []
        text = ffmpeg_device_log("avfoundation", f"{index}:none", {"video_size": IMPOSSIBLE_SIZE})
        found = [
            CaptureMode(
                UNKNOWN_FORMAT, (int(width), int(height)), round(float(rate.replace(",", ".")), 2)
            )
            for width, height, rate in AVFOUNDATION_MODE_RANGE.findall(text)
        ]
        return list(dict.fromkeys(found))


def _profiled_names() -> list[str]:
    """Return the cameras' names in OpenCV's order, from macOS's system profiler."""
    try:
        report = subprocess.run(PROFILER, capture_output=True, timeout=PROFILER_SECONDS).stdout
        cameras = json.loads(report)["SPCameraDataType"]
        return [name for _, name in sorted((c["spcamera_unique-id"], c["_name"]) for c in cameras)]
    except (OSError, subprocess.TimeoutExpired, ValueError, KeyError):
        return []
