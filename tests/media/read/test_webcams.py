"""V4L2, on a stand-in for the kernel and OpenCV. scripts/check_camera.py uses a real driver."""

import errno
import struct
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np
import pytest
from support import ffmpeg, frame_times, make_clip, wait_for
from support.senders import SMALL, watching

from fishstream.config import InputOptions
from fishstream.media.opening import is_file_name, open_source
from fishstream.media.read.webcam import v4l2
from fishstream.media.read.webcam.modes import CaptureMode, best_mode
from fishstream.media.read.webcam.v4l2 import V4l2Device

USB_MODES = [
    CaptureMode("YUYV", (64, 48), 30),
    CaptureMode("YUYV", (192, 108), 6),
    CaptureMode("MJPG", (64, 48), 30),
    CaptureMode("MJPG", (192, 108), 60),
    CaptureMode("MJPG", (192, 108), 30),
    CaptureMode("MJPG", (320, 240), 15),
    CaptureMode("H264", (400, 300), 30),
]


@dataclass
class Camera:
    name: str = "USB Fisheye"
    bus: str = "usb-1"
    modes: list = field(default_factory=lambda: USB_MODES)
    capabilities: int = v4l2.CAPTURE
    is_busy: bool = False
    is_forbidden: bool = False


class Capture:
    """Grants only the modes that its camera has, as a driver does."""

    def __init__(self, plugged, path):
        self.camera = plugged[path]
        self.is_plugged = lambda: plugged.get(path) is self.camera
        self.asked = {}

    def isOpened(self):  # noqa: N802
        return True

    def set(self, key, value):
        self.asked[key] = value

    def values(self, mode):
        keys = cv2.CAP_PROP_FOURCC, cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
        values = cv2.VideoWriter.fourcc(*mode.format), *mode.size
        return dict(zip(keys, values, strict=True)) | {cv2.CAP_PROP_FPS: mode.rate}

    def granted(self):
        def errors(mode):
            return [abs(value - self.asked[key]) for key, value in self.values(mode).items()]

        return min(self.camera.modes, key=errors)

    def get(self, key):
        return self.values(self.granted()).get(key, 1000 * time.monotonic())

    def grab(self):
        time.sleep(0.03)
        return self.is_plugged()

    def retrieve(self):
        return True, np.full((*self.granted().size[::-1], 3), 99, np.uint8)

    def release(self):
        pass


@pytest.fixture
def plugged(monkeypatch):
    """Cameras by their device path."""
    if sys.platform != "linux":
        pytest.skip("V4L2 is Linux's")
    cameras = {"/dev/video0": Camera(), "/dev/video1": Camera(capabilities=0, modes=[])}

    def describe(path):
        camera = cameras.get(str(path))
        if camera is None or camera.is_forbidden:
            raise OSError(errno.EACCES if camera else errno.ENOENT, "")
        return V4l2Device(path, camera.name, camera.bus, camera.capabilities)

    monkeypatch.setattr(v4l2, "describe", describe)
    monkeypatch.setattr(v4l2, "device_paths", lambda: sorted(map(Path, list(cameras))))
    monkeypatch.setattr(v4l2, "modes", lambda path: cameras[str(path)].modes)
    monkeypatch.setattr(v4l2, "is_busy", lambda path: cameras[str(path)].is_busy)
    monkeypatch.setattr(cv2, "VideoCapture", lambda path, _: Capture(cameras, path))
    return cameras


@pytest.mark.skipif(struct.calcsize("P") != 8, reason="the numbers are those of 64-bit Linux")
def test_the_calls_are_those_of_the_kernel_header():
    calls = [each for each in vars(v4l2).values() if isinstance(each, v4l2.Ioctl)]
    printed_by_c = [0x80685600, 0xC0405602, 0xC0D05605, 0xC0145608, 0xC02C564A, 0xC034564B]
    assert [call.request for call in calls] == printed_by_c


@pytest.mark.parametrize(
    ("access", "expected"),
    [
        (InputOptions(), ("MJPG", (192, 108), 30)),
        (InputOptions(capture_size=(64, 48)), ("YUYV", (64, 48), 30)),
        (InputOptions(capture_size=(320, 240)), ("MJPG", (320, 240), 15)),
        (InputOptions(capture_size=(200, 100), capture_format=" yuy2"), ("YUYV", (192, 108), 6)),
        (InputOptions(capture_rate=59.94), ("MJPG", (192, 108), 60)),
    ],
)
def test_the_mode_that_is_chosen(access, expected):
    assert best_mode(USB_MODES, access) == expected


def test_the_list(cli, plugged):
    plugged["/dev/video2"] = Camera(is_forbidden=True)
    lines = [" ".join(line.split()) for line in cli("cameras").out.splitlines()]
    assert lines[0] == "0 USB Fisheye (/dev/video0)"
    assert "MJPG 192x108 60, 30 fps (default, at 30)" in lines
    assert lines[-2] == "not usable: H264"
    assert lines[-1].startswith("2 no permission")
    plugged.clear()
    assert "no camera" in cli("cameras").err


@pytest.mark.parametrize("name", ["0", "/dev/video0", "fisheye"])
def test_a_camera_by_index_path_or_name(cli, plugged, name):
    assert not is_file_name(name)
    result = cli("convert", name, "-o", "out.png", *SMALL)
    assert "192x108 MJPG at 30 fps" in result.err
    assert cv2.imread("out.png")[48, 64, 0] == 99


def test_a_mode_that_was_not_granted_is_told(cli, plugged):
    asked = ["--capture-size", "192x108", "--capture-format", "YUYV", "--capture-rate", 30]
    result = cli("convert", 0, "-o", "out.mkv", "--duration", 0.2, *asked, *SMALL)
    assert "warning: camera USB Fisheye gives 192x108 YUYV at 6 fps, not the 30 fps" in result.err
    assert frame_times("out.mkv")[0] == 0


def test_each_problem_has_its_own_message(refused, plugged):
    def problem(*arguments, status=1):
        return refused("convert", *arguments, "-o", "out.mp4", status=status)

    plugged["/dev/video2"] = Camera("Other Fisheye", "usb-2", is_busy=True)
    plugged["/dev/video3"] = Camera(is_forbidden=True)
    plugged["/dev/video4"] = Camera("Theta", "usb-4", modes=USB_MODES[-1:])
    assert "not a node that gives pictures" in problem(1)
    assert "is busy" in problem(2)
    assert "no permission" in problem(3)
    assert "only H264" in problem(4)
    assert "no camera at /dev/video5" in problem(5)
    assert "0 (USB Fisheye), 2 (Other Fisheye)" in problem("fisheye", status=2)
    assert "no file or camera called Brio" in problem("Brio")
    assert "choose from" in problem(0, "--capture-format", "PNG", status=2)


def test_a_camera_returns_under_another_number_and_its_twin_does_not_stand_in(plugged):
    plugged["/dev/video2"] = Camera(bus="usb-2", modes=USB_MODES[:1])
    source = open_source("0")
    with watching(source) as frames:
        wait_for(lambda: frames)
        del plugged["/dev/video0"]
        wait_for(lambda: source.is_lost)
        plugged["/dev/video4"] = Camera(bus="usb-3", modes=[CaptureMode("MJPG", (96, 96), 30)])
        wait_for(lambda: frames[-1].size != (192, 108))
    assert {frame.size for frame in frames} == {(192, 108), (96, 96)}


def test_the_virtual_webcam_gets_plain_frames(cli, refused, plugged, monkeypatch, tmp_path):
    colour = ["-vf", "drawbox=c=0x30a060:t=fill,scale=out_color_matrix=bt709:out_range=pc"]
    tags = ["-colorspace", "bt709", "-color_range", "pc"]
    make_clip(tmp_path / "in.mp4", *colour, *tags, seconds=0.2, sound=False)
    assert "real camera" in refused("convert", "in.mp4", "-o", "/dev/video0", status=1)

    device = tmp_path / "video10"
    device.touch()
    plugged[str(device)] = Camera(capabilities=v4l2.OUTPUT)
    monkeypatch.setattr("fishstream.media.urls.DEVICE_PREFIXES", str(device))
    monkeypatch.setattr(v4l2, "set_output_format", lambda _, size: ((128, 96), "YU12"))
    cli("convert", "in.mp4", "-o", device, *SMALL)
    raw = ["-f", "rawvideo", "-pix_fmt"]
    pixels = ffmpeg(*raw, "yuv420p", "-s", "128x96", "-i", device, *raw, "rgb24", "-")
    frames = np.frombuffer(pixels, np.uint8).reshape(6, 96, 128, 3)
    assert frames[-1, 48, 64] == pytest.approx((0x30, 0xA0, 0x60), abs=5)
    held = refused("convert", "in.mp4", "-o", device, *SMALL[:3], "--size", "64x48", status=1)
    assert "held at 128x96" in held
