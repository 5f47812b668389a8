"""Whole commands beside ffmpeg's v360 and the floor, which only decodes and encodes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import RATE, Row, interleaved, ratio_row
from benchmarks.contest import (
    Contest,
    agreement,
    flattening,
    megabytes,
    seconds,
    speed_row,
    stitching,
)

SECONDS = 6
TURN = {"yaw": 40, "pitch": 15, "roll": 10}  # by the last frame


def measure(folder: Path, runs: int) -> Iterator[Row]:
    default = stitching(folder, SECONDS)
    default.ours("--duration", 0.5)  # compiles, if that is still to do
    yield from _sphere_rows(default, runs)

    ten_bits = stitching(folder, SECONDS, pixel_format="yuv420p10le")
    ten_bits.ours("--duration", 0.5)
    peer, floor, own = interleaved(runs, ten_bits.ffmpeg, ten_bits.floor, ten_bits.ours)
    yield speed_row("10 bits", ten_bits, peer, own, 1.35, floor)

    flat = flattening(folder, SECONDS)
    moving = _turning(flat)
    peer, floor, own, moved = interleaved(runs, flat.ffmpeg, flat.floor, flat.ours, moving.ours)
    yield speed_row("One fisheye to 1920x1080", flat, peer, own, 1.2, floor)
    row = ratio_row(
        "A moving 1920x1080 view, against a fixed one", seconds(own), seconds(moved), at_least=0.85
    )
    yield _with_last_frame_checked(row, moving)


def _sphere_rows(default: Contest, runs: int) -> Iterator[Row]:
    no_fit = default.without_fit()
    cubic = default.also("cubic", "--interp", "cubic", filter=default.filter + ":interp=cube")
    turning, steady = _turning(no_fit), default.also("steady", "--stabilize")
    cubic.ours("--duration", 0.5)
    steady.ours("--duration", 0.5)
    own = default, no_fit, cubic, turning, steady
    peer, floor, cubic_peer, *usages = interleaved(
        runs, default.ffmpeg, default.floor, cubic.ffmpeg, *(each.ours for each in own)
    )
    by_default, unfitted, by_cubic, turned, steadied = usages

    yield speed_row("No flags", default, peer, by_default, 1.3, floor)
    name = "No flags, time over the floor's"
    yield ratio_row(name, seconds(by_default), seconds(floor), at_most=1.1)
    yield speed_row("`--no-fit`", no_fit, peer, unfitted, 1.5, floor)
    yield speed_row(
        "`--interp cubic`, against `v360`'s cubic", cubic, cubic_peer, by_cubic, 1.4, floor
    )
    name = "A sphere that turns on every frame, against a fixed one"
    row = ratio_row(name, seconds(unfitted), seconds(turned), at_least=0.8)
    yield _with_last_frame_checked(row, turning)
    name = "`--stabilize`, both passes, against `v360` with none"
    yield _with_steadiness(ratio_row(name, seconds(peer), seconds(steadied), at_least=0.9), steady)
    name = "Peak memory with no flags, over ffmpeg's"
    yield ratio_row(name, megabytes(by_default), megabytes(peer), at_most=1, unit="MB")


def _turning(contest: Contest) -> Contest:
    """Keyframes that turn the view from the first frame to the last."""
    profile = contest.source.with_name("turning.toml")
    first = "[[keyframe]]\ntime = 0\n" + "".join(f"{name} = 0\n" for name in TURN)
    angles = "".join(f"{name} = {degrees}\n" for name, degrees in TURN.items())
    profile.write_text(
        f"version = 1\n{first}[[keyframe]]\ntime = {(contest.frames - 1) / RATE}\n{angles}"
    )
    return contest.also("turning", "--profile", profile)


def _with_last_frame_checked(row: Row, turning: Contest) -> Row:
    aim = "".join(f":{name}={degrees}" for name, degrees in TURN.items())
    last = turning._replace(filter=f"trim=start_frame={turning.frames - 1},{turning.filter}{aim}")
    last.ffmpeg("-fps_mode", "passthrough")
    worst = agreement(turning.own_pictures()[-1:], last.peer_pictures())
    return row._replace(detail=f"{row.detail}; the last frame {worst:.0f} dB")


def _with_steadiness(row: Row, steady: Contest) -> Row:
    own, peer = (
        np.abs(np.diff(pictures.astype(np.int16), axis=0)).mean()
        for pictures in (steady.own_pictures(), steady.peer_pictures())
    )
    if own >= peer:
        raise AssertionError("the stabilized video is no steadier")
    return row._replace(detail=f"{row.detail}; frames change {own / peer:.2f} times as much")
