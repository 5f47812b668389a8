"""An OpenCV window that behaves alike on each of HighGUI's back ends: Qt, GTK, Win32 and Cocoa."""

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

from fishstream.geometry.space import Array, Pair, Size
from fishstream.viewer.window import qt

log = logging.getLogger(__name__)

QT, WIN32, COCOA = "QT", "WIN32", "COCOA"  # as `cv2.currentUIFramework` names them

# With a free ratio the picture covers the window, so we draw black bars in place of Qt's white.
WINDOW_FLAGS = cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL | cv2.WINDOW_FREERATIO
# A larger window is drawn at a half or a third of its size, which keeps the text legible there.
MAX_PIXELS = 2560 * 1600
MIN_SIDE = 16  # a smaller size, such as that of a minimised window, is ignored
DISPLAY_PROBE_SECONDS = 60
OPEN_ATTEMPTS = 4
OPEN_TIMEOUT_SECONDS = 1.0
OPEN_POLL_MS = 5
WM_SETTEXT = 12  # a Win32 message

# The codes that `cv2.waitKeyEx` returns on Linux, Windows and macOS.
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
COCOA_KEY_NAMES = KEY_NAMES | {3: "enter"}  # the keypad's Enter; on Windows, 3 is Ctrl-Break

WHEEL_DELTA = 120  # one notch on Qt and Win32; a touchpad sends fractions of it
# Cocoa's wheel deltas have no fixed unit, and a touchpad sends a stream of them.
COCOA_NOTCH_SECONDS = 0.07
COCOA_DOUBLE_CLICK_SECONDS = 0.4  # Cocoa sends no double clicks of its own
DOUBLE_CLICK_PIXELS = 5


def display_problem() -> str | None:
    """Return the reason that no window can be opened, or None if one can.

    A window is tried in another process, because a failure aborts the process that tries.
    """
    if not sys.platform.startswith("linux"):
        return None
    if not os.environ.get("DISPLAY"):
        on_wayland = os.environ.get("WAYLAND_DISPLAY")
        return "OpenCV's window needs XWayland" if on_wayland else "there is no display"
    probe = [sys.executable, "-c", "import cv2; cv2.namedWindow('probe')"]
    with suppress(subprocess.TimeoutExpired):
        result = subprocess.run(probe, capture_output=True, timeout=DISPLAY_PROBE_SECONDS)
        if result.returncode == 0:
            return None
    return f"no window can be opened on the display {os.environ['DISPLAY']}"


class MouseHandler(Protocol):
    """Receives a window's mouse events. Positions are fractions of the picture's two sides."""

    def on_input(self) -> None:
        """This is called first for every event, including a plain movement."""

    def on_button_down(self, position: Pair) -> None: ...

    def on_drag(self, position: Pair, offset: Pair) -> None:
        """Both parts of `offset`, the movement since the last call, are fractions of the width."""

    def on_double_click(self, position: Pair) -> None: ...

    def on_wheel(self, notches: int, position: Pair) -> None:
        """`notches` is positive when the wheel turns away from the user."""


class HighGuiWindow:
    """A resizable window.

    Cocoa allows its use only on the main thread, and Win32 only on the thread that made it.
    """

    def __init__(self, title: str, mouse: MouseHandler) -> None:
        self._name = "preview"  # the title is set later, when the window has opened properly
        self._mouse = mouse
        self._back_end = cv2.currentUIFramework()
        self._wheel = _WheelDecoder(self._back_end)
        self._drag_pixel: tuple[int, int] | None = None  # set while the button is down
        self._position = (0.5, 0.5)  # where the pointer was last seen
        self._last_click = (-math.inf, (0, 0))  # its time and its pixel
        self._picture_size: Size | None = None
        self._was_visible = False
        # On a busy machine Qt can miss the event that its window was mapped, and never paints it.
        for attempts_left in reversed(range(OPEN_ATTEMPTS)):
            cv2.namedWindow(self._name, WINDOW_FLAGS)
            if not attempts_left or _wait_until_exposed():
                break
            self.close()
        _set_title(self._name, title, self._back_end)
        cv2.setMouseCallback(self._name, self._on_mouse)

    def show(self, picture: Array) -> None:
        """Show a picture. The first one sets the window's size, and after that the user does."""
        cv2.imshow(self._name, picture)
        is_first = self._picture_size is None
        self._picture_size = (picture.shape[1], picture.shape[0])
        if is_first:
            cv2.resizeWindow(self._name, *self._picture_size)

    @property
    def size(self) -> Size:
        """The size to draw at. Cocoa reports only the last picture's, and scales that smoothly."""
        try:
            width, height = cv2.getWindowImageRect(self._name)[2:]
        except cv2.error:  # the window has just been closed
            width = height = 0
        if min(width, height) < MIN_SIDE:
            return self._picture_size or (MIN_SIDE, MIN_SIDE)
        divisor = math.ceil(math.sqrt(width * height / MAX_PIXELS))
        return width // divisor, height // divisor

    def set_full_screen(self, is_full_screen: bool) -> None:
        mode = cv2.WINDOW_FULLSCREEN if is_full_screen else cv2.WINDOW_NORMAL
        cv2.setWindowProperty(self._name, cv2.WND_PROP_FULLSCREEN, mode)

    def poll_key(self) -> str | None:
        """Paint, handle events, and return any key as a lower-case character or a name.

        Call this often, because Qt keeps only one of the keys pressed since the last call.
        """
        code = cv2.waitKeyEx(1)
        names = COCOA_KEY_NAMES if self._back_end == COCOA else KEY_NAMES
        if code in names:
            return names[code]
        return chr(code).lower() if 0 < code < 128 else None

    @property
    def is_closed(self) -> bool:
        """Whether the user has closed the window."""
        if self._back_end == COCOA:
            return False  # it has no close button, and is invisible while it is in the Dock
        try:
            is_visible = cv2.getWindowProperty(self._name, cv2.WND_PROP_VISIBLE) >= 1
        except cv2.error:  # Qt raises this once the window is gone
            return True
        self._was_visible |= is_visible  # GTK always reports -1, which must not count as closed
        return self._was_visible and not is_visible

    def close(self) -> None:
        with suppress(cv2.error):
            cv2.destroyWindow(self._name)

    def _on_mouse(self, event: int, x: int, y: int, flags: int, _: object) -> None:
        """Translate one of OpenCV's mouse events into calls of the handler."""
        width, height = self._picture_size or (1, 1)
        is_wheel = event in (cv2.EVENT_MOUSEWHEEL, cv2.EVENT_MOUSEHWHEEL)
        if not (is_wheel and self._back_end == COCOA):  # there, x and y are the wheel's deltas
            self._position = (x + 0.5) / width, (y + 0.5) / height
        position = self._position
        self._mouse.on_input()
        if event == cv2.EVENT_MOUSEWHEEL:
            if notches := self._wheel.notches(y, flags):
                self._mouse.on_wheel(notches, position)
        elif event == cv2.EVENT_LBUTTONDBLCLK or self._is_cocoa_double_click(event, (x, y)):
            self._mouse.on_double_click(position)
        elif event == cv2.EVENT_LBUTTONDOWN:
            self._drag_pixel = x, y
            self._mouse.on_button_down(position)
        elif event == cv2.EVENT_LBUTTONUP or not flags & cv2.EVENT_FLAG_LBUTTON:
            self._drag_pixel = None  # Cocoa does not report a release outside the picture
        elif event == cv2.EVENT_MOUSEMOVE and self._drag_pixel:
            offset = (x - self._drag_pixel[0]) / width, (y - self._drag_pixel[1]) / width
            self._drag_pixel = x, y
            self._mouse.on_drag(position, offset)

    def _is_cocoa_double_click(self, event: int, pixel: tuple[int, int]) -> bool:
        """Detect a second click soon after the first and near it, on Cocoa only."""
        if event != cv2.EVENT_LBUTTONDOWN or self._back_end != COCOA:
            return False
        now = time.monotonic()
        last_time, last_pixel = self._last_click
        is_near = math.dist(pixel, last_pixel) <= DOUBLE_CLICK_PIXELS
        is_double = is_near and now - last_time < COCOA_DOUBLE_CLICK_SECONDS
        self._last_click = (-math.inf if is_double else now, pixel)
        return is_double


class _WheelDecoder:
    """Converts a back end's wheel events to whole notches, positive away from the user."""

    def __init__(self, back_end: str) -> None:
        self._back_end = back_end
        self._remainder = 0
        self._last_notch_time = -math.inf
        self._has_warned = False

    def notches(self, y: int, flags: int) -> int:
        """Decode an event. Cocoa sends the delta in `y`, and the others in the top of `flags`."""
        if self._back_end == COCOA:
            return self._rate_limited(y)
        delta = flags >> 16
        if self._back_end not in (QT, WIN32):
            return _sign(delta)
        if self._back_end == QT and not qt.schedule_zoom_reset():
            if not self._has_warned:
                log.warning(
                    "with this build of OpenCV the wheel only magnifies the picture;"
                    " zoom with + and -"
                )
            self._has_warned = True
            return 0
        notches = int((self._remainder + delta) / WHEEL_DELTA)
        self._remainder += delta - notches * WHEEL_DELTA
        return notches

    def _rate_limited(self, delta: int) -> int:
        now = time.monotonic()
        if not delta or now - self._last_notch_time < COCOA_NOTCH_SECONDS:
            return 0
        self._last_notch_time = now
        return _sign(delta)


def _sign(number: int) -> int:
    return (number > 0) - (number < 0)


def _wait_until_exposed() -> bool:
    """Handle events until Qt knows that its window is on screen. Return False on a timeout."""
    deadline = time.monotonic() + OPEN_TIMEOUT_SECONDS
    while not qt.has_exposed_window():
        if time.monotonic() > deadline:
            return False
        cv2.waitKeyEx(OPEN_POLL_MS)
    return True


def _set_title(name: str, title: str, back_end: str) -> None:
    """Set a title that may not be ASCII. Win32 and Cocoa misread OpenCV's UTF-8 as a code page."""
    title = title.encode(errors="replace").decode()  # a file's name may not be valid Unicode
    if sys.platform == "win32":
        marker = f"{name} {os.getpid()}"  # a unique title, by which the window can be found
        cv2.setWindowTitle(name, marker)
        user32 = ctypes.WinDLL("user32")
        user32.FindWindowW.restype = ctypes.c_void_p
        if handle := user32.FindWindowW(None, marker):
            # SetWindowTextW would pass through OpenCV's window procedure, which is not Unicode.
            user32.DefWindowProcW(ctypes.c_void_p(handle), WM_SETTEXT, None, title)
            return
    if back_end in (WIN32, COCOA):  # fall back to ASCII, without accents
        letters = (c for c in unicodedata.normalize("NFKD", title) if not unicodedata.combining(c))
        title = "".join(letters).encode("ascii", "replace").decode()
    cv2.setWindowTitle(name, title)
