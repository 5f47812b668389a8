"""A real `fishstream serve` on loopback, and plain HTTP clients for it."""

import asyncio
import json
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from http.client import HTTPConnection
from itertools import count
from urllib.parse import urlsplit

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.media.read.source import SingleFrameSource, Source, SourceInfo
from fishstream.profiles.resolve import resolve_settings
from fishstream.profiles.schema import Profile
from fishstream.viewer.session import Session
from fishstream.viewer.web.access import AccessTokens
from fishstream.viewer.web.server import run_server
from support import FISHSTREAM, OWN_GROUP, lettered_globe

ODD_NAME = "tür/{1} <b>?"
GRID = Profile(
    {"layout": "equirect", "size": (640, 180)},
    views=({"name": "door"}, {"name": ODD_NAME, "yaw": 90}),
)


class Client:
    def __init__(self, url):
        self.url = url
        self.port = urlsplit(url).port

    @contextmanager
    def open(self, path, body=None, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET" if body is None else "POST", path, body, headers)
            with connection.getresponse() as response:
                yield response

    def status(self, path, body=None, **headers):
        with self.open(path, body, **headers) as response:
            return response.status

    def get(self, path, body=None, **headers):
        with self.open(path, body, **headers) as response:
            assert response.status == 200, response.read()
            return response.read()

    def state(self):
        return json.loads(self.get("/state.json"))

    def control(self, **commands):
        body = json.dumps(commands)
        return json.loads(self.get("/control", body, Content_Type="application/json"))

    def picture(self, path="/snapshot.jpg"):
        return decoded(self.get(path))


def decoded(content):
    return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR)


def next_part(response):
    """The next JPEG of a stream."""
    length = None
    while (line := response.readline().strip()) or length is None:
        assert not response.isclosed()
        if line.lower().startswith(b"content-length:"):
            length = int(line.split(b":")[1])
    return response.read(length)


@contextmanager
def server(*arguments):
    command = [*FISHSTREAM, "serve", "--port", "0", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, **pipes, **OWN_GROUP) as process:
        try:
            url = process.stdout.readline().strip()
            assert url, process.stderr.read()
            client = Client(url)
            client.process = process
            yield client
        finally:
            process.kill()


class HandCamera(Source):
    """A live source that shows whatever picture the test gives it, 50 times a second."""

    def __init__(self, picture):
        self.picture = picture
        self._closed = threading.Event()
        frame = Frame.of(picture)
        self.info = SourceInfo("the test camera", "live", frame.size, frame.format)

    def frames(self, start=0, end=None):
        for number in count():
            if self._closed.wait(0.02):
                return
            if not self.is_lost:
                yield Frame.of(self.picture, Fraction(number, 50))

    def close(self):
        self._closed.set()


@contextmanager
def serving(source=None, token=None, profile=GRID, watch_token=None, is_looking_around=False):
    """The server on a thread of this process."""
    source = source or SingleFrameSource(Frame.of(lettered_globe()))
    tokens = AccessTokens(token, watch_token)
    loop, ready = asyncio.new_event_loop(), threading.Event()
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        closing(Session(source, resolve_settings(profile, source.info.size))) as session,
        closing(loop),
    ):
        task = loop.create_task(run_server(session, listener, tokens, is_looking_around, ready.set))

        def run():
            with suppress(asyncio.CancelledError):
                loop.run_until_complete(task)

        thread = threading.Thread(target=run)
        thread.start()
        try:
            assert ready.wait(30)
            client = Client(f"http://127.0.0.1:{listener.getsockname()[1]}/")
            client.session = session
            yield client
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join()
