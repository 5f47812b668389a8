"""A real fishstream window on an X display, driven by real key presses."""

import os
import subprocess
from contextlib import contextmanager

import cv2
import numpy as np
from support import FISHSTREAM, ROOT, need, wait_for


class Screen:
    def __init__(self, process, environment):
        self.process = process
        self._environment = environment
        self.window = wait_for(self._find_window)
        self.xdotool("mousemove", "--window", self.window, 200, 150)
        wait_for(lambda: self.picture(320, 240).std() > 10)

    def _find_window(self):
        assert self.process.poll() is None, self.process.stderr.read()
        return self.xdotool("search", "--onlyvisible", "--name", "fishstream").strip()

    def xdotool(self, *arguments):
        command = [need("xdotool"), *map(str, arguments)]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True).stdout

    def press(self, *keys):
        self.xdotool("key", "--delay", 60, *keys)

    def picture(self, width, height):
        """The top-left corner of the screen, where the window is."""
        assert self.process.poll() is None, self.process.stderr.read()
        grab = ["-f", "x11grab", "-draw_mouse", "0", "-video_size", f"{width}x{height}"]
        out = ["-frames:v", "1", "-c:v", "bmp", "-f", "image2pipe", "-"]
        command = [need("ffmpeg"), "-v", "error", *grab, "-i", self._environment["DISPLAY"], *out]
        return cv2.imdecode(np.frombuffer(subprocess.check_output(command), np.uint8), 1)

    def quit(self, key="q"):
        """Returns what was printed."""
        self.press(key)
        out, err = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, err
        return out


@contextmanager
def window(display, folder, *arguments):
    need("xdotool")
    environment = {**os.environ, "DISPLAY": display, "PYTHONPATH": str(ROOT)}
    command = [*FISHSTREAM, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
        try:
            yield Screen(process, environment)
        finally:
            process.kill()
