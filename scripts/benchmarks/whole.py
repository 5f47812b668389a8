"""Whole commands beside ffmpeg: the same clip, sizes, sampling and encoder settings."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.common import (
    FFMPEG,
    FISHSTREAM,
    LENS_FOV,
    RATE,
    Row,
    Usage,
    clip,
    interleaved,
    ratio_row,
    run,
)

Size = tuple[int, int]

UHD = (3840, 1920)
FLAT = (1920, 1080)
CRF = 23
SAME_PICTURE = 30  # dB after a blur; the seams and the encoders' noise differ


def v360_to_equirect(size: Size) -> str:
    return (
        f"v360=dfisheye:e:ih_fov={LENS_FOV}:iv_fov={LENS_FOV}:w={size[0]}:h={size[1]}:interp=line"
    )


class Contest(NamedTuple):
    source: Path
    frames: int
    flags: list[object]  # ours
    filter: str  # ffmpeg's
    preset: str = "ultrafast"
    no_warp: str = "null"  # a filter that gives frames of the output's size at no cost

    def ours(self, *more: object, environment: dict[str, str] | None = None) -> Usage:
        lens = ["--no-fit", "--lens-fov", LENS_FOV]
        encoding = ["--preset", self.preset, "--crf", CRF, "--overwrite", "--quiet"]
        output = self.source.with_name("ours.mp4")
        command = [*FISHSTREAM, "convert", self.source, "-o", output, *lens, *self.flags, *encoding]
        return run(*command, *more, environment=environment)

    def ffmpeg(self, *more: object, name: str = "theirs.mp4") -> Usage:
        encoding = ["-c:v", "libx264", "-preset", self.preset, "-crf", CRF]
        output = self.source.with_name(name)
        return run(*FFMPEG, "-i", self.source, "-vf", self.filter, *encoding, *more, output)

    def floor(self) -> Usage:
        """Decoding and encoding with no warp between them."""
        return self._replace(filter=self.no_warp).ffmpeg(name="floor.mp4")

    def check(self) -> float:
        """The worst agreement of the two outputs, in dB. Raises unless both have every frame."""
        ours, theirs = (
            _thumbnails(self.source.with_name(name)) for name in ("ours.mp4", "theirs.mp4")
        )
        if not len(ours) == len(theirs) == self.frames:
            raise AssertionError(f"{len(ours)} and {len(theirs)} frames, not {self.frames}")
        worst = min(cv2.PSNR(own, peer) for own, peer in zip(ours, theirs, strict=True))
        if worst < SAME_PICTURE:
            raise AssertionError(f"the two outputs agree only to {worst:.1f} dB")
        return worst


def _thumbnails(video: Path) -> np.ndarray:
    raw = video.with_suffix(".raw")
    run(
        *FFMPEG,
        "-i",
        video,
        "-vf",
        "scale=480:240:flags=area",
        "-pix_fmt",
        "bgr24",
        "-f",
        "rawvideo",
        raw,
    )
    pictures = np.fromfile(raw, np.uint8).reshape(-1, 240, 480, 3)
    raw.unlink()
    return pictures


def stitching(
    folder: Path, seconds: int, size: Size = UHD, pixel_format: str = "yuv420p"
) -> Contest:
    source = clip(folder, seconds, size, pixel_format=pixel_format)
    flags = ["--from", "dual-fisheye", "--size", f"{size[0]}x{size[1]}"]
    return Contest(source, seconds * RATE, flags, v360_to_equirect(size))


def flattening(folder: Path, seconds: int) -> Contest:
    source = clip(folder, seconds, (1920, 1920), "fisheye")
    vertical = 2 * math.degrees(math.atan(FLAT[1] / FLAT[0]))
    lens = f"ih_fov={LENS_FOV}:iv_fov={LENS_FOV}"
    view = f"v360=fisheye:flat:{lens}:h_fov=90:v_fov={vertical}:w={FLAT[0]}:h={FLAT[1]}:interp=line"
    flags = ["--from", "fisheye", "--fov", 90, "--size", f"{FLAT[0]}x{FLAT[1]}"]
    return Contest(source, seconds * RATE, flags, view, no_warp=f"crop={FLAT[0]}:{FLAT[1]}")


def _seconds(usages: list[Usage]) -> list[float]:
    return [usage.seconds for usage in usages]


def megabytes(usages: list[Usage]) -> list[float]:
    return [usage.megabytes for usage in usages]


def speed_row(
    name: str, contest: Contest, peer: list[Usage], own: list[Usage], target: float | None
) -> Row:
    row = ratio_row(name, _seconds(peer), _seconds(own), at_least=target)
    return row._replace(
        detail=f"{row.detail}; all {contest.frames} frames, {contest.check():.0f} dB"
    )


def measure(folder: Path, runs: int) -> Iterator[Row]:
    short = stitching(folder, 6)
    short.ours("--duration", 1)  # compiles, if that is still to do
    peer, own, floor = interleaved(runs, short.ffmpeg, short.ours, short.floor)
    yield speed_row("3840x1920, `ultrafast`, 6 s", short, peer, own, 1.25)
    yield ratio_row("The floor: no warp at all", _seconds(peer), _seconds(floor))
    yield ratio_row("Peak memory", megabytes(own), megabytes(peer), at_most=1.1, unit="MB")

    flat = flattening(folder, 6)
    flat_peer, flat_own, floor = interleaved(runs, flat.ffmpeg, flat.ours, flat.floor)
    yield speed_row("One fisheye to 1920x1080, `ultrafast`, 6 s", flat, flat_peer, flat_own, 1.15)
    yield ratio_row("The floor: a crop for the warp", _seconds(flat_peer), _seconds(floor))

    others = [
        ("3840x1920, `veryfast`, 6 s", short._replace(preset="veryfast"), 1.1),
        ("One fisheye to 1920x1080, `ultrafast`, 30 s", flattening(folder, 30), 1.15),
        (
            "5760x2880 10-bit, `ultrafast`, 2 s",
            stitching(folder, 2, (5760, 2880), "yuv420p10le"),
            None,
        ),
    ]
    for name, contest, target in others:
        yield speed_row(name, contest, *interleaved(runs, contest.ffmpeg, contest.ours), target)

    huge = stitching(folder, 2, (7680, 3840))
    (huge_own,) = interleaved(runs, huge.ours)
    name = "Peak memory at four times the pixels, 7680x3840"
    yield ratio_row(name, megabytes(huge_own), megabytes(own), at_most=4, unit="MB")
