"""The window, given what OpenCV's window_cocoa.mm, window_w32.cpp and window_QT.cpp send."""

import os
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from support import ROOT

from fishstream.viewer.window import highgui, qt
from fishstream.viewer.window.highgui import HighGuiWindow

HELD, CONTROL = cv2.EVENT_FLAG_LBUTTON, cv2.EVENT_FLAG_CTRLKEY
CALLS = ("namedWindow", "setWindowTitle", "setMouseCallback", "imshow", "resizeWindow")
CALLS += ("waitKeyEx", "getWindowProperty", "currentUIFramework", "getWindowImageRect")


@pytest.fixture
def opened(monkeypatch):
    """Opens a 200x100 window on a stand-in for a back end."""

    def open_window(back_end, title="fishstream"):
        for name in CALLS:
            monkeypatch.setattr(cv2, name, Mock())
        cv2.currentUIFramework.return_value = back_end
        monkeypatch.setattr(qt, "_load_qt", lambda: None)
        made = SimpleNamespace(mouse=Mock(), now=0)
        monkeypatch.setattr(highgui, "time", SimpleNamespace(monotonic=lambda: made.now))
        made.window = HighGuiWindow(title, made.mouse)
        made.window.show(np.zeros((100, 200, 3), np.uint8))
        made.send = lambda *event: cv2.setMouseCallback.call_args.args[1](*event, None)
        made.notches = lambda: [call.args[0] for call in made.mouse.on_wheel.call_args_list]
        return made

    return open_window


def test_cocoa_sends_the_wheel_in_y(opened):
    mac = opened("COCOA")
    for y, flags in [(1, 0), (-1, 0), (0, CONTROL), (43, 0), (-9, CONTROL)]:
        mac.now += 1
        mac.send(cv2.EVENT_MOUSEWHEEL, 0, y, flags)
    mac.send(cv2.EVENT_MOUSEHWHEEL, 5, 0, 0)
    assert mac.notches() == [1, -1, 1, -1]


def test_half_a_second_on_a_mac_touchpad_does_not_run_through_the_whole_zoom(opened):
    mac = opened("COCOA")
    for _ in range(30):
        mac.now += 1 / 60
        mac.send(cv2.EVENT_MOUSEWHEEL, 0, 4, 0)
    assert 3 <= sum(mac.notches()) <= 8


@pytest.mark.parametrize(
    ("back_end", "amounts", "expected"),
    [
        ("WIN32", [120, -120, 0, 240], [1, -1, 2]),
        ("WIN32", [30] * 9 + [-15] * 10, [1, 1, -1]),
        ("GTK3", [1, -1], [1, -1]),
    ],
)
def test_the_others_send_the_wheel_in_the_upper_half_of_flags(opened, back_end, amounts, expected):
    made = opened(back_end)
    for amount in amounts:
        made.send(cv2.EVENT_MOUSEWHEEL, 50, 50, amount << 16 | CONTROL)
    assert made.notches() == expected


def test_a_drag_ends_though_cocoa_never_tells_of_the_release(opened):
    mac = opened("COCOA")
    mac.send(cv2.EVENT_LBUTTONDOWN, 100, 50, HELD)
    mac.send(cv2.EVENT_MOUSEMOVE, 150, 50, HELD)
    mac.send(cv2.EVENT_MOUSEMOVE, 190, 20, 0)
    assert [call.args[1] for call in mac.mouse.on_drag.call_args_list] == [(0.25, 0)]


def test_on_cocoa_the_wheel_acts_where_the_pointer_was_last(opened):
    mac = opened("COCOA")
    mac.send(cv2.EVENT_MOUSEMOVE, 150, 25, 0)
    mac.send(cv2.EVENT_MOUSEWHEEL, 0, 3, 0)
    assert mac.mouse.on_wheel.call_args.args[1] == pytest.approx((0.75, 0.25), abs=0.01)


DOWN, UP, DOUBLE = cv2.EVENT_LBUTTONDOWN, cv2.EVENT_LBUTTONUP, cv2.EVENT_LBUTTONDBLCLK


@pytest.mark.parametrize(
    ("back_end", "second", "gap", "count"),
    [
        ("COCOA", [DOWN], 0.2, 1),
        ("COCOA", [DOWN], 0.9, 0),
        ("WIN32", [DOUBLE], 0.2, 1),
        ("QT", [DOUBLE, DOWN], 0.2, 1),
    ],
)
def test_a_double_click_counts_once(opened, back_end, second, gap, count):
    made = opened(back_end)
    for event in DOWN, UP, *second, UP:
        made.send(event, 50, 50, HELD)
        made.now += gap if event == UP else 0
    assert made.mouse.on_double_click.call_count == count


@pytest.mark.parametrize(
    ("told", "drawn"),
    [((901, 601), (901, 601)), ((3840, 2160), (1920, 1080)), ((0, 0), (200, 100))],
)
def test_a_huge_window_is_drawn_at_half_size_and_a_minimised_one_as_before(opened, told, drawn):
    window = opened("WIN32").window
    cv2.getWindowImageRect.return_value = (0, 0, *told)
    assert window.size == drawn


MOVING_KEYS = ["left", "up", "right", "down", "home", "pageup", "pagedown", "delete"]
VIRTUAL_KEYS = [key << 16 for key in (0x25, 0x26, 0x27, 0x28, 0x24, 0x21, 0x22, 0x2E)]
FUNCTION_KEYS = [0xF702, 0xF700, 0xF703, 0xF701, 0xF729, 0xF72C, 0xF72D, 0xF728]


@pytest.mark.parametrize(
    ("back_end", "moving", "others"),
    [
        (
            "WIN32",
            VIRTUAL_KEYS,
            {8: "backspace", 3: "\x03", 0: None, 0x7A << 16: "f11", 0x70 << 16: None},
        ),
        ("COCOA", FUNCTION_KEYS, {127: "backspace", 3: "enter", 0xF70E: "f11", 0xF704: None}),
    ],
)
def test_keys(opened, back_end, moving, others):
    window = opened(back_end).window
    expected = {13: "enter", 27: "escape", 32: "space", ord("Q"): "q", ord("+"): "+", -1: None}
    expected |= dict(zip(moving, MOVING_KEYS, strict=True)) | others
    cv2.waitKeyEx.side_effect = list(expected)
    assert [window.poll_key() for _ in expected] == list(expected.values())


@pytest.mark.parametrize(
    ("back_end", "later", "is_closed"),
    [("WIN32", 0.0, True), ("WIN32", cv2.error(), True), ("COCOA", 0.0, False)],
)
def test_closing_ends_the_window_and_the_dock_does_not(opened, back_end, later, is_closed):
    window = opened(back_end).window
    cv2.getWindowProperty.side_effect = [1.0, later]
    assert [window.is_closed, window.is_closed] == [False, is_closed]


@pytest.mark.parametrize(("back_end", "shown"), [("COCOA", "cafe ??.mp4"), ("QT", "café м?.mp4")])
def test_a_title_is_never_garbled(opened, back_end, shown):
    opened(back_end, "café м\udcff.mp4")
    assert cv2.setWindowTitle.call_args.args[1] == shown


def test_the_wheel_is_left_to_a_qt_whose_own_zoom_cannot_be_undone(opened, caplog):
    made = opened("QT")
    for _ in range(2):
        made.send(cv2.EVENT_MOUSEWHEEL, 50, 50, 120 << 16)
    assert made.notches() == []
    assert caplog.text.count("zoom with + and -") == 1


CHANGED_QT = """
import cv2, numpy
from unittest.mock import Mock
from fishstream.viewer.window import qt
from fishstream.viewer.window.highgui import HighGuiWindow

def is_used(owner, name, value):
    before = getattr(owner, name)
    setattr(owner, name, value)
    qt._load_qt.cache_clear()
    window = HighGuiWindow("fishstream", Mock())
    window.show(numpy.zeros((48, 64, 3), numpy.uint8))
    window.poll_key()
    assert not window.is_closed
    print(qt.schedule_zoom_reset())
    window.close()
    setattr(owner, name, before)

is_used(qt, "KNOWN_VERSION", b"5.")
is_used(qt, "KNOWN_VERSION", b"4.")
is_used(qt, "VERSION", "renamed")
is_used(qt, "IS_EXPOSED", "renamed")
is_used(cv2, "__file__", qt.__file__)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's wheel holds Qt")
def test_a_real_window_opens_whatever_has_changed_in_its_qt(display):
    environment = {**os.environ, "DISPLAY": display, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", CHANGED_QT]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == ["True", *["False"] * 4]


@pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
def test_a_real_win32_window():
    import ctypes

    key_down, close, wheel = 0x100, 0x10, 0x20A
    title, mouse = "fishstream: море.mp4", Mock()
    window = HighGuiWindow(title, mouse)
    window.show(np.zeros((100, 200, 3), np.uint8))
    user32 = ctypes.WinDLL("user32")
    user32.FindWindowW.restype = ctypes.c_void_p
    handle = user32.FindWindowW("Main HighGUI class", None)
    shown = ctypes.create_unicode_buffer(100)
    user32.InternalGetWindowText(ctypes.c_void_p(handle), shown, len(shown))
    assert shown.value == title

    def post(message, value):
        user32.PostMessageW(ctypes.c_void_p(handle), message, ctypes.c_size_t(value), None)
        return [key for _ in range(5) if (key := window.poll_key())]

    assert post(key_down, 0x25) == ["left"]
    assert post(key_down, 0x0D) == ["enter"]
    post(wheel, 120 << 16)
    post(wheel, (-120 & 0xFFFF) << 16)
    assert [call.args[0] for call in mouse.on_wheel.call_args_list] == [1, -1]
    assert window.size == (200, 100)
    assert not window.is_closed
    post(close, 0)
    assert window.is_closed
    window.close()
