"""What the tests of segments, resuming and clusters share."""

import json
import os
import subprocess
from pathlib import Path

from support import FISHSTREAM, OWN_GROUP, ROOT, ffmpeg

SMALL = ["--from", "dual-fisheye", "--no-fit"]
# Two workers, even on a machine with one core.
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "FISHSTREAM_THREADS": "2"}


def checksums(path):
    """Each decoded frame and each sound packet with its time and duration, as ffmpeg sees them."""
    exact = ["-fps_mode", "passthrough", "-enc_time_base:v", "demux", "-c:a", "copy"]
    listing = ffmpeg("-copyts", "-i", path, "-map", 0, *exact, "-f", "framemd5", "-").decode()
    lines = [line for line in listing.splitlines() if not line.startswith("#")]
    assert lines
    return sorted(lines, key=lambda line: line.split(",")[0])


def manifests(folder):
    """Return the manifest of each finished segment."""
    return sorted(Path(folder).glob(".fishstream-*/segment-*.json"))


def only_file(result):
    (entry,) = json.loads(result.out)["files"]
    return entry


def start(folder, *arguments):
    """`convert` as a process group of its own, as a terminal starts it."""
    command = [*FISHSTREAM, "convert", *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=folder,
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        **OWN_GROUP,
    )
