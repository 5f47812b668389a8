"""Two operations that OpenCV's Qt window needs, and that OpenCV does not offer to Python.

They call Qt 5's C++ functions through ctypes. A call into any other version could crash, so the
version is checked first. The window also works without them.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cv2

# These are mangled C++ names. The Qt in OpenCV's wheel has the namespace QtOpenCVPython.
VERSION = "_ZN14QtOpenCVPython8qVersionEv"
CURSOR_POSITION = "_ZN14QtOpenCVPython7QCursor3posEv"
WIDGET_AT = "_ZN14QtOpenCVPython12QApplication8widgetAtERKNS_6QPointE"
FOCUS_PROXY = "_ZNK14QtOpenCVPython7QWidget10focusProxyEv"
SINGLE_SHOT = "_ZN14QtOpenCVPython6QTimer10singleShotEiPKNS_7QObjectEPKc"
RESET_ZOOM = b"1resetZoom()"  # as Qt's SLOT macro spells it
TOP_LEVEL_WINDOWS = "_ZN14QtOpenCVPython15QGuiApplication15topLevelWindowsEv"
IS_EXPOSED = "_ZNK14QtOpenCVPython7QWindow9isExposedEv"
KNOWN_VERSION = b"5."  # Qt 6 keeps these names, but its lists have another memory layout
KNOWN_POINTER_BYTES = 8


class _QListData(ctypes.Structure):
    """The header of a QList's memory block. The list's items follow it."""

    _fields_ = [(name, ctypes.c_int) for name in ("ref", "alloc", "begin", "end")]


class _QList(ctypes.Structure):
    """A QList. The padding makes ctypes return it through memory, as C++ returns such objects."""

    _fields_ = [("data", ctypes.c_void_p), ("padding", ctypes.c_void_p * 3)]


class _QtFunctions(NamedTuple):
    """The functions of Qt that are called."""

    cursor_position: Callable[[], int]
    widget_at: Callable[[int], int | None]
    focus_proxy: Callable[[int], int | None]
    single_shot: Callable[[int, int, bytes], None]
    top_level_windows: Callable[[], _QList]
    is_exposed: Callable[[int], bool]


@cache
def _load_qt() -> _QtFunctions | None:
    """Find Qt's functions through OpenCV's own library. Return None for no Qt or an unknown one."""
    pointer = ctypes.c_void_p

    def function(name: str, *signature: Any) -> Any:
        return ctypes.CFUNCTYPE(*signature)((name, library))

    try:
        library = ctypes.CDLL(str(next(Path(cv2.__file__).parent.glob("cv2*.so"))))
        is_known = function(VERSION, ctypes.c_char_p)().startswith(KNOWN_VERSION)
        if not is_known or ctypes.sizeof(pointer) != KNOWN_POINTER_BYTES:
            return None
        return _QtFunctions(
            function(CURSOR_POSITION, ctypes.c_int64),  # a QPoint is two 32-bit numbers
            function(WIDGET_AT, pointer, pointer),
            function(FOCUS_PROXY, pointer, pointer),
            function(SINGLE_SHOT, None, ctypes.c_int, pointer, ctypes.c_char_p),
            function(TOP_LEVEL_WINDOWS, _QList),
            function(IS_EXPOSED, ctypes.c_bool, pointer),
        )
    except (StopIteration, OSError, AttributeError):
        return None


def schedule_zoom_reset() -> bool:
    """Undo the zoom that Qt is about to apply, before it is shown. Call this in a wheel callback.

    OpenCV's Qt window magnifies its picture on every notch, and that cannot be turned off.
    Return False if this Qt is unknown.
    """
    qt = _load_qt()
    if qt is None:
        return False
    point = ctypes.c_int64(qt.cursor_position())
    canvas = qt.widget_at(ctypes.addressof(point))
    if view := canvas and qt.focus_proxy(canvas):
        qt.single_shot(0, view, RESET_ZOOM)
    return True


def has_exposed_window() -> bool:
    """Return False while Qt believes that none of its windows is on the screen."""
    qt = _load_qt()
    if qt is None:
        return True
    address = qt.top_level_windows().data
    head = _QListData.from_address(address)
    windows = (ctypes.c_void_p * head.end).from_address(address + ctypes.sizeof(head))
    return any(qt.is_exposed(window) for window in windows[head.begin :])
