"""Two things that OpenCV's Qt window needs and does not offer to Python.

They are called through Qt 5's own functions. With any other window back end those are absent,
and neither is needed.
"""

import ctypes
from contextlib import suppress
from functools import cache
from pathlib import Path

import cv2

# The wheel's copy of Qt lives in the C++ namespace QtOpenCVPython.
CURSOR_POSITION = "_ZN14QtOpenCVPython7QCursor3posEv"
WIDGET_AT = "_ZN14QtOpenCVPython12QApplication8widgetAtERKNS_6QPointE"
FOCUS_PROXY = "_ZNK14QtOpenCVPython7QWidget10focusProxyEv"
SINGLE_SHOT = "_ZN14QtOpenCVPython6QTimer10singleShotEiPKNS_7QObjectEPKc"
RESET_ZOOM = b"1resetZoom()"  # as Qt's SLOT macro spells it
TOP_LEVEL_WINDOWS = "_ZN14QtOpenCVPython15QGuiApplication15topLevelWindowsEv"
IS_EXPOSED = "_ZNK14QtOpenCVPython7QWindow9isExposedEv"


class _ListData(ctypes.Structure):
    """The head of a QList's memory. Its items follow."""

    _fields_ = [(name, ctypes.c_int) for name in ("references", "room", "begin", "end")]


class _List(ctypes.Structure):
    """Padded, so that it is returned by way of memory, as a C++ object is."""

    _fields_ = [("data", ctypes.c_void_p), ("padding", ctypes.c_void_p * 3)]


@cache
def _opencv() -> ctypes.CDLL:
    """Symbols of the Qt that OpenCV links to are found through OpenCV's own library."""
    return ctypes.CDLL(str(next(Path(cv2.__file__).parent.glob("cv2*.so"))))


def undo_zoom_soon() -> None:
    """Call from a wheel callback. The window magnifies itself on every notch, with no switch.

    The zoom that Qt is about to apply is undone before it shows.
    """
    with suppress(StopIteration, OSError, AttributeError):
        qt, pointer = _opencv(), ctypes.c_void_p
        position = ctypes.CFUNCTYPE(ctypes.c_int64)((CURSOR_POSITION, qt))()
        point = ctypes.c_int64(position)  # a QPoint is two 32-bit numbers
        canvas = ctypes.CFUNCTYPE(pointer, pointer)((WIDGET_AT, qt))(ctypes.addressof(point))
        view = canvas and ctypes.CFUNCTYPE(pointer, pointer)((FOCUS_PROXY, qt))(canvas)
        if view:
            single_shot = ctypes.CFUNCTYPE(None, ctypes.c_int, pointer, ctypes.c_char_p)
            single_shot((SINGLE_SHOT, qt))(0, view, RESET_ZOOM)


def is_painting() -> bool:
    """False while Qt believes that none of its windows is on the screen."""
    with suppress(StopIteration, OSError, AttributeError):
        qt = _opencv()
        is_exposed = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p)((IS_EXPOSED, qt))
        address = ctypes.CFUNCTYPE(_List)((TOP_LEVEL_WINDOWS, qt))().data
        head = _ListData.from_address(address)
        windows = (ctypes.c_void_p * head.end).from_address(address + ctypes.sizeof(head))
        return any(is_exposed(window) for window in windows[head.begin :])
    return True
