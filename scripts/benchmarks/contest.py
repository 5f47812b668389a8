"""One conversion by us and by ffmpeg: the same clip, sizes, sampling and encoder settings."""

import math
import zlib
from functools import lru_cache
from pathlib import Path
from statistics import median
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.common import FFMPEG, FISHSTREAM, LENS_FOV, RATE, Row, Usage, clip, ratio_row, run

Size = tuple[int, int]

UHD = (3840, 1920)
FLAT = (1920, 1080)
THUMBNAIL = (480, 240)
CRF = 23
# In dB, between thumbnails. Only we match the lenses' exposure, which differs by 4%. A picture
# that is turned by one degree falls short of this.
SAME_PICTURE = 28
NO_FIT = ("--no-fit", "--lens-fov", LENS_FOV)


def v360_to_equirect(size: Size) -> str:
    lens = f"ih_fov={LENS_FOV}:iv_fov={LENS_FOV}"
    return f"v360=dfisheye:e:{lens}:w={size[0]}:h={size[1]}:interp=line"


class Contest(NamedTuple):
    source: Path
    frames: int
    flags: tuple[object, ...]  # ours
    filter: str  # ffmpeg's
    preset: str = "ultrafast"
    no_warp: str = "null"  # a filter that gives frames of the output's size at no cost
    name: str = "ours"

    def also(self, name: str, *flags: object, **changes: str) -> "Contest":
        return self._replace(name=name, flags=self.flags + flags, **changes)

    def without_fit(self) -> "Contest":
        return self.also("no-fit", *NO_FIT, "--from", "dual-fisheye")

    @property
    def own_output(self) -> Path:
        return self.source.with_name(f"{self.name}.mp4")

    @property
    def peer_output(self) -> Path:
        return self.source.with_name(f"theirs-{zlib.crc32(self.filter.encode()):x}.mp4")

    def command(self) -> list[object]:
        encoding = ["--codec", "libx264", "--preset", self.preset, "--crf", CRF]
        output = ["-o", self.own_output, "--overwrite", "--quiet"]
        return [*FISHSTREAM, "convert", self.source, *output, *self.flags, *encoding]

    def ours(self, *more: object, environment: dict[str, str] | None = None) -> Usage:
        return run(*self.command(), *more, environment=environment)

    def ffmpeg(self, *more: object) -> Usage:
        encoding = ["-c:v", "libx264", "-preset", self.preset, "-crf", CRF]
        return run(
            *FFMPEG, "-i", self.source, "-vf", self.filter, *encoding, *more, self.peer_output
        )

    def floor(self) -> Usage:
        """Decoding and encoding with no warp between them."""
        return self._replace(filter=self.no_warp).ffmpeg()

    def own_pictures(self) -> np.ndarray:
        pictures = _thumbnails(self.own_output, self.own_output.stat().st_mtime)
        if len(pictures) != self.frames:
            raise AssertionError(f"{self.own_output} has {len(pictures)} frames, not {self.frames}")
        return pictures

    def peer_pictures(self) -> np.ndarray:
        return _thumbnails(self.peer_output, self.peer_output.stat().st_mtime)


@lru_cache(maxsize=3)
def _thumbnails(video: Path, changed: float) -> np.ndarray:
    raw = video.with_suffix(".raw")
    scale = f"scale={THUMBNAIL[0]}:{THUMBNAIL[1]}:flags=area"
    form = ["-pix_fmt", "bgr24", "-fps_mode", "passthrough", "-f", "rawvideo"]
    run(*FFMPEG, "-i", video, "-vf", scale, *form, raw)
    pictures = np.fromfile(raw, np.uint8).reshape(-1, *THUMBNAIL[::-1], 3)
    raw.unlink()
    return pictures


def agreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The worst of any frame, in dB. Raises if that is not the same picture."""
    worst = min(cv2.PSNR(own, peer) for own, peer in zip(ours, theirs, strict=True))
    if worst < SAME_PICTURE:
        raise AssertionError(f"the two outputs agree only to {worst:.1f} dB")
    return worst


def stitching(
    folder: Path, seconds: int, size: Size = UHD, pixel_format: str = "yuv420p", codec: str = "h264"
) -> Contest:
    """With no flag about the picture: we recognise the layout and fit the lenses."""
    source = clip(folder, seconds, size, pixel_format=pixel_format, codec=codec)
    return Contest(source, seconds * RATE, (), v360_to_equirect(size))


def flattening(folder: Path, seconds: int) -> Contest:
    source = clip(folder, seconds, (1920, 1920), "fisheye")
    vertical = 2 * math.degrees(math.atan(FLAT[1] / FLAT[0]))
    lens = f"ih_fov={LENS_FOV}:iv_fov={LENS_FOV}"
    view = f"v360=fisheye:flat:{lens}:h_fov=90:v_fov={vertical}:w={FLAT[0]}:h={FLAT[1]}:interp=line"
    flags = (*NO_FIT, "--from", "fisheye", "--fov", 90, "--size", f"{FLAT[0]}x{FLAT[1]}")
    return Contest(source, seconds * RATE, flags, view, no_warp=f"crop={FLAT[0]}:{FLAT[1]}")


def seconds(usages: list[Usage]) -> list[float]:
    return [usage.seconds for usage in usages]


def megabytes(usages: list[Usage]) -> list[float]:
    return [usage.megabytes for usage in usages]


def speed_row(
    name: str,
    contest: Contest,
    peer: list[Usage],
    own: list[Usage],
    target: float | None,
    floor: list[Usage] | None = None,
) -> Row:
    """ffmpeg's time over ours, after checking every frame of the two outputs."""
    row = ratio_row(name, seconds(peer), seconds(own), at_least=target)
    details = [row.detail]
    if floor:
        least = median(seconds(floor))
        details.append(f"the floor is {median(seconds(peer)) / least:.2f}×, {least:.4g} s")
    worst = agreement(contest.own_pictures(), contest.peer_pictures())
    details.append(f"all {contest.frames} frames, {worst:.0f} dB")
    return row._replace(detail="; ".join(details))
