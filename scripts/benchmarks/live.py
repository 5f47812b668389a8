"""Lag in the window, the cost of a grid, and many viewers, all at 1920x1080 and 30 fps."""

import ctypes
import multiprocessing
import os
import subprocess
import threading
import time
from bisect import bisect_left
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from pathlib import Path
from shutil import which
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

import numpy as np

from benchmarks.common import (
    FISHSTREAM,
    LENS_FOV,
    RATE,
    Row,
    clip,
    interleaved,
    ratio_row,
    seconds_of,
)
from fishstream.cli.app import tune_process
from fishstream.config import ConvertConfig
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.read.source import Frames, Source
from fishstream.settings import Settings
from fishstream.viewer.rendering import PreviewRenderer
from fishstream.viewer.session import RenderState
from fishstream.viewer.window import preview

SIZE = (1920, 1080)
OPTIONS = {"from": "fisheye", "lens-fov": LENS_FOV, "mount": "ceiling", "size": "1920x1080"}
FLAGS = [f"--{name}={value}" for name, value in OPTIONS.items()] + ["--no-fit"]
FRAME_MS = 1000 / RATE
KEY_MS = FRAME_MS / 2
WARM_SECONDS = 3
SLOW_SCREEN_SECONDS = 0.1
VIEWERS = 20
RIGHT_ARROW = 0xFF53

fetch = build_opener(ProxyHandler({})).open


def measure(folder: Path, runs: int) -> list[Row]:
    path = clip(folder, 2, SIZE, "fisheye")
    seconds = 2 + 2 * runs
    return [*window_rows(path, seconds), _grid_row(path, runs), _viewers_row(path, seconds)]


def _settings(source: Source, to: str, sampler: str = "auto") -> Settings:
    options = {"layout": "fisheye", "lens_fov": LENS_FOV, "mount": "ceiling", "fit": False}
    settings = make_plan(
        source, ConvertConfig.from_options({**options, "size": SIZE, "to": to})
    ).settings
    return replace(settings, sampler=sampler)


class Camera(Source):
    """Decoded frames at 30 a second. Each is stamped with when it was due, however late it is."""

    def __init__(self, path: Path) -> None:
        with open_source(path) as source, closing(source.frames()) as frames:
            self._frames = list(islice(frames, RATE))
            self.info = replace(source.info, kind="live")
        self._closed = threading.Event()

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        number = 0
        while True:
            number = max(number + 1, int(time.monotonic() * RATE))
            if self._closed.wait(number / RATE - time.monotonic()):
                return
            yield replace(self._frames[number % RATE], time=Fraction(number, RATE))

    def close(self) -> None:
        self._closed.set()


class Painted(NamedTuple):
    """A picture that Qt has handed to the X server."""

    at: float
    captured: float
    yaw: float
    drawing: float  # seconds for the maps, the warp, the conversion to BGR and the overlay


class Keyboard:
    """Real key events, sent from this process so that their time is known."""

    def __init__(self) -> None:
        self._x, self._test = ctypes.CDLL("libX11.so.6"), ctypes.CDLL("libXtst.so.6")
        self._x.XOpenDisplay.restype = ctypes.c_void_p
        self._display = ctypes.c_void_p(self._x.XOpenDisplay(None))
        self._code = self._x.XKeysymToKeycode(self._display, ctypes.c_ulong(RIGHT_ARROW)) & 0xFF

    def press(self) -> float:
        began = time.monotonic()
        for is_down in (True, False):
            self._test.XTestFakeKeyEvent(self._display, self._code, is_down, ctypes.c_ulong(0))
        self._x.XFlush(self._display)
        return began


def _watch_window(path: Path, seconds: float) -> dict[str, list[float]]:
    """Milliseconds of lag in each case. Runs in a process of its own, whose display is Xvfb."""
    tune_process()
    painted: list[Painted] = []
    drawn: dict[int, tuple[RenderState, float]] = {}
    is_slow = threading.Event()
    lags: dict[str, list[float]] = {}

    class Painter(preview.WindowRenderThread):
        def _draw(self, display: preview.WindowContent) -> np.ndarray:
            began = time.monotonic()
            picture = super()._draw(display)
            drawn[id(picture)] = display.state, time.monotonic() - began
            return picture

    class Window(preview.HighGuiWindow):
        unpainted: tuple[RenderState, float] | None = None

        def show(self, picture: np.ndarray) -> None:
            self.unpainted = drawn.pop(id(picture))
            if is_slow.is_set():
                time.sleep(SLOW_SCREEN_SECONDS)
            super().show(picture)

        def poll_key(self) -> str | None:
            key = super().poll_key()
            if self.unpainted:
                scene, drawing = self.unpainted
                captured, yaw = float(scene.frame.time), scene.settings.view.yaw
                painted.append(Painted(time.monotonic(), captured, yaw, drawing))
                self.unpainted = None
            return key

    def frame_lags(began: float) -> list[float]:
        """A frame that was never shown counts as waiting for the next that was."""
        shown = list(painted)
        captures = [each.captured for each in shown]
        dues = (n / RATE for n in range(int(began * RATE) + 1, round(captures[-1] * RATE)))
        return [1000 * (shown[bisect_left(captures, due)].at - due) for due in dues]

    def key_lag(keyboard: Keyboard) -> tuple[float, float]:
        """In all, and the part of it that is drawing."""
        count, yaw = len(painted), painted[-1].yaw
        began = keyboard.press()
        while time.monotonic() < began + WARM_SECONDS:
            time.sleep(0.05)
            if turned := [each for each in painted[count:] if each.yaw != yaw]:
                return 1000 * (turned[0].at - began), 1000 * turned[0].drawing
        raise TimeoutError("a key did not reach the window")

    def drive() -> None:
        while not painted:
            time.sleep(0.1)
        keyboard = Keyboard()
        time.sleep(WARM_SECONDS)
        began = time.monotonic()
        time.sleep(seconds)
        lags["steady"] = frame_lags(began)

        began = time.monotonic()
        while time.monotonic() < began + seconds:
            keyboard.press()
            time.sleep(1 / (RATE + 1))  # drifts through every phase of the frames
        lags["held"] = frame_lags(began)

        is_slow.set()
        time.sleep(1)
        count = len(painted)
        time.sleep(seconds)
        lags["slow"] = [1000 * (each.at - each.captured) for each in painted[count:]]
        is_slow.clear()

        watched.press("space")
        time.sleep(1)
        presses = [key_lag(keyboard) for _ in range(int(10 * seconds))]
        lags["key"], lags["drawing"] = map(list, zip(*presses, strict=True))

    preview.HighGuiWindow, preview.WindowRenderThread = Window, Painter
    camera = Camera(path)
    _warm_up(camera)
    watched = preview.Preview(camera, _settings(camera, "perspective"), None)
    with ThreadPoolExecutor(1) as driver:
        driving = driver.submit(drive)
        driving.add_done_callback(lambda _: watched.quit())
        watched.run()
        driving.result()
    return lags


def _warm_up(source: Source) -> None:
    """Compiles what the first run ever must compile."""
    settings = _settings(source, "perspective")
    PreviewRenderer().render_views(RenderState(source.samples(1)[0], settings), SIZE)


@contextmanager
def virtual_screen(*options: str) -> Iterator[None]:
    """Processes that start inside have a display."""
    reading, writing = os.pipe()
    command = ["Xvfb", "-displayfd", str(writing), "-screen", "0", "1920x1080x24", "-noreset"]
    command += options
    before = dict(os.environ)
    with subprocess.Popen(command, pass_fds=[writing], stderr=subprocess.DEVNULL) as server:
        os.close(writing)
        try:
            with os.fdopen(reading) as pipe:
                os.environ["DISPLAY"] = f":{pipe.readline().strip()}"
            yield
        finally:
            server.terminate()
            del os.environ["DISPLAY"]
            os.environ.update(before)


def window_rows(path: Path, seconds: float) -> list[Row]:
    if not which("Xvfb"):
        return [Row("Lag in the window", "not measured", detail="Xvfb is not installed")]
    with virtual_screen(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        lags = pool.submit(_watch_window, path, seconds).result()
    early, _, late = (float(np.median(third)) for third in np.array_split(lags["slow"], 3))
    return [
        _lag_row("Decoded frame to window, 99th percentile", lags["steady"], 99, FRAME_MS),
        _lag_row("The same with a key held down", lags["held"], 99, FRAME_MS),
        _lag_row("Key press to new picture while paused, median", lags["key"], 50, KEY_MS),
        Row("Of that, drawing; the rest is Qt and X", f"{np.median(lags['drawing']):.1f} ms"),
        Row(
            "Growth of lag behind a screen that takes 100 ms a picture",
            f"{late - early:+.0f} ms",
            "under one frame time",
            late - early < FRAME_MS,
            f"{early:.0f} ms at first, {late:.0f} ms after {seconds:g} s",
        ),
    ]


def _lag_row(measure: str, lags: list[float], percentile: int, limit: float) -> Row:
    lag = float(np.percentile(lags, percentile))
    least, middle, most = np.percentile(lags, (0, 50, 100))
    detail = f"of {len(lags)}: least {least:.1f}, median {middle:.1f}, most {most:.1f}"
    return Row(measure, f"{lag:.1f} ms", f"under {limit:.3g} ms", lag < limit, detail)


def _grid_row(path: Path, runs: int) -> Row:
    def contender(source: Source, to: str):
        renderer = PreviewRenderer()
        scene = RenderState(source.samples(1)[0], _settings(source, to))
        renderer.render_views(scene, SIZE)
        return lambda: 1000 * seconds_of(lambda: renderer.render_views(scene, SIZE), repeats=50)

    with open_source(path) as source:
        quad, one = interleaved(runs, contender(source, "quad"), contender(source, "perspective"))
    return ratio_row("A frame of quad over one view", quad, one, at_most=1.2, unit="ms")


@contextmanager
def server(path: Path, *flags: str) -> Iterator[tuple[subprocess.Popen, str]]:
    """The process and its address."""
    command = [*FISHSTREAM, "serve", str(path), "--port=0", "--quiet", *FLAGS, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def watch_stream(url: str, seconds: float) -> list[float]:
    """When each picture had arrived, in seconds from the first."""
    arrivals: list[float] = []
    with fetch(url) as stream:
        while not arrivals or arrivals[-1] < arrivals[0] + seconds:
            header = stream.readline()
            if not header:
                raise ConnectionError("the stream ended")
            if header.startswith(b"Content-Length:"):
                stream.read(len(b"\r\n") + int(header.split()[1]))
                arrivals.append(time.monotonic())
    return [arrival - arrivals[0] for arrival in arrivals]


def _viewers_row(path: Path, seconds: float) -> Row:
    with server(path, "--to=perspective") as (_, url), ThreadPoolExecutor(VIEWERS) as pool:
        stream = url + "stream.mjpg"
        watch_stream(stream, WARM_SECONDS)
        with fetch(stream):  # and never read
            watched = [pool.submit(watch_stream, stream, seconds) for _ in range(VIEWERS - 1)]
            rates = [(len(each.result()) - 1) / each.result()[-1] for each in watched]
    return Row(
        f"The slowest of {VIEWERS} viewers, beside one that is stalled",
        f"{min(rates):.1f} fps",
        f"{RATE} fps, to within 2%",
        min(rates) > 0.98 * RATE,
        "the viewers share the server's cores",
    )
