"""An OpenCV window, with the differences between platforms ironed out."""

import ctypes
import logging
import math
import os
import subprocess
import sys
import time
import unicodedata
from contextlib import suppress
from typing import Protocol

import cv2

from fishstream.geometry.space import Array, Pair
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
}
KEY_NAMES = {code: name for name, codes in KEY_CODES.items() for code in codes}
KEY_NAMES |= {10: "enter", 13: "enter", 65421: "enter", 27: "escape", 32: "space"}
KEY_NAMES |= {65451: "+", 65453: "-", 65456: "0"}  # the keypad on Linux
COCOA_KEY_NAMES = KEY_NAMES | {3: "enter"}  # the keypad's, which is Ctrl-Break on Windows
QT, WIN32, COCOA = "QT", "WIN32", "COCOA"  # as `currentUIFramework` names them
NOTCH = 120  # to Qt and Win32; a touchpad sends parts of it
# Cocoa's amounts have no fixed unit, and a touchpad sends a stream of them.
COCOA_NOTCH_SECONDS = 0.07
WM_SETTEXT = 12
PROBE_SECONDS = 60
OPENING_ATTEMPTS = 4
OPENING_SECONDS = 1.0
OPENING_POLL_MS = 5


def display_problem() -> str | None:
    """Why no window can be opened, if so. Trying it here would abort the whole process."""
    if not sys.platform.startswith("linux"):
        return None
    if not os.environ.get("DISPLAY"):
        on_wayland = os.environ.get("WAYLAND_DISPLAY")
        return "OpenCV's window needs XWayland" if on_wayland else "there is no display"
    probe = [sys.executable, "-c", "import cv2; cv2.namedWindow('probe')"]
    with suppress(subprocess.TimeoutExpired):
        if subprocess.run(probe, capture_output=True, timeout=PROBE_SECONDS).returncode == 0:
            return None
    return f"no window can be opened on the display {os.environ['DISPLAY']}"


def _starts_painting() -> bool:
    deadline = time.monotonic() + OPENING_SECONDS
    while not qt.is_painting():
        if time.monotonic() > deadline:
            return False
        cv2.waitKeyEx(OPENING_POLL_MS)
    return True


def _set_title(name: str, title: str, back_end: str) -> None:
    """Win32 and Cocoa read OpenCV's UTF-8 in a legacy encoding."""
    title = title.encode(errors="replace").decode()  # a file's name may not be Unicode
    if sys.platform == "win32":
        marker = f"{name} {os.getpid()}"
        cv2.setWindowTitle(name, marker)
        user32 = ctypes.WinDLL("user32")
        user32.FindWindowW.restype = ctypes.c_void_p
        if handle := user32.FindWindowW(None, marker):
            # SetWindowTextW would pass through OpenCV's window procedure, which is not Unicode.
            user32.DefWindowProcW(ctypes.c_void_p(handle), WM_SETTEXT, None, title)
            return
    if back_end in (WIN32, COCOA):
        letters = (c for c in unicodedata.normalize("NFKD", title) if not unicodedata.combining(c))
        title = "".join(letters).encode("ascii", "replace").decode()
    cv2.setWindowTitle(name, title)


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


class Pointer(Protocol):
    """Places are fractions of the picture's width and height."""

    def press_at(self, place: Pair) -> None: ...

    def drag_to(self, place: Pair, moved: Pair) -> None:
        """`moved` is in fractions of the width, in both directions."""

    def wheel(self, notches: int) -> None:
        """Positive is away from the user."""


class Window:
    """Cocoa allows it only on the main thread, and Win32 only on the one that made it."""

    def __init__(self, title: str, pointer: Pointer) -> None:
        self._name = "preview"  # the title is set once the window is there to stay
        self._pointer = pointer
        self._back_end = cv2.currentUIFramework()
        self._wheel = Wheel(self._back_end)
        self._held_at: tuple[int, int] | None = None
        self._shape = (1, 1)
        self._was_visible = False
        # On a busy machine Qt can miss the news that its window was mapped, and never paints it.
        for attempts_left in reversed(range(OPENING_ATTEMPTS)):
            cv2.namedWindow(self._name, cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL)
            if not attempts_left or _starts_painting():
                break
            self.close()
        _set_title(self._name, title, self._back_end)
        cv2.setMouseCallback(self._name, self._on_mouse)

    def show(self, picture: Array) -> None:
        cv2.imshow(self._name, picture)
        if picture.shape[:2] != self._shape:
            self._shape = picture.shape[:2]
            cv2.resizeWindow(self._name, self._shape[1], self._shape[0])

    def poll(self) -> str | None:
        """Paint and handle events. Returns the key pressed: a lower-case character, or a name.

        Of the keys pressed since the last call, Qt keeps only one, so call this often.
        """
        code = cv2.waitKeyEx(1)
        names = COCOA_KEY_NAMES if self._back_end == COCOA else KEY_NAMES
        return names.get(code) or (chr(code).lower() if 0 < code < 128 else None)

    @property
    def is_closed(self) -> bool:
        """GTK always reports -1, and Qt raises once the window is gone."""
        if self._back_end == COCOA:
            return False  # it has no close button, and is invisible while it is in the Dock
        try:
            is_visible = cv2.getWindowProperty(self._name, cv2.WND_PROP_VISIBLE) >= 1
        except cv2.error:
            return True
        self._was_visible |= is_visible
        return self._was_visible and not is_visible

    def close(self) -> None:
        with suppress(cv2.error):
            cv2.destroyWindow(self._name)

    def _on_mouse(self, event: int, x: int, y: int, flags: int, _: object) -> None:
        height, width = self._shape
        place = (x + 0.5) / width, (y + 0.5) / height
        if event == cv2.EVENT_MOUSEWHEEL:
            if notches := self._wheel.notches(y, flags):
                self._pointer.wheel(notches)
        elif event in (cv2.EVENT_LBUTTONDOWN, cv2.EVENT_LBUTTONDBLCLK):
            self._held_at = x, y
            self._pointer.press_at(place)
        elif event == cv2.EVENT_LBUTTONUP or not flags & cv2.EVENT_FLAG_LBUTTON:
            self._held_at = None  # Cocoa does not tell of a release outside the picture
        elif event == cv2.EVENT_MOUSEMOVE and self._held_at:
            moved = (x - self._held_at[0]) / width, (y - self._held_at[1]) / width
            self._held_at = x, y
            self._pointer.drag_to(place, moved)
