"""Parallax correction, on against `--no-parallax`: errors, unrest, and the places it changes most.

Rendered rigs are stitched through their true lenses, so that the truth can judge them. Real files
are fitted as `convert` fits them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from support import rigs, worlds
from support.stitching import (
    detail_errors,
    seam_score,
    seam_strip,
    standing_pictures,
    true_settings,
    video_frames,
)

from benchmarks.common import Row
from benchmarks.quality.exposure import TWO_LENSES
from benchmarks.quality.sheets import Cell, recordings, save_sheet
from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.convert import plan_job
from fishstream.media.opening import open_source
from fishstream.media.pixels import to_bgr8
from fishstream.render.warper import Warper
from fishstream.settings import Settings

MOST_UNREST = 1.25  # times that without the correction
UNNOTICED = 1.0  # levels of an error
STILL_CLIPS = ("insta360_office_tripod",)
REQUEST = ConvertConfig.from_options(
    {"layout": "dual-fisheye", "to": "equirect", "size": (1920, 960)}
)
RATE, SECONDS = 5, 2  # of rendered clips; each frame is measured, as in a tick of a real clip
STEP = 0.25  # degrees from one pixel of a strip to the next
SECTORS, SHOWN_SECTORS = 12, 3  # around the seam, and of those on a sheet
CROP_DEGREES, CROP_PIXELS = 40, 256
SHEET_ROWS = 5

CAMERA = replace(rigs.CONSUMER_CAMERA, fov=196.0)
WIDE_BARREL = replace(CAMERA, barrel=4.0)
WIDE_GAP = replace(CAMERA, curve="osmo-360", fov=200.0, baseline=0.05)


class Scene(NamedTuple):
    name: str
    rig: rigs.Rig
    world: worlds.World
    path: Callable[[float], rigs.Pose] = rigs.standing


def _tuning_scenes() -> list[Scene]:
    plain, room, near = worlds.room(0, plain=True), worlds.room(1), worlds.near_things
    noisy = replace(CAMERA, noise=5.0, flare=0.1)
    road = worlds.street(1).with_carried(*worlds.vehicle())
    return [
        Scene("plain walls", CAMERA, plain),
        Scene("plain walls, wide barrel", WIDE_BARREL, plain),
        Scene("plain walls, noise and flare", noisy, worlds.room(2, plain=True)),
        Scene("plain walls, near things", CAMERA, plain.with_solids(*near())),
        Scene("room, near things", CAMERA, room.with_solids(*near())),
        Scene("room, very near things", WIDE_GAP, room.with_solids(*near(0.45))),
        Scene("street", CAMERA, worlds.street(0)),
        Scene("walking past near things", CAMERA, room.with_solids(*near()), rigs.walking),
        Scene("riding", CAMERA, road, rigs.riding),
    ]


def _held_out_scenes() -> list[Scene]:
    """No constant was chosen by these."""
    plain, room, near = worlds.room(31, plain=True), worlds.room(32), worlds.near_things
    hooded = replace(CAMERA, curve="x3", fov=202.0, barrel=8.0, noise=3.0, side=640)
    narrow = replace(CAMERA, curve="one-x2", fov=191.0, barrel=1.5, baseline=0.06)
    street = worlds.street(23, "overcast").with_carried(*worlds.vehicle())
    held = worlds.room(22).with_carried(*worlds.owner())
    return [
        Scene("plain walls, lens hood", hooded, plain),
        Scene("near things, lens hood", hooded, room.with_solids(*near(0.6))),
        Scene("things too near to match", narrow, plain.with_solids(*near(0.4))),
        Scene("swinging", WIDE_BARREL, held, rigs.swinging),
        Scene("riding under grey cloud", WIDE_GAP, street, rigs.riding),
    ]


def measure(folder: Path, sheets: Path) -> Iterator[Row]:
    for kind, scenes in ("tuning", _tuning_scenes()), ("held-out", _held_out_scenes()):
        cells: list[list[Cell]] = []
        for scene in scenes:
            yield from _rendered(f"Parallax, {kind} rig, {scene.name}", scene, cells)
        _save_pages(sheets, f"parallax_{kind}", cells)
    cells = []
    for path, back in recordings(*TWO_LENSES):
        yield from _real(path, back, cells)
    _save_pages(sheets, "parallax_real", cells)


class _Comparison:
    """Stitches frames both ways. It keeps their seams, and crops of where they differ most."""

    def __init__(self, settings: Settings) -> None:
        self._ways = [(Warper(), replace(settings, parallax=each)) for each in (False, True)]
        self._strips: list[list[np.ndarray]] = []
        self._changes = np.full(SECTORS, -1.0)
        self._crops: dict[int, tuple[float, list[np.ndarray]]] = {}

    def add(self, frame: Frame) -> list[np.ndarray]:
        """Returns the panoramas without the correction and with it."""
        pair = [to_bgr8(warper.warp(frame, settings)) for warper, settings in self._ways]
        greys = (cv2.cvtColor(each, cv2.COLOR_BGR2GRAY).astype(np.float32) for each in pair)
        off, on = strips = [seam_strip(grey, 6, STEP) for grey in greys]
        self._strips.append(strips)
        by_column = np.square(cv2.GaussianBlur(on - off, (0, 0), 1.5)).mean(axis=0)
        changes = by_column.reshape(SECTORS, -1).mean(axis=1)
        for sector in np.flatnonzero(changes > self._changes):
            self._crops[sector] = float(frame.time), [_crop(each, sector) for each in pair]
        self._changes = np.maximum(self._changes, changes)
        return pair

    def cells(self, name: str) -> list[Cell]:
        cells = []
        for sector in np.argsort(-self._changes)[:SHOWN_SECTORS]:
            time, (off, on) = self._crops[sector]
            cells += [(f"{name[:28]}: off", off), (f"on, at {time:.1f} s", on)]
        return cells

    def variations(self) -> np.ndarray:
        """Off and on: the standard deviation over time that the worst 1% of the seam exceeds."""
        return np.asarray(np.quantile(np.std(self._strips, axis=0), 0.99, axis=(1, 2)))

    def flickers(self, rate: int) -> np.ndarray:
        """Off and on, for each second: the second difference over time of the seam's worst 1%."""
        jumps = np.abs(np.diff(self._strips, 2, axis=0))
        seconds = np.array_split(jumps, max(round(len(jumps) / rate), 1))
        return np.array([np.quantile(each.mean(axis=0), 0.99, axis=(1, 2)) for each in seconds])


def _crop(panorama: np.ndarray, sector: int) -> np.ndarray:
    """A perspective view, in which straight lines are straight. The seam runs across its middle."""
    around = 2 * np.pi * (sector + 0.5) / SECTORS
    cos, sin = np.cos(around), np.sin(around)
    steps = np.linspace(-1, 1, CROP_PIXELS) * math.tan(math.radians(CROP_DEGREES / 2))
    right, down = np.meshgrid(steps, steps)
    return worlds.sample_sphere(panorama, np.dstack([cos - right * sin, sin + right * cos, -down]))


def _rendered(name: str, scene: Scene, cells: list[list[Cell]]) -> Iterator[Row]:
    rig, world, count = scene.rig, scene.world, RATE * SECONDS
    if is_still := scene.path is rigs.standing:
        pictures, truths = standing_pictures(rig, world, count), [rig.truth(world)] * count
    else:
        pictures = list(rig.frames(world, scene.path, SECONDS, RATE))
        truths = [rig.truth(world, scene.path(index / RATE)) for index in range(count)]
    # Half way between two results of the correction, as the average frame of a clip is.
    frames = [replace(f, time=f.time + Fraction(1, 2 * RATE)) for f in video_frames(pictures, RATE)]
    comparison = _Comparison(true_settings(rig, pictures[:1]))
    errors = np.array(
        [
            [detail_errors(each, truth) for each in comparison.add(frame)]
            for frame, truth in zip(frames, truths, strict=True)
        ]
    )
    cells.append(comparison.cells(scene.name))
    means = errors.mean(axis=(0, 2, 3))
    places = errors.reshape(SECONDS, RATE, 2, -1).mean(axis=1)  # in each second
    worst = places.max(axis=(0, 2))
    yield Row(
        name,
        f"error {_pair(means)}; worst place and second {_pair(worst)}",
        "no worse than off",
        bool(means[1] <= means[0] and worst[1] <= worst[0] + UNNOTICED),
        f"the most that any place loses in a second is {(places[:, 1] - places[:, 0]).max():.1f}",
    )
    if is_still:
        yield _variation_row(name, comparison)


def _real(path: Path, back: Path | None, cells: list[list[Cell]]) -> Iterator[Row]:
    with open_source(path, replace(REQUEST.input_options, back=back)) as source:
        settings = plan_job(source, REQUEST).settings  # with the sampler of `convert`
        comparison = _Comparison(settings)
        for frame in source.frames():
            comparison.add(frame)
        [frame], info = source.samples(1), source.info
    cells.append(comparison.cells(path.stem))
    name = f"Parallax, {path.name}"
    scores = [seam_score(frame, replace(settings, parallax=each)) for each in (False, True)]
    yield Row(name, f"seam score {_pair(scores, 2)}")
    if path.stem in STILL_CLIPS:
        yield _variation_row(name, comparison)
    if info.kind == "video":
        flickers = comparison.flickers(round(info.rate))
        worst = flickers[np.diff(flickers).argmax()]
        yield _unrest_row(name, "flicker of the worst 1% in the worst second", worst)


def _variation_row(name: str, comparison: _Comparison) -> Row:
    return _unrest_row(name, "variation of the worst 1%", comparison.variations())


def _unrest_row(name: str, measure: str, levels: np.ndarray) -> Row:
    off, on = levels
    target = f"at most {MOST_UNREST} times that of off"
    return Row(name, f"{measure} {_pair(levels, 2)}", target, bool(on <= MOST_UNREST * off))


def _save_pages(sheets: Path, name: str, cells: list[list[Cell]]) -> None:
    for page, first in enumerate(range(0, len(cells), SHEET_ROWS), 1):
        save_sheet(sheets / f"{name}_{page}.png", cells[first : first + SHEET_ROWS], CROP_PIXELS)


def _pair(values: Iterable[float], digits: int = 1) -> str:
    off, on = values
    return f"{off:.{digits}f} off, {on:.{digits}f} on"
