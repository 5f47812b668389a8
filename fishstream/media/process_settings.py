"""Settings of other libraries that act on the whole process.

A library must leave its caller's process alone. So every function here does nothing, unless the
program has set the environment variable FISHSTREAM_OWNS_PROCESS. The command line sets it in
`cli/app.py`, and its worker processes inherit it. No result depends on these settings.
"""

import math
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

import cv2

OWNS_PROCESS_VARIABLE = "FISHSTREAM_OWNS_PROCESS"
STDERR = 2
# How libjpeg, libpng, libtiff and OpenEXR begin the lines that they print.
DECODER_MESSAGE = re.compile(
    rb"libpng |Corrupt JPEG|Premature end|Invalid SOS|Unknown Adobe|Warning: |.*EXR_ERR"
    rb"|TIFF\w+: |\w+Decode: |tempfile\.tif"
)

_stderr_lock = threading.Lock()


def silence_opencv() -> None:
    """Turn OpenCV's log off, because each failure that it logs has a message of ours."""
    if _owns_process():
        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)


def set_v4l2_timeout(seconds: float) -> None:
    """Limit how long OpenCV waits for a frame from a V4L2 camera. Its default is 10 seconds."""
    if _owns_process():
        os.environ["OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT"] = str(math.ceil(seconds))


@contextmanager
def hide_decoder_messages() -> Iterator[None]:
    """Hide what the picture libraries say about a damaged file, since we report it ourselves."""
    if not _owns_process():
        yield
        return
    silence_opencv()
    with _stderr_lock, _filtered_stderr(), warnings.catch_warnings(action="ignore"):
        yield


@contextmanager
def hide_printed_output() -> Iterator[None]:
    """Hide what is printed to `sys.stdout`, where OpenEXR reports a damaged file."""
    if not _owns_process():
        yield
        return
    with redirect_stdout(None):
        yield


def _owns_process() -> bool:
    return os.environ.get(OWNS_PROCESS_VARIABLE) == "1"


@contextmanager
def _filtered_stderr() -> Iterator[None]:
    """Drop the decoders' lines from stderr, as the C libraries have no switch for them.

    Whatever other threads print in the meantime is passed on at the end.
    """
    with tempfile.TemporaryFile() as captured:
        original = os.dup(STDERR)
        try:
            os.dup2(captured.fileno(), STDERR)
            yield
        finally:
            os.dup2(original, STDERR)
            os.close(original)
            captured.seek(0)
            for line in captured:
                if not DECODER_MESSAGE.match(line):
                    os.write(STDERR, line)
