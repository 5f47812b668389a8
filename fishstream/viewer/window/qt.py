"""Two things that OpenCV's Qt window needs and does not offer to Python.

They are called through Qt 5's own functions, and only if the Qt is the one that this was written
for: a call into another could crash. The window works without them.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cv2

# The wheel's copy of Qt lives in the C++ namespace QtOpenCVPython.
VERSION = "_ZN14QtOpenCVPython8qVersionEv"
CURSOR_POSITION = "_ZN14QtOpenCVPython7QCursor3posEv"
WIDGET_AT = "_ZN14QtOpenCVPython12QApplication8widgetAtERKNS_6QPointE"
FOCUS_PROXY = "_ZNK14QtOpenCVPython7QWidget10focusProxyEv"
SINGLE_SHOT = "_ZN14QtOpenCVPython6QTimer10singleShotEiPKNS_7QObjectEPKc"
RESET_ZOOM = b"1resetZoom()"  # as Qt's SLOT macro spells it
TOP_LEVEL_WINDOWS = "_ZN14QtOpenCVPython15QGuiApplication15topLevelWindowsEv"
IS_EXPOSED = "_ZNK14QtOpenCVPython7QWindow9isExposedEv"
KNOWN_VERSION = b"5."  # Qt 6 keeps these names, and lays its lists out differently
KNOWN_POINTER_BYTES = 8


class _ListData(ctypes.Structure):
    """The head of a QList's memory. Its items follow."""

    _fields_ = [(name, ctypes.c_int) for name in ("references", "room", "begin", "end")]


class _List(ctypes.Structure):
    """Padded, so that it is returned by way of memory, as a C++ object is."""

    _fields_ = [("data", ctypes.c_void_p), ("padding", ctypes.c_void_p * 3)]


class _Qt(NamedTuple):
    cursor_position: Callable[[], int]
    widget_at: Callable[[int], int | None]
    focus_proxy: Callable[[int], int | None]
    single_shot: Callable[[int, int, bytes], None]
    top_level_windows: Callable[[], _List]
    is_exposed: Callable[[int], bool]


@cache
def _qt() -> _Qt | None:
    """Symbols of the Qt that OpenCV links to are found through OpenCV's own library."""
    pointer = ctypes.c_void_p

    def function(name: str, *signature: Any) -> Any:
        return ctypes.CFUNCTYPE(*signature)((name, library))

    try:
        library = ctypes.CDLL(str(next(Path(cv2.__file__).parent.glob("cv2*.so"))))
        is_known = function(VERSION, ctypes.c_char_p)().startswith(KNOWN_VERSION)
        if not is_known or ctypes.sizeof(pointer) != KNOWN_POINTER_BYTES:
            return None
        return _Qt(
            function(CURSOR_POSITION, ctypes.c_int64),  # a QPoint is two 32-bit numbers
            function(WIDGET_AT, pointer, pointer),
            function(FOCUS_PROXY, pointer, pointer),
            function(SINGLE_SHOT, None, ctypes.c_int, pointer, ctypes.c_char_p),
            function(TOP_LEVEL_WINDOWS, _List),
            function(IS_EXPOSED, ctypes.c_bool, pointer),
        )
    except (StopIteration, OSError, AttributeError):
        return None


def undo_zoom_soon() -> bool:
    """Call from a wheel callback. The window magnifies itself on every notch, with no switch.

    The zoom that Qt is about to apply is undone before it shows. False if this Qt is unknown.
    """
    qt = _qt()
    if qt is None:
        return False
    point = ctypes.c_int64(qt.cursor_position())
    canvas = qt.widget_at(ctypes.addressof(point))
    if view := canvas and qt.focus_proxy(canvas):
        qt.single_shot(0, view, RESET_ZOOM)
    return True


def is_painting() -> bool:
    """False while Qt believes that none of its windows is on the screen."""
    qt = _qt()
    if qt is None:
        return True
    address = qt.top_level_windows().data
    head = _ListData.from_address(address)
    windows = (ctypes.c_void_p * head.end).from_address(address + ctypes.sizeof(head))
    return any(qt.is_exposed(window) for window in windows[head.begin :])
