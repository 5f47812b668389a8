"""A real fishstream window on an X display, driven by real key presses."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
from PIL import ImageGrab

from support import FISHSTREAM, ROOT, need, wait_for
from support.programs import give_up, problem_with

OPENBOX = """<openbox_config xmlns="http://openbox.org/3.4/rc">
<theme><keepBorder>no</keepBorder></theme><applications><application class="*">
<decor>no</decor><position force="yes"><x>0</x><y>0</y></position>
</application></applications></openbox_config>"""
OPEN_A_WINDOW = """
import cv2, PIL.ImageGrab
cv2.namedWindow("trial")
PIL.ImageGrab.grab((0, 0, 1, 1))
"""


class Screen:
    def __init__(self, process, environment):
        self.process = process
        self._environment = environment
        self.window = wait_for(self._find_window)
        self.xdotool("mousemove", "--window", self.window, 200, 150)
        wait_for(lambda: self.picture(320, 240).std() > 5)

    def _find_window(self):
        assert self.process.poll() is None, self.process.stderr.read()
        return self.xdotool("search", "--onlyvisible", "--name", "fishstream").strip()

    def xdotool(self, *arguments):
        command = [need("xdotool"), *map(str, arguments)]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True).stdout

    def press(self, *keys):
        """Each must change the screen. Qt would drop a key that came before the last was read."""
        for key in keys:
            self.do("key", key)

    def do(self, *arguments):
        """Runs xdotool and waits for the screen to change."""
        before = self.picture(1400, 900)
        self.xdotool(*arguments)
        wait_for(lambda: (self.picture(1400, 900) != before).any())

    def click(self, x, y):
        self.do("mousemove", "--window", self.window, x, y, "click", 1)

    def double_click(self, x, y):
        self.do("mousemove", "--window", self.window, x, y, "click", "--repeat", 2, "--delay", 1, 1)

    def has_size(self, size):
        return f"Geometry: {size}\n" in self.xdotool("getwindowgeometry", self.window)

    def picture(self, width, height):
        """The top-left corner of the screen, where the window is, in BGR."""
        assert self.process.poll() is None, self.process.stderr.read()
        grabbed = ImageGrab.grab((0, 0, width, height), xdisplay=self._environment["DISPLAY"])
        return np.asarray(grabbed)[..., ::-1]

    def quit(self, key="q"):
        """Returns what was printed."""
        self.xdotool("key", key)
        out, err = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, err
        return out


@contextmanager
def x_server():
    """Gives the name of a display on which OpenCV has opened a window."""
    if not shutil.which("Xvfb"):
        give_up("Xvfb", "it is not installed")
    reading, writing = os.pipe()
    command = ["Xvfb", "-displayfd", str(writing), "-screen", "0", "1400x900x24", "-noreset"]
    with subprocess.Popen(command, pass_fds=[writing], stderr=subprocess.DEVNULL) as server:
        try:
            os.close(writing)
            with os.fdopen(reading) as pipe:
                number = pipe.readline().strip()
            if not number:
                give_up("Xvfb", "it does not start")
            environment = {**os.environ, "DISPLAY": f":{number}"}
            if problem := problem_with(sys.executable, "-c", OPEN_A_WINDOW, env=environment):
                give_up("Xvfb", f"OpenCV opens no window on it: {problem}")
            yield f":{number}"
        finally:
            server.terminate()


@contextmanager
def window_manager(display, folder):
    """Full screen needs one. It puts windows in the top-left corner, with no frame."""
    config = folder / "openbox.xml"
    config.write_text(OPENBOX)
    environment = {**os.environ, "DISPLAY": display, "HOME": str(folder)}
    ready = folder / "openbox-is-ready"
    command = [need("Openbox"), "--config-file", config, "--startup", f"touch '{ready}'"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: ready.exists() or process.poll() is not None)
            if not ready.exists():
                give_up("Openbox", "it does not start")
            yield
        finally:
            process.terminate()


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
