"""Independent tools and reference pictures for the tests."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest

from support.probing import FFMPEG
from support.probing import frame_times as frame_times
from support.probing import probe as probe
from support.probing import side_data as side_data
from support.programs import need as need

ROOT = Path(__file__).parents[2]
FISHSTREAM = [sys.executable, "-m", "fishstream"]
RAMP_SCALE = 32
IS_LINUX = sys.platform == "linux"
IS_WINDOWS = sys.platform == "win32"
# Options for a process that `send` can signal. On Windows that takes a console of its own.
OWN_GROUP = (
    {"creationflags": subprocess.CREATE_NO_WINDOW} if IS_WINDOWS else {"start_new_session": True}
)
CTRL_C_ON_WINDOWS = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
assert kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""
if IS_WINDOWS:  # a CI runner may be set to ignore Ctrl-C, which its children inherit
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)


def posix_only(feature):
    return pytest.mark.skipif(IS_WINDOWS, reason=f"Windows has no {feature}")


def linux_only(feature):
    return pytest.mark.skipif(not IS_LINUX, reason=f"only Linux has {feature}")


def send(process, number):
    """Signals a process of its `OWN_GROUP` with all its workers, as a terminal does."""
    if IS_WINDOWS:
        assert number == signal.SIGINT
        subprocess.run([sys.executable, "-c", CTRL_C_ON_WINDOWS, str(process.pid)], check=True)
    else:
        os.killpg(process.pid, number)


def allow_holes(file):
    """Windows fills a gap in a file with zeros, unless it is asked not to."""
    if IS_WINDOWS:
        import msvcrt

        handle, set_sparse = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno())), 0x900C4
        returned = ctypes.byref(ctypes.c_ulong())
        ctypes.windll.kernel32.DeviceIoControl(handle, set_sparse, None, 0, None, 0, returned, None)


def ffmpeg(*arguments):
    """Runs a current ffmpeg and returns its standard output."""
    command = [FFMPEG, "-v", "error", "-y", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def make_clip(path, *arguments, size="256x128", seconds=1, sound=True):
    """A moving test pattern at 30 fps, with a tone. `arguments` are ffmpeg's output options."""
    tone = ["-f", "lavfi", "-i", f"sine=duration={seconds}:sample_rate=48000"] if sound else []
    pattern = f"testsrc2=size={size}:rate=30:duration={seconds}"
    ffmpeg("-f", "lavfi", "-i", pattern, *tone, *arguments, f"file:{path}")
    return path


def first_frame(path, filters="null"):
    """As ffmpeg shows it, in BGR."""
    options = ["-vf", filters, "-frames:v", 1, "-pix_fmt", "rgb24", "-c:v", "png"]
    content = ffmpeg("-i", f"file:{path}", *options, "-f", "image2pipe", "-")
    return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR)


def read(path):
    # On Windows, OpenCV opens only names that the local code page can spell.
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)


def write(path, picture):
    is_encoded, content = cv2.imencode(Path(path).suffix, picture)
    assert is_encoded
    content.tofile(path)
    return path


def psnr(first, second, blur=0, mask=None):
    assert first.shape == second.shape
    difference = first.astype(np.float32) - second.astype(np.float32)
    if blur:
        difference = cv2.GaussianBlur(difference, (0, 0), blur)
    error = np.mean(np.square(difference if mask is None else difference[mask]))
    return 10 * np.log10(255**2 / max(error, 1e-10))


def ramp(width, height):
    """A 16-bit picture whose pixels hold their own position, so a warp of it shows its map."""
    x, y = np.meshgrid(np.arange(width), np.arange(height))
    return np.dstack([x * RAMP_SCALE, y * RAMP_SCALE, np.full_like(x, 65535)]).astype(np.uint16)


def positions_in(warped_ramp):
    """The source x and y of each pixel, and whether it was fully seen."""
    x, y, coverage = np.moveaxis(warped_ramp, 2, 0)
    return x / RAMP_SCALE, y / RAMP_SCALE, coverage > 65530


@cache
def lettered_globe(width=1024):
    """An equirectangular picture in which every direction has its own colour and letter."""
    cell = width // 16
    random = np.random.default_rng(7)
    colours = random.integers(40, 216, (8, 16, 3), dtype=np.uint8)
    picture = cv2.resize(colours, (width, width // 2), interpolation=cv2.INTER_NEAREST)
    for row, column in np.ndindex(8, 16):
        letter = "FGJLPQR"[(3 * row + column) % 7]
        place = column * cell + cell // 4, row * cell + 3 * cell // 4
        cv2.putText(
            picture, letter, place, (255, 255, 255), cv2.FontFace("sans"), cell * 2 // 3, 600
        )
    return cv2.GaussianBlur(picture, (0, 0), 1)


def wait_for(condition, seconds=45):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value
