"""Cameras on Windows and macOS, on stand-ins that answer as the back ends' sources do.

Those are FFmpeg's dshow.c and avfoundation.m, and OpenCV's cap_dshow.cpp and
cap_avfoundation_mac.mm. The replies pass through FFmpeg's and PyAV's real log.
"""

import json
import sys
import time
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from support import wait_for
from support.senders import SMALL, watching

from fishstream.media.opening import open_source
from fishstream.media.read.webcam import backends, devices
from fishstream.media.read.webcam.backends import DirectShow, ffmpeg_device_log

YUY2, MJPG = (cv2.VideoWriter.fourcc(*code) for code in ("YUY2", "MJPG"))
RGB24 = 0xE436EB7D - 2**32
USB_MODES = [  # each with its least and greatest rate
    ("pixel_format=yuyv422", (64, 48), 5, 30),
    ("pixel_format=yuyv422", (192, 108), 5, 5),
    ("vcodec=mjpeg", (192, 108), 5, 1e7 / 166666),
    ("vcodec=mjpeg", (320, 240), 15, 15),
    ("vcodec=h264", (400, 300), 30, 30),
]
SUBTYPES = {"pixel_format=yuyv422": YUY2, "vcodec=mjpeg": MJPG, "pixel_format=bgr24": RGB24}


def camera(name, shade, modes=USB_MODES):
    return SimpleNamespace(name=name, shade=shade, uid=f"0x{shade}", modes=modes, is_barred=False)


class Capture:
    def __init__(self, plugged, number):
        self.plugged = plugged
        self.camera = plugged[number] if number < len(plugged) else None
        self.size, self.rate, self.subtype, self.width = (64, 48), -1, -1, None

    def isOpened(self):  # noqa: N802
        return self.camera is not None and not self.camera.is_barred

    def get(self, key):
        return {
            cv2.CAP_PROP_FRAME_WIDTH: self.size[0],
            cv2.CAP_PROP_FRAME_HEIGHT: self.size[1],
            cv2.CAP_PROP_FPS: self.rate,
            cv2.CAP_PROP_FOURCC: self.subtype,
        }[key]

    def set(self, key, value):
        if key == cv2.CAP_PROP_FRAME_WIDTH:
            self.width = value
        elif key == cv2.CAP_PROP_FRAME_HEIGHT:
            if any(size == (self.width, value) for _, size, *_ in self.camera.modes):
                self.size = self.width, value
        elif key == cv2.CAP_PROP_FPS:
            self.rate = value

    def grab(self):
        return self.camera in self.plugged

    def retrieve(self):
        time.sleep(0.02)
        return True, np.full((*self.size[::-1], 3), self.camera.shade, np.uint8)

    def release(self):
        pass


class DirectShowCapture(Capture):
    """A new size or rate falls back to the first format that has the size."""

    def set(self, key, value):
        super().set(key, value)
        offered = [SUBTYPES.get(name) for name, size, *_ in self.camera.modes if size == self.size]
        asked = (value + 2**31) % 2**32 - 2**31 if key == cv2.CAP_PROP_FOURCC else None
        self.subtype = asked if asked and asked in offered else next(filter(None, offered), -1)


def dshow_log(plugged, address, options):
    if options == {"list_devices": "true"}:
        for each in plugged:
            yield from (f'"{each.name}"', *((" (video", ")") if each.modes else (" (none)",)), "\n")
            yield f'  Alternative name "@device_pnp_\\\\?\\usb#{each.uid}\\global"\n'
        for kind in ("audio", "none"):
            yield from ('"Microphone (USB Fisheye)"', f" ({kind}", ")", "\n")
            yield '  Alternative name "@device_cm_{33D9A762-90C8-11D0-BD43-00A0C911CE86}\\wave_1"\n'
        return
    assert options == {"list_options": "true"}
    [found] = [each for each in plugged if address.endswith(f"#{each.uid}\\global")]
    yield ' Pin "Capture" (alternative pin name "0")\n'
    for name, (width, height), least, most in found.modes:
        for colours in ((), (" (tv, bt470bg/bt709/unknown", ", topleft", ")")):
            yield f"  {name}"
            yield f"  min s={width}x{height} fps={least:g} max s={width}x{height} fps={most:g}"
            yield from (*colours, "\n")


def avfoundation_log(plugged, address, options, shows_ids):
    in_its_order = plugged[::-1]
    if options == {"list_devices": "true"}:
        yield "AVFoundation video devices:\n"
        for index, each in enumerate(in_its_order):
            ids = f"  [uid:{each.uid}] [serial:SN1]" if shows_ids else ""
            yield f"[{index}] {each.name}{ids}\n"
        yield f"[{len(plugged)}] Capture screen 0\n"
        yield from ("AVFoundation audio devices:\n", "[0] USB Fisheye\n")
        return
    found = in_its_order[int(address.removesuffix(":none"))]
    if found.is_barred:
        yield f"Failed to create AV capture input device: Cannot use {found.name}\n"
        return
    yield f"Selected video size ({options['video_size']}) is not supported by the device.\n"
    yield "Supported modes:\n"
    for _, (width, height), least, most in found.modes[:-1]:
        yield from [f"  {width}x{height}@[{least:f} {most:f}]fps\n"] * 2


def answer_with(monkeypatch, device_format, log):
    real_open = av.open

    def open_device(address, *arguments, **keywords):
        if keywords.get("format") != device_format:
            return real_open(address, *arguments, **keywords)
        for text in log(address, keywords["container_options"]):
            av.logging.log(av.logging.INFO, device_format, text)
        raise av.ExitError(1414092869, "Immediate exit requested")

    monkeypatch.setattr(av, "open", open_device)
    monkeypatch.setattr(devices, "HAS_V4L2", False)


@pytest.fixture
def windows(monkeypatch):
    plugged = [camera("Камера", 40, modes=[]), camera("USB Fisheye", 80)]
    kinds = {cv2.CAP_DSHOW: DirectShowCapture, cv2.CAP_MSMF: Capture}
    answer_with(monkeypatch, "dshow", lambda *asked: dshow_log(plugged, *asked))
    monkeypatch.setattr(devices, "BACKEND", DirectShow())
    monkeypatch.setattr(cv2, "videoio_registry", SimpleNamespace())
    monkeypatch.setattr(cv2, "VideoCapture", lambda number, api: kinds[api](plugged, number))
    return plugged


@pytest.fixture(params=["OpenCV 5.0, FFmpeg 8.1", "OpenCV 5.1, FFmpeg 9"])
def macos(monkeypatch, request):
    plugged = [camera("1080P Camera", 40, [USB_MODES[0]] * 2), camera("USB Fisheye", 80)]
    is_new = "5.1" in request.param
    answer_with(monkeypatch, "avfoundation", lambda *ask: avfoundation_log(plugged, *ask, is_new))
    monkeypatch.setattr(devices, "BACKEND", backends.AVFoundation())
    monkeypatch.setattr(cv2, "VideoCapture", lambda number, _: Capture(plugged, number))
    registry = SimpleNamespace()
    if is_new:
        registry.enumerateDevices = lambda _: [SimpleNamespace(cam_name=c.name) for c in plugged]
    monkeypatch.setattr(cv2, "videoio_registry", registry)
    profiled = [{"_name": each.name, "spcamera_unique-id": each.uid} for each in plugged[::-1]]
    report = json.dumps({"SPCameraDataType": profiled})
    monkeypatch.setattr(backends, "PROFILER", [sys.executable, "-Sc", f"print({report!r})"])
    return plugged


def listed(cli):
    return [" ".join(line.split()) for line in cli("cameras").out.splitlines()]


def snapshot(cli, *arguments):
    """What was said, and the shade of the camera that was read."""
    said = cli("convert", *arguments, "-o", "out.png", *SMALL).err
    return said, cv2.imread("out.png")[48, 64, 0]


def test_the_list_on_windows(cli, windows):
    level = av.logging.get_level()
    assert listed(cli) == [
        "0 Камера",
        "no modes are listed: it may be off, or blocked by the privacy settings",
        "1 USB Fisheye",
        "YUYV 64x48 30, 5 fps",
        "YUYV 192x108 5 fps",
        "MJPG 192x108 60, 30, 5 fps (default, at 30)",
        "MJPG 320x240 15 fps",
        "not usable: H264",
    ]
    assert av.logging.get_level() == level
    windows.clear()
    assert "no camera" in cli("cameras").err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["1"], "gives 192x108 MJPG at 30 fps\n"),
        (["fisheye", "--capture-rate", 20], "gives 192x108 MJPG at 20 fps\n"),
        (["1", "--capture-format", "YUYV"], "gives 64x48 YUYV at 30 fps\n"),
        (["1", "--capture-size", "320x240", "--capture-rate", 30], "15 fps, not the 30 fps"),
    ],
)
def test_the_mode_on_windows(cli, windows, arguments, expected):
    said, shade = snapshot(cli, *arguments)
    assert expected in said
    assert shade == 80


def test_a_virtual_camera_with_no_fourcc_and_no_rate(cli, windows):
    windows[0].modes = [("pixel_format=bgr24", (96, 96), float("inf"), float("inf"))]
    said, shade = snapshot(cli, "камера", "--capture-format", "BGR3")
    assert "gives 96x96 BGR3\n" in said
    assert shade == 40


def test_numbers_on_windows_are_those_that_opencv_gives_by_default(cli, windows):
    windows += [camera("Laptop", 120), camera("USB Fisheye", 160)]
    names = {cv2.CAP_MSMF: ["Laptop", "USB Fisheye", "USB Fisheye"]}
    cv2.videoio_registry.enumerateDevices = lambda api: [
        SimpleNamespace(cam_name=name) for name in names[api]
    ]
    headings = [line for line in listed(cli) if line[0].isdecimal()]
    assert headings == ["0 Laptop", "1 USB Fisheye", "2 USB Fisheye", "3 Камера"]
    assert [snapshot(cli, number, "--overwrite")[1] for number in range(4)] == [120, 80, 160, 40]


def test_problems_on_windows(cli, refused, windows):
    def problem(name, status=1):
        return refused("convert", name, "-o", "out.mp4", status=status)

    windows += [camera("Other Fisheye", 120), camera("Theta", 160, USB_MODES[-1:])]
    windows[2].is_barred = True
    assert "1 (USB Fisheye), 2 (Other Fisheye)" in problem("fisheye", status=2)
    assert "no file or camera called Microphone" in problem("Microphone")
    assert "cannot start Other Fisheye: it is busy" in problem(2)
    assert "cannot open camera 4: it is missing" in problem(4)
    assert "only H264" in problem("Theta")
    assert snapshot(cli, 3)[1] == 160  # OpenCV may have another way to read it


def test_a_camera_returns_under_another_number_and_its_twin_does_not_stand_in(windows):
    windows.append(camera("USB Fisheye", 120))
    source = open_source("1")
    with watching(source) as frames:
        wait_for(lambda: frames)
        del windows[:2]
        wait_for(lambda: source.is_lost)
        time.sleep(0.4)  # past the first attempt
        windows.insert(0, camera("USB Fisheye", 81))
        wait_for(lambda: frames[-1].planes[0].max() != 80)
    assert {frame.planes[0].max() for frame in frames} == {80, 81}


def test_the_list_on_macos(cli, macos):
    assert listed(cli) == [
        "0 1080P Camera",
        "64x48 30 fps (default, at 30)",
        "1 USB Fisheye",
        "64x48 30 fps",
        "192x108 60, 5 fps (default, at 60)",
        "320x240 15 fps",
    ]


@pytest.mark.parametrize("name", ["1", "fisheye"])
def test_the_mode_on_macos(cli, macos, name):
    said, shade = snapshot(cli, name)
    assert "camera USB Fisheye gives 192x108 at 60 fps\n" in said
    assert shade == 80


def test_a_camera_that_macos_bars(cli, refused, macos):
    macos[1].is_barred = True
    assert "privacy settings" in listed(cli)[-1]
    assert "privacy settings" in refused("convert", "fisheye", "-o", "out.mp4", status=1)


def test_a_real_input_is_heard_and_a_missing_one_is_silent():
    assert "No such filter: 'absent'" in ffmpeg_device_log("lavfi", "absent", {})
    assert ffmpeg_device_log("absent", "", {}) == ""


@pytest.mark.skipif(sys.platform not in ("win32", "darwin"), reason="needs Windows or macOS")
def test_the_wheel_holds_the_input_of_this_system():
    device_format = "dshow" if sys.platform == "win32" else "avfoundation"
    reply = ffmpeg_device_log(device_format, "list", {"list_devices": "true"})
    assert "video devices" in reply or "Alternative name" in reply
