"""Cameras on macOS. OpenCV numbers them in the order of their unique IDs, and FFmpeg does not."""

import json
import re
import subprocess

import cv2

from fishstream.config import InputOptions
from fishstream.media.read.webcam.modes import UNNAMED, Mode
from fishstream.media.read.webcam.system import (
    Camera,
    System,
    ffmpeg_reply,
    opencv_names,
    printable,
)

PROFILER = ("/usr/sbin/system_profiler", "-json", "SPCameraDataType")
PROFILER_SECONDS = 10
DEVICE = re.compile(r"^\[(\d+)\] (.*?)(?:  \[uid:.*)?$", re.MULTILINE)  # FFmpeg 9 adds the ID
AUDIO_HEADING = "AVFoundation audio devices:"
IMPOSSIBLE_SIZE = "1x1"  # the modes are told only to one who asks for a size that there is not
MODE_RANGE = re.compile(r"(\d+)x(\d+)@\[[\d.,]+ ([\d.,]+)\]fps")


class AVFoundation(System):
    api = spare_api = cv2.CAP_AVFOUNDATION

    def cameras(self) -> list[Camera]:
        names = opencv_names(self.api)
        if names is None:
            names = _profiled_names()
        return [Camera(number, printable(name), number) for number, name in enumerate(names)]

    def modes(self, camera: Camera, access: InputOptions) -> list[Mode]:
        """OpenCV can set only the top of a range of rates."""
        reply = ffmpeg_reply("avfoundation", "", {"list_devices": "true"})
        listed = DEVICE.findall(reply.partition(AUDIO_HEADING)[0])
        # Given a name, FFmpeg would take "1080P Camera" for camera 1080.
        index = next((index for index, name in listed if printable(name) == camera.name), None)
        if index is None:
            return []
        reply = ffmpeg_reply("avfoundation", f"{index}:none", {"video_size": IMPOSSIBLE_SIZE})
        found = [
            Mode(UNNAMED, (int(width), int(height)), round(float(rate.replace(",", ".")), 2))
            for width, height, rate in MODE_RANGE.findall(reply)
        ]
        return list(dict.fromkeys(found))


def _profiled_names() -> list[str]:
    try:
        report = subprocess.run(PROFILER, capture_output=True, timeout=PROFILER_SECONDS).stdout
        cameras = json.loads(report)["SPCameraDataType"]
        return [name for _, name in sorted((c["spcamera_unique-id"], c["_name"]) for c in cameras)]
    except (OSError, subprocess.TimeoutExpired, ValueError, KeyError):
        return []
