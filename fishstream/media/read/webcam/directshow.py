"""Cameras on Windows. FFmpeg and OpenCV both walk DirectShow's list, in the same order."""

import re
from itertools import count

import cv2

from fishstream.config import InputOptions
from fishstream.media.read.webcam.modes import USUAL_RATE, Mode, asked_format, best_mode
from fishstream.media.read.webcam.system import (
    Camera,
    System,
    ffmpeg_reply,
    opencv_names,
    printable,
)

DEVICE = re.compile(r'^"(.*)" \(([a-z, ]+)\)\n  Alternative name "(.*)"$', re.MULTILINE)
MICROPHONES = "33D9A762-90C8-11D0-BD43-00A0C911CE86"  # CLSID_AudioInputDeviceCategory
MODE_RANGE = re.compile(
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
# To OpenCV, a format is the first number of its GUID. For most, that is the FOURCC.
SUBTYPES = {
    "YUYV": cv2.VideoWriter.fourcc(*"YUY2"),
    "YU12": cv2.VideoWriter.fourcc(*"I420"),
    "BGR3": 0xE436EB7D,
    "XR24": 0xE436EB7E,
}


class DirectShow(System):
    api = cv2.CAP_DSHOW
    spare_api = cv2.CAP_MSMF

    def cameras(self) -> list[Camera]:
        """Numbered as `cv2.VideoCapture(n)` has them: Media Foundation's first, then the rest."""
        free = dict(enumerate(opencv_names(self.spare_api) or []))
        further = count(len(free))
        # PyAV's own list can fail on a machine that has no microphone.
        reply = ffmpeg_reply("dshow", "list", {"list_devices": "true"})
        found = []
        for position, (name, kinds, address) in enumerate(DEVICE.findall(reply)):
            # A virtual camera that is switched off has the kind "none", and keeps its place.
            if kinds != "audio" and MICROPHONES not in address.upper():
                numbers = [number for number in free if free[number] == printable(name)]
                number = numbers[0] if numbers else next(further)
                free.pop(number, None)
                found.append(Camera(number, printable(name), position, address))
        return sorted(found)

    def modes(self, camera: Camera, access: InputOptions) -> list[Mode]:
        """Of a range of sizes or rates, the ends are given, and the rate wanted if it is inside."""
        reply = ffmpeg_reply("dshow", f"video={camera.address}", {"list_options": "true"})
        found = []
        for name, *ends in MODE_RANGE.findall(reply):
            least_width, least_height, least_rate, most_width, most_height, most_rate = ends
            code = FORMAT_BY_FFMPEG_NAME.get(name, name.upper())
            sizes = (int(least_width), int(least_height)), (int(most_width), int(most_height))
            rates = _rates(least_rate, most_rate, wanted=access.capture_rate or USUAL_RATE)
            found += [Mode(code, size, rate) for size in sizes for rate in rates]
        return list(dict.fromkeys(found))

    def ask_for(self, capture: cv2.VideoCapture, modes: list[Mode], access: InputOptions) -> None:
        """Each setting restarts the camera, and all but the format forget the format."""
        unknown = Mode(asked_format(access) or "MJPG", (0, 0), 0)
        best = best_mode(modes, access) or unknown
        # The rate that is read back is only the one asked for, so it must be a listed one.
        if rate := best.rate or access.capture_rate:
            capture.set(cv2.CAP_PROP_FPS, round(rate))
        for width, height in dict.fromkeys([best.size, access.capture_size or best.size]):
            if width:
                capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
                capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
        code = cv2.VideoWriter.fourcc(*best.format.ljust(4))
        capture.set(cv2.CAP_PROP_FOURCC, SUBTYPES.get(best.format, code))

    def mode_of(self, capture: cv2.VideoCapture) -> Mode:
        mode = super().mode_of(capture)
        subtype = int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32
        codes = {number: code for code, number in SUBTYPES.items()}
        return mode._replace(format=codes.get(subtype, mode.format))


def _rates(*ends: str, wanted: float) -> list[float]:
    """An interval of 0, from a driver that does not say, is printed as an infinite rate."""
    rates = [round(float(end), 2) for end in ends if re.fullmatch(r"[\d.]+", end)]
    if rates and round(min(rates)) < round(wanted) < round(max(rates)):
        rates.append(wanted)
    return rates or [0.0]
