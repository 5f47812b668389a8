"""A real `fishstream serve` on loopback, and plain HTTP clients for it."""

import json
import subprocess
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import cv2
import numpy as np
from support import FISHSTREAM

from fishstream.media.source import Source, SourceInfo
from fishstream.render.frame import Frame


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
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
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
        while not self._closed.wait(0.02):
            if not self.is_lost:
                yield Frame.of(self.picture)

    def close(self):
        self._closed.set()
