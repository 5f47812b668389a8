"""An OpenCV window, with the differences between platforms ironed out."""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

import cv2

from fishstream.geometry.space import Array
from fishstream.live.qt_zoom import undo_zoom_soon

# Linux, Windows and macOS, as `waitKeyEx` reports them.
ARROW_CODES = {
    "left": (65361, 2424832, 63234),
    "up": (65362, 2490368, 63232),
    "right": (65363, 2555904, 63235),
    "down": (65364, 2621440, 63233),
}
KEY_NAMES = {code: name for name, codes in ARROW_CODES.items() for code in codes}
KEY_NAMES |= {10: "enter", 13: "enter", 65421: "enter", 27: "escape", 32: "space"}
KEY_NAMES |= {65451: "+", 65453: "-", 65456: "0"}  # the keypad on Linux
PROBE_SECONDS = 60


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


class Window:
    def __init__(
        self, title: str, on_drag: Callable[[float, float], None], on_wheel: Callable[[int], None]
    ) -> None:
        """`on_drag` gets fractions of the picture's width, and `on_wheel` 1 for each notch up."""
        self._name = "fishstream"
        self._on_drag = on_drag
        self._on_wheel = on_wheel
        self._pointer: tuple[int, int] | None = None
        self._shape = (0, 0)
        self._was_visible = False
        cv2.namedWindow(self._name, cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL)
        cv2.setWindowTitle(self._name, title)
        cv2.setMouseCallback(self._name, self._on_mouse)

    def show(self, picture: Array) -> None:
        cv2.imshow(self._name, picture)
        if picture.shape[:2] != self._shape:
            self._shape = picture.shape[:2]
            cv2.resizeWindow(self._name, self._shape[1], self._shape[0])

    def pressed_keys(self) -> list[str]:
        """All keys pressed since the last call: a lower-case character, or a name."""
        keys = []
        while (code := cv2.waitKeyEx(1)) != -1:
            keys.append(KEY_NAMES.get(code) or (chr(code).lower() if 0 < code < 128 else ""))
        return keys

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
        if event == cv2.EVENT_MOUSEWHEEL:
            self._on_wheel(1 if flags > 0 else -1)
            undo_zoom_soon()
        elif event == cv2.EVENT_LBUTTONDOWN:
            self._pointer = x, y
        elif event == cv2.EVENT_LBUTTONUP:
            self._pointer = None
        elif event == cv2.EVENT_MOUSEMOVE and self._pointer:
            width = self._shape[1]
            self._on_drag((x - self._pointer[0]) / width, (y - self._pointer[1]) / width)
            self._pointer = x, y
