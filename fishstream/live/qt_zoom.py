"""OpenCV's Qt window magnifies itself on every turn of the wheel, and has no switch for that.

Its `resetZoom` slot is not exposed to Python, so it is called through Qt 5's own functions. With
any other window back end those are absent, and nothing needs undoing.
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


@cache
def _opencv() -> ctypes.CDLL:
    """Symbols of the Qt that OpenCV links to are found through OpenCV's own library."""
    return ctypes.CDLL(str(next(Path(cv2.__file__).parent.glob("cv2*.so"))))


def undo_zoom_soon() -> None:
    """Call from a wheel callback. The zoom that Qt is about to apply is undone before it shows."""
    with suppress(StopIteration, OSError, AttributeError):
        qt, pointer = _opencv(), ctypes.c_void_p
        position = ctypes.CFUNCTYPE(ctypes.c_int64)((CURSOR_POSITION, qt))()
        point = ctypes.c_int64(position)  # a QPoint is two 32-bit numbers
        canvas = ctypes.CFUNCTYPE(pointer, pointer)((WIDGET_AT, qt))(ctypes.addressof(point))
        view = canvas and ctypes.CFUNCTYPE(pointer, pointer)((FOCUS_PROXY, qt))(canvas)
        if view:
            single_shot = ctypes.CFUNCTYPE(None, ctypes.c_int, pointer, ctypes.c_char_p)
            single_shot((SINGLE_SHOT, qt))(0, view, RESET_ZOOM)
