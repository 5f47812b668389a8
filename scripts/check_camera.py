#!/usr/bin/env python3
"""Checks fishstream against the kernel's test webcam, as root, with Xvfb, xdotool and v4l-utils.

    modprobe vivid n_devs=1 node_types=1 num_inputs=1 input_types=0
    modprobe v4l2loopback video_nr=10 exclusive_caps=1      # for the check "virtual"
    python scripts/check_camera.py FOLDER [modes] [record] [window] [virtual]

vivid must be /dev/video0. A virtual machine will do: nothing here depends on speed.
Recordings, logs and screenshots are left in FOLDER.
"""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from multiprocessing.process import BaseProcess
from pathlib import Path

import fishstream.jobs.convert
import fishstream.viewer.window.preview  # noqa: F401 (loaded once for all commands)
from fishstream.cli.app import main
from fishstream.errors import FishstreamError
from fishstream.media.opening import open_source

CAMERA, LOOPBACK = "/dev/video0", "/dev/video10"
DISPLAY = ":71"
SMALL = ["--capture-size", "320x180", "--no-fit", "--from", "fisheye", "--sampler", "opencv"]
PATIENCE_SECONDS = 400
NOBODY = 65534


def expect(condition: object, what: str) -> None:
    print(f"{'ok' if condition else 'FAILED'}: {what}", flush=True)
    if not condition:
        sys.exit(1)


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (is_met := condition()) and time.monotonic() < deadline:
        time.sleep(0.3)
    expect(is_met, what)


def output_of(*command: str) -> str:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return done.stdout


@contextmanager
def started(log: Path, *arguments: str) -> Iterator[BaseProcess]:
    """A fishstream command. It is forked, since imports take minutes on an emulated machine."""

    def run() -> None:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
        sys.argv[1:] = arguments
        main()

    with log.open("w") as file:
        process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()
        print(log.read_text(), end="", flush=True)


def status_of(process: BaseProcess) -> int | None:
    process.join(PATIENCE_SECONDS)
    return process.exitcode


def said_by(*arguments: str) -> str:
    log = Path("command.log")
    with started(log, *arguments) as process:
        status_of(process)
    return log.read_text()


@contextmanager
def unplugged(log: Path) -> Iterator[None]:
    """vivid returns once everyone has closed it, so it is held open for as long as it is away."""
    with Path(CAMERA).open("rb"):
        subprocess.run(["v4l2-ctl", "-d", CAMERA, "-c", "disconnect=1"], check=True)
        wait_for(lambda: "signal lost" in log.read_text(), "the signal is lost")
        time.sleep(3)
        yield
    wait_for(lambda: "is back" in log.read_text(), "the camera is back")


def packet_times(path: str) -> list[float]:
    fields = ["-show_entries", "packet=pts_time", "-of", "json"]
    found = json.loads(output_of("ffprobe", "-v", "quiet", *fields, path))
    return [float(packet["pts_time"]) for packet in found.get("packets", [])]


def screenshot(name: str) -> None:
    grab = ["-f", "x11grab", "-i", DISPLAY, "-frames:v", "1"]
    subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-y", *grab, name], check=True)


def refusal(camera: str, user: int = 0) -> str:
    os.seteuid(user)
    try:
        open_source(camera).close()
    except FishstreamError as error:
        return str(error)
    finally:
        os.seteuid(0)
    return ""


def modes() -> None:
    expect("no camera at" in refusal("7"), "a missing camera")
    expect("no permission" in refusal("0", NOBODY), "a forbidden camera")
    listing = said_by("cameras")
    expect("vivid" in listing and "YUYV" in listing and "640x360" in listing, "vivid is listed")
    asked = ["--capture-size", "640x360", "--capture-format", "NV12", "--capture-rate", "11"]
    said = said_by("convert", "VIV", "-o", "mode.png", "--no-fit", "-q", *asked)
    expect("not the 11 fps asked for" in said, "a rate that was not granted is told")
    driver = output_of("v4l2-ctl", "-d", CAMERA, "--get-fmt-video")
    expect("640/360" in driver and "NV12" in driver, "the driver is in the mode that was asked for")


def record() -> None:
    log = Path("record.log")
    command = ["convert", "0", "-o", "record.mp4", "--capture-rate", "5", *SMALL]
    with started(log, *command) as recorder:
        wait_for(Path("record.mp4").exists, "the recording starts")
        said = said_by("convert", CAMERA, "-o", "second.mp4")
        expect("is busy" in said, "a busy camera")
        with unplugged(log):
            before = len(packet_times("record.mp4"))
        wait_for(lambda: len(packet_times("record.mp4")) > before + 10, "the recording goes on")
        os.kill(recorder.pid, signal.SIGINT)
        expect(status_of(recorder) == 130, "Ctrl-C ends it")
    times = packet_times("record.mp4")
    gaps = sorted(later - earlier for earlier, later in pairwise(times))
    expect(abs(gaps[len(gaps) // 2] - 0.2) < 0.01, "frames are 0.2 s apart, as they were captured")
    expect(gaps[-1] > 3, "the time without a camera is kept")


def window() -> None:
    os.environ["DISPLAY"] = DISPLAY
    log = Path("window.log")
    screen = ["Xvfb", DISPLAY, "-nolock", "-noreset", "-screen", "0", "800x500x24"]
    command = ["preview", "vivid", "--size", "640x360", "--capture-rate", "2", *SMALL]
    with subprocess.Popen(screen) as server, ExitStack() as ending:
        ending.callback(server.terminate)
        wait_for(lambda: "800" in output_of("xdotool", "getdisplaygeometry"), "there is a display")
        with started(log, *command) as preview:
            search = ["xdotool", "search", "--onlyvisible", "--name", "fishstream"]
            wait_for(lambda: output_of(*search).strip().isdecimal(), "the window opens")
            output_of("xdotool", "mousemove", "200", "150", "sleep", "3", "key", "p")
            wait_for(lambda: "snapshot" in log.read_text(), "a key is obeyed")
            screenshot("window-1-before.png")
            with unplugged(log):
                output_of("xdotool", "key", "Right", "sleep", "3")
                screenshot("window-2-lost.png")
            time.sleep(3)
            screenshot("window-3-back.png")
            output_of("xdotool", "key", "q")
            expect(status_of(preview) == 0, "the window stayed up until Q")
    expect("--yaw 0 " not in log.read_text() and "--yaw" in log.read_text(), "keys work while lost")


def virtual() -> None:
    log = Path("virtual.log")
    command = ["convert", "vivid", "-o", LOOPBACK, "--size", "480x270", "--capture-rate", "5"]
    with started(log, *command, *SMALL):
        state = ["v4l2-ctl", "-d", LOOPBACK, "--get-fmt-video"]
        wait_for(lambda: "480/270" in output_of(*state), "the virtual webcam has our size")
        grab = ["-f", "v4l2", "-i", LOOPBACK, "-frames:v", "5", "-update", "1", "virtual.png"]
        subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-y", *grab], check=True)
        expect(Path("virtual.png").exists(), "ffmpeg reads it as a camera")


CHECKS = {check.__name__: check for check in (modes, record, window, virtual)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(CHECKS):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    for name in sys.argv[2:] or CHECKS:
        CHECKS[name]()
