"""An OpenCV window, with the differences between platforms ironed out."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from typing import Protocol

import cv2

from fishstream.geometry.space import Array, Pair
from fishstream.live import qt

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


class Pointer(Protocol):
    """Places are fractions of the picture's width and height."""

    def press_at(self, place: Pair) -> None: ...

    def drag_to(self, place: Pair, moved: Pair) -> None:
        """`moved` is in fractions of the width, in both directions."""

    def wheel(self, notches: int) -> None:
        """Positive is away from the user."""


class Window:
    def __init__(self, title: str, pointer: Pointer) -> None:
        self._name = "preview"  # the title is set once the window is there to stay
        self._pointer = pointer
        self._held_at: tuple[int, int] | None = None
        self._shape = (1, 1)
        self._was_visible = False
        # On a busy machine Qt can miss the news that its window was mapped, and never paints it.
        for attempts_left in reversed(range(OPENING_ATTEMPTS)):
            cv2.namedWindow(self._name, cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL)
            if not attempts_left or _starts_painting():
                break
            self.close()
        cv2.setWindowTitle(self._name, title)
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
        return KEY_NAMES.get(code) or (chr(code).lower() if 0 < code < 128 else None)

    @property
    def is_closed(self) -> bool:
        """GTK always reports -1, and Qt raises once the window is gone."""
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
            self._pointer.wheel(1 if flags > 0 else -1)
            qt.undo_zoom_soon()
        elif event in (cv2.EVENT_LBUTTONDOWN, cv2.EVENT_LBUTTONDBLCLK):
            self._held_at = x, y
            self._pointer.press_at(place)
        elif event == cv2.EVENT_LBUTTONUP:
            self._held_at = None
        elif event == cv2.EVENT_MOUSEMOVE and self._held_at:
            moved = (x - self._held_at[0]) / width, (y - self._held_at[1]) / width
            self._held_at = x, y
            self._pointer.drag_to(place, moved)
