"""Memory of the server and of the window over ten minutes of play and steering. Linux only."""

import json
import os
import subprocess
import time
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from statistics import median
from urllib.request import Request

from benchmarks.common import FISHSTREAM, Row, clip
from benchmarks.live import FLAGS, SIZE, fetch, server, virtual_screen, watch_stream

SECONDS = 600
VISIT_SECONDS = 2  # each viewer stays this long, which lets the maps settle between keys
MOST_GROWTH = 0.05
KEYS = ("d", "x", "a", "z")


def measure(folder: Path, runs: int) -> list[Row]:
    path = clip(folder, 2, SIZE, "fisheye")
    with ExitStack() as running:
        running.enter_context(virtual_screen())
        serving, url = running.enter_context(server(path, "--to=quad"))
        command = [*FISHSTREAM, "preview", str(path), *FLAGS, "--to=quad"]
        window = running.enter_context(subprocess.Popen(command))
        running.callback(window.kill)
        sizes: dict[str, list[float]] = {"serve": [], "preview": []}
        end = time.monotonic() + SECONDS
        for key in cycle(KEYS):
            if time.monotonic() > end:
                break
            body, headers = json.dumps({"key": key}).encode(), {"Content-Type": "application/json"}
            fetch(Request(url + "control", body, headers)).close()
            subprocess.run(["xdotool", "key", key], check=True)
            watch_stream(url + "stream.mjpg", VISIT_SECONDS)
            for name, process in ("serve", serving), ("preview", window):
                sizes[name].append(_megabytes(process))
    return [_row(name, each) for name, each in sizes.items()]


def _megabytes(process: subprocess.Popen) -> float:
    if process.poll() is not None:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def _row(name: str, sizes: list[float]) -> Row:
    """The second tenth of the run against the last, since the first holds the start-up."""
    tenth = max(len(sizes) // 10, 1)
    early, late = median(sizes[tenth : 2 * tenth]), median(sizes[-tenth:])
    return Row(
        f"Growth of the resident memory of {name} over {SECONDS / 60:g} minutes",
        f"{late / early - 1:+.1%}",
        f"under {MOST_GROWTH:.0%}",
        late / early - 1 < MOST_GROWTH,
        f"{early:.0f} MB, then {late:.0f} MB; at most {max(sizes):.0f} MB",
    )
