"""Real servers and processes on loopback, for the tests of live sources and outputs."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import cv2
import numpy as np
import psutil
import pytest

from support import FISHSTREAM, IS_LINUX, OWN_GROUP, ROOT
from support.programs import need_python

PASSWORD = "s3cr@t/w#rd"  # typed into URLs as it is
SMALL = ("--no-fit", "--from", "fisheye", "--size", "128x96")
STEP = 4  # grey levels from one numbered frame to the next


@contextmanager
def running(*command, **options):
    """A process that is gone when the block ends."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    options = {"stdin": subprocess.DEVNULL, "env": environment, **OWN_GROUP, **options}
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def converting(*arguments, **options):
    return running(*FISHSTREAM, "convert", *arguments, stderr=subprocess.PIPE, **options)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_bound(port, protocol):
    """Without connecting, since ffmpeg listens for one client only."""
    if sys.platform == "darwin":  # where psutil would have to be root
        return b"127.0.0.1.%d " % port in subprocess.check_output(["netstat", "-anp", protocol])
    return any(each.laddr == ("127.0.0.1", port) for each in psutil.net_connections(protocol))


@contextmanager
def rtsp_camera(size="320x240", port=0):
    """Gives the port."""
    if not IS_LINUX:
        pytest.skip("the RTSP server is that of GStreamer on Linux")
    script = Path(__file__).with_name("rtsp_server.py")
    python = need_python("GStreamer", script)
    with running(python, script, port, size, "admin", PASSWORD, stdout=subprocess.PIPE) as server:
        yield int(server.stdout.readline())


def rtsp_url(port, password=PASSWORD):
    return f"rtsp://admin:{password}@127.0.0.1:{port}/camera"


class MjpegCamera(ThreadingHTTPServer):
    """An HTTP camera whose frames are flat greys that count up. It also serves `files`."""

    def __init__(self, rate=30):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.rate = rate
        self.size = (160, 120)
        self.is_stalled = False
        self.is_closed = False
        self.sent = []  # when each frame left, on `time.monotonic`
        self.files = {}
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://admin:{PASSWORD}@{self.address}/video"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.is_closed = True
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        with suppress(ConnectionError):
            if self.path.startswith("/video"):
                self.stream(self.server)
            elif content := self.server.files.get(self.path):
                self.send_response(200)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content)
            else:
                self.send_error(404)

    def stream(self, camera):
        self.send_response(200)
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        self.end_headers()
        while True:
            time.sleep(1 / camera.rate)
            if camera.is_closed:
                return
            if not camera.is_stalled:
                level = len(camera.sent) * STEP % 256
                picture = np.full((*camera.size[::-1], 3), level, np.uint8)
                jpeg = cv2.imencode(".jpg", picture)[1].tobytes()
                head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {len(jpeg)}\r\n\r\n"
                camera.sent.append(time.monotonic())
                self.wfile.write(head.encode() + jpeg + b"\r\n")

    def log_message(self, *arguments):
        pass


@contextmanager
def watching(source):
    """A list that a thread fills with the source's frames, until the block ends."""
    frames = []

    def watch():
        for frame in source.frames():
            frames.append(frame)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield frames
    finally:
        source.close()
        watcher.join(30)
    assert not watcher.is_alive(), "closing a source must end its frames"
