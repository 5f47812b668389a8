"""Half an hour of publishing and recording, while the camera and the server keep being killed.

One run reads and publishes over RTSP, and one over RTMP. It needs mediamtx and ffmpeg.
"""

import importlib
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from statistics import median

import psutil

from benchmarks.common import Row

sys.path.append(str(Path(__file__).parents[2] / "tests"))
rig, senders = map(importlib.import_module, ("support.media_server", "support.senders"))

SECONDS = float(os.environ.get("FISHSTREAM_SOAK_SECONDS", 1800))
OUTAGE_SECONDS = rig.TIMEOUT + 2  # longer than the timeouts of the server and of fishstream
LATEST_RETURN, MOST_LAG, MOST_GROWTH = 5, 0.08, 0.05


@dataclass
class Run:
    scheme: str
    source: str
    url: str
    process: psutil.Process
    returns: list[float] = field(default_factory=list)
    lags: list[float] = field(default_factory=list)
    source_lags: list[float] = field(default_factory=list)
    usage: list[tuple[float, int, int]] = field(default_factory=list)

    def watch(self, since: float) -> None:
        """As a player that connects at the moment when the camera is started."""
        rig.play(self.url, lambda played: played.is_live)
        self.returns.append(time.monotonic() - since)
        self.lags += rig.play(self.url, lambda played: len(played.lags) > 1).lags
        self.source_lags += rig.play(self.source, lambda played: played.lags).lags
        process = self.process
        self.usage.append(
            (process.memory_info().rss / 2**20, process.num_threads(), process.num_fds())
        )


def measure(folder: Path, runs: int) -> list[Row]:
    server, sounds = rig.MediaServer(folder), cycle((rig.AAC, rig.G711, rig.AAC))
    with ExitStack() as converting, ThreadPoolExecutor() as players:

        def switch_on_the_camera() -> None:
            since = time.monotonic()
            with server.camera(next(sounds)):
                list(players.map(lambda run: run.watch(since), watched))

        with server.running(), server.camera():
            rig.play(server.url("rtsp", "camera"), lambda played: played.is_live)
            watched = [_start(scheme, server, folder, converting) for scheme in ("rtsp", "rtmp")]
            for run in watched:
                rig.play(run.url, lambda played: played.is_live)
        end = time.monotonic() + SECONDS
        while time.monotonic() < end:
            time.sleep(OUTAGE_SECONDS)
            with server.running():
                switch_on_the_camera()
                time.sleep(OUTAGE_SECONDS)
                switch_on_the_camera()
    return [row for run in watched for row in _rows(run, folder)]


def _start(scheme: str, server: "rig.MediaServer", folder: Path, running: ExitStack) -> Run:
    url = server.url(scheme, scheme)
    for old in folder.glob(f"soak_{scheme}*.mp4"):
        old.unlink()
    outputs = "-o", url, "-o", folder / f"soak_{scheme}.mp4", "--roll-over", 1
    options = *outputs, *rig.SAME, "--timeout", rig.TIMEOUT
    command = *senders.FISHSTREAM, "convert", server.url(scheme, "camera"), *options
    log = running.enter_context((folder / f"soak_{scheme}.log").open("w"))
    process = running.enter_context(senders.running(*command, stderr=log))
    return Run(scheme, server.url(scheme, "camera"), url, psutil.Process(process.pid))


def _rows(run: Run, folder: Path) -> list[Row]:
    name, slowest = run.scheme.upper(), max(run.returns)
    late = sum(each > LATEST_RETURN for each in run.returns)
    recorded = [
        lag for path in folder.glob(f"soak_{run.scheme}*.mp4") for lag in rig.play(path).lags
    ]
    rows = [
        Row(
            f"{name}: from the camera's start to picture and sound in a player",
            f"{slowest:.1f} s at most",
            f"{LATEST_RETURN} s",
            not late,
            f"median {median(run.returns):.1f} s; {late} of {len(run.returns)} were late",
        )
    ]
    places = {"the source": run.source_lags, "the stream": run.lags, "the recordings": recorded}
    for where, lags in places.items():
        worst = max(lags, key=abs)
        beyond = sum(abs(lag) > MOST_LAG for lag in lags)
        detail = f"median {1000 * median(lags):+.0f} ms; {beyond} of {len(lags)} claps were beyond"
        result, target = f"{1000 * worst:+.0f} ms at worst", f"{1000 * MOST_LAG:.0f} ms"
        rows.append(
            Row(f"{name}: lag of sound in {where}", result, target, abs(worst) <= MOST_LAG, detail)
        )
    tenth = max(len(run.usage) // 10, 1)  # the first holds the start-up
    for what, values in zip(
        ("megabytes", "threads", "open files"), zip(*run.usage, strict=True), strict=True
    ):
        early, last = median(values[tenth : 2 * tenth]), median(values[-tenth:])
        is_flat = last <= early * (1 + MOST_GROWTH)
        result = f"{early:.0f}, then {last:.0f}"
        rows.append(Row(f"{name}: {what}", result, "flat", is_flat, f"at most {max(values):.0f}"))
    return rows
