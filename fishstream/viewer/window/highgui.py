"""An OpenCV window, with the differences between platforms ironed out."""

import ctypes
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
from fishstream.viewer.window.events import COCOA, WIN32, Wheel, key_name

COCOA_DOUBLE_CLICK_SECONDS = 0.4  # it sends no double clicks of its own
DOUBLE_CLICK_PIXELS = 5
# A larger window is drawn at a half or a third of its size, which keeps the text legible there.
MOST_PIXELS = 2560 * 1600
SMALLEST_SIDE = 16  # as that of a minimised window, a smaller size is ignored
WM_SETTEXT = 12
# With a free ratio the picture covers the window, so the bars are ours and not Qt's white ones.
STYLE = cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL | cv2.WINDOW_FREERATIO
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


class Pointer(Protocol):
    """Places are fractions of the picture's width and height."""

    def press_at(self, place: Pair) -> None: ...

    def drag_to(self, place: Pair, moved: Pair) -> None:
        """`moved` is in fractions of the width, in both directions."""

    def double_click(self, place: Pair) -> None: ...

    def wheel(self, notches: int, place: Pair) -> None:
        """Positive is away from the user."""

    def hover(self) -> None:
        """Called for whatever the mouse does."""


class Window:
    """Cocoa allows it only on the main thread, and Win32 only on the one that made it."""

    def __init__(self, title: str, pointer: Pointer) -> None:
        self._name = "preview"  # the title is set once the window is there to stay
        self._pointer = pointer
        self._back_end = cv2.currentUIFramework()
        self._wheel = Wheel(self._back_end)
        self._held_at: tuple[int, int] | None = None
        self._place = (0.5, 0.5)  # where the pointer was last seen
        self._last_click = (-math.inf, (0, 0))
        self._shown: Size | None = None  # the picture's size
        self._was_visible = False
        # On a busy machine Qt can miss the news that its window was mapped, and never paints it.
        for attempts_left in reversed(range(OPENING_ATTEMPTS)):
            cv2.namedWindow(self._name, STYLE)
            if not attempts_left or _starts_painting():
                break
            self.close()
        _set_title(self._name, title, self._back_end)
        cv2.setMouseCallback(self._name, self._on_mouse)

    def show(self, picture: Array) -> None:
        """The first picture gives the window its size, which from then on is the user's."""
        cv2.imshow(self._name, picture)
        is_first, self._shown = self._shown is None, (picture.shape[1], picture.shape[0])
        if is_first:
            cv2.resizeWindow(self._name, *self._shown)

    @property
    def size(self) -> Size:
        """To draw at. Cocoa tells only the size of the last picture, which it scales smoothly."""
        try:
            width, height = cv2.getWindowImageRect(self._name)[2:]
        except cv2.error:  # it has just been closed
            width = height = 0
        if min(width, height) < SMALLEST_SIDE:
            return self._shown or (SMALLEST_SIDE, SMALLEST_SIDE)
        divisor = math.ceil(math.sqrt(width * height / MOST_PIXELS))
        return width // divisor, height // divisor

    def fill_screen(self, is_full: bool) -> None:
        mode = cv2.WINDOW_FULLSCREEN if is_full else cv2.WINDOW_NORMAL
        cv2.setWindowProperty(self._name, cv2.WND_PROP_FULLSCREEN, mode)

    def poll(self) -> str | None:
        """Paint and handle events. Returns the key pressed: a lower-case character, or a name.

        Of the keys pressed since the last call, Qt keeps only one, so call this often.
        """
        return key_name(cv2.waitKeyEx(1), self._back_end)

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
        width, height = self._shown or (1, 1)
        is_wheel = event in (cv2.EVENT_MOUSEWHEEL, cv2.EVENT_MOUSEHWHEEL)
        if not (is_wheel and self._back_end == COCOA):  # whose x and y are then amounts
            self._place = (x + 0.5) / width, (y + 0.5) / height
        place = self._place
        self._pointer.hover()
        if event == cv2.EVENT_MOUSEWHEEL:
            if notches := self._wheel.notches(y, flags):
                self._pointer.wheel(notches, place)
        elif event == cv2.EVENT_LBUTTONDBLCLK or self._is_second_click(event, (x, y)):
            self._pointer.double_click(place)
        elif event == cv2.EVENT_LBUTTONDOWN:
            self._held_at = x, y
            self._pointer.press_at(place)
        elif event == cv2.EVENT_LBUTTONUP or not flags & cv2.EVENT_FLAG_LBUTTON:
            self._held_at = None  # Cocoa does not tell of a release outside the picture
        elif event == cv2.EVENT_MOUSEMOVE and self._held_at:
            moved = (x - self._held_at[0]) / width, (y - self._held_at[1]) / width
            self._held_at = x, y
            self._pointer.drag_to(place, moved)

    def _is_second_click(self, event: int, pixel: tuple[int, int]) -> bool:
        if event != cv2.EVENT_LBUTTONDOWN or self._back_end != COCOA:
            return False
        now, (then, where) = time.monotonic(), self._last_click
        is_near = math.dist(pixel, where) <= DOUBLE_CLICK_PIXELS
        is_second = is_near and now - then < COCOA_DOUBLE_CLICK_SECONDS
        self._last_click = -math.inf if is_second else now, pixel
        return is_second
