"""The codes that each of OpenCV's back ends sends for keys and for the wheel."""

import logging
import math
import time

from fishstream.viewer.window import qt

log = logging.getLogger(__name__)

# Linux, Windows and macOS, as `waitKeyEx` reports them.
KEY_CODES = {
    "left": (65361, 2424832, 63234),
    "up": (65362, 2490368, 63232),
    "right": (65363, 2555904, 63235),
    "down": (65364, 2621440, 63233),
    "home": (65360, 2359296, 63273),
    "pageup": (65365, 2162688, 63276),
    "pagedown": (65366, 2228224, 63277),
    "delete": (65535, 3014656, 63272),
    "backspace": (65288, 8, 127),
    "f11": (65480, 7995392, 63246),
}
KEY_NAMES = {code: name for name, codes in KEY_CODES.items() for code in codes}
KEY_NAMES |= {10: "enter", 13: "enter", 65421: "enter", 27: "escape", 32: "space"}
KEY_NAMES |= {65451: "+", 65453: "-", 65456: "0"}  # the keypad on Linux
COCOA_KEY_NAMES = KEY_NAMES | {3: "enter"}  # the keypad's, which is Ctrl-Break on Windows
QT, WIN32, COCOA = "QT", "WIN32", "COCOA"  # as `currentUIFramework` names them
NOTCH = 120  # to Qt and Win32; a touchpad sends parts of it
# Cocoa's amounts have no fixed unit, and a touchpad sends a stream of them.
COCOA_NOTCH_SECONDS = 0.07


def key_name(code: int, back_end: str) -> str | None:
    """A lower-case character, or a name."""
    names = COCOA_KEY_NAMES if back_end == COCOA else KEY_NAMES
    return names.get(code) or (chr(code).lower() if 0 < code < 128 else None)


class Wheel:
    """Turns what a back end sends for the wheel into notches, positive away from the user."""

    def __init__(self, back_end: str) -> None:
        self._back_end = back_end
        self._left_over = 0
        self._last_notch = -math.inf
        self._has_warned = False

    def notches(self, y: int, flags: int) -> int:
        if self._back_end == COCOA:
            return self._paced(y)
        amount = flags >> 16
        if self._back_end not in (QT, WIN32):
            return _sign(amount)
        if self._back_end == QT and not qt.undo_zoom_soon():
            if not self._has_warned:
                log.warning("with this OpenCV the wheel only magnifies; zoom with + and -")
            self._has_warned = True
            return 0
        notches = int((self._left_over + amount) / NOTCH)
        self._left_over += amount - notches * NOTCH
        return notches

    def _paced(self, amount: int) -> int:
        now = time.monotonic()
        if not amount or now - self._last_notch < COCOA_NOTCH_SECONDS:
            return 0
        self._last_notch = now
        return _sign(amount)


def _sign(number: int) -> int:
    return (number > 0) - (number < 0)
