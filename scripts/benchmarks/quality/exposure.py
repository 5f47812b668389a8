"""Exposure matching, on against `--no-match-exposure`: clipping, colour, and the band at the seam.

Each picture is fitted as `convert` fits it, and then stitched both ways.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np
from support import rigs, worlds
from support.stitching import (
    band_depths,
    newly_clipped,
    stitched,
    tint_of_grey,
    tone_errors,
    video_frames,
)

from benchmarks.common import Row
from benchmarks.quality.sheets import Cell, footage, recordings, save_sheet
from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.plan import Planner
from fishstream.media.opening import open_source
from fishstream.media.read.source import SingleFrameSource, Source
from fishstream.settings import Settings

MOST_NEWLY_CLIPPED = 0.01
UNNOTICED = 2.0  # levels of a broad error
REQUEST = ConvertConfig.from_options(
    {"layout": "dual-fisheye", "size": (1024, 512), "parallax": False}
)
RATE = 5
SHEET_ROWS = 6

DARK_RIMS = replace(rigs.CONSUMER_CAMERA, curve="equisolid", vignetting=1.2, cast=0.35, flare=0)
CAMERAS = {
    "faultless": rigs.Rig(noise=1.5),
    "consumer": rigs.CONSUMER_CAMERA,
    "dark rims": DARK_RIMS,
}
TWO_LENSES = (
    "dual/*.jpg",
    "labelled/dual_*",
    "video/gear360_*",
    "video/insta360_*",
    "video/theta_s_*",
)


def measure(folder: Path, sheets: Path) -> Iterator[Row]:
    for name, camera in CAMERAS.items():
        yield from _rendered(name, camera, sheets)
    yield _ride()
    yield from _real(sheets)


def _settings(source: Source) -> Settings:
    return Planner(source, REQUEST).plan().settings


def _off_and_on(frames: list[Frame], settings: Settings) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    off = stitched(frames, settings, match_exposure=False)
    return zip(off, stitched(frames, settings), strict=True)


def _truth(
    camera: rigs.Rig, world: worlds.World, pose: rigs.Pose, settings: Settings
) -> np.ndarray:
    """What lenses that lose no light give through the same fit, whose errors then do not count."""
    clear = replace(camera, gains=(1.0, 1.0), vignetting=0, cast=0, flare=0)
    return stitched([Frame.of(clear.photograph(world, pose))], settings, match_exposure=False)[0]


def _scenes() -> Iterator[tuple[str, worlds.World]]:
    yield "grey street", worlds.street(11, "overcast")
    yield "sunny street", worlds.street(12)
    yield "room", worlds.room(13)
    yield "plain room", worlds.room(14, plain=True)
    for path in footage("equirect/*.jpg", "labelled/equirect_rocky_coast.jpg"):
        picture = cv2.resize(cv2.imread(str(path)), (2048, 1024), interpolation=cv2.INTER_AREA)
        yield path.stem, worlds.panorama(picture)


def _rendered(name: str, camera: rigs.Rig, sheets: Path) -> Iterator[Row]:
    cells: list[list[Cell]] = []
    for scene, world in _scenes():
        frame = Frame.of(camera.photograph(world))
        settings = _settings(SingleFrameSource(frame))
        [(off, on)] = _off_and_on([frame], settings)
        truth = _truth(camera, world, rigs.AT_REST, settings)
        brightness, colour = np.stack([tone_errors(off, truth), tone_errors(on, truth)], axis=1)
        bands = [band_depths(each, truth).max() for each in (off, on)]
        means = brightness.mean(axis=(1, 2))
        worst = np.quantile([brightness, colour], 0.99, axis=(2, 3))
        clipped = newly_clipped(on, off)
        no_worse = all(after <= before + UNNOTICED for before, after in (means, bands, *worst))
        yield Row(
            f"Exposure, {name} rig, {scene}",
            f"error {_pair(means)}, worst 1% {_pair(worst[0])}",
            "no worse than off",
            no_worse and clipped < MOST_NEWLY_CLIPPED,
            f"colour {_pair(worst[1])}; dark band {_pair(bands)}; newly clipped {clipped:.2%}",
        )
        cells.append([(f"{scene}: off", off), ("on", on), ("truth", truth)])
    save_sheet(sheets / f"exposure_{name.replace(' ', '_')}.png", cells)


def _ride() -> Row:
    """Houses and trees cross the seam, which must not make the gains swing."""
    camera, world = replace(rigs.CONSUMER_CAMERA, side=384), worlds.street(15)
    pictures = list(camera.frames(world, rigs.riding, 5, RATE))
    settings = _settings(SingleFrameSource(Frame.of(pictures[0])))
    errors = []
    for index, pair in enumerate(_off_and_on(video_frames(pictures, RATE), settings)):
        truth = _truth(camera, world, rigs.riding(index / RATE), settings)
        errors.append([np.quantile(tone_errors(each, truth)[0], 0.99) for each in pair])
    seconds = np.reshape(errors, (-1, RATE, 2)).mean(axis=1)
    before, after = seconds[np.diff(seconds).argmax()]
    result = f"worst 1% in the worst second {_pair((before, after))}"
    return Row("Exposure, consumer rig, riding", result, "no worse than off", after <= before)


def _real(sheets: Path) -> Iterator[Row]:
    cells: list[list[Cell]] = []
    for path, back in recordings(*TWO_LENSES):
        access = replace(REQUEST.input_options, back=back)
        with open_source(path, access) as source:
            settings = _settings(source)
            frames = [
                frame
                for frame in source.frames(Fraction(0), None)
                if frame.time * RATE % 1 < RATE / source.info.rate
            ]
        pairs = list(_off_and_on(frames, settings))
        clipped = [newly_clipped(on, off) for off, on in pairs]
        tints = np.array([[tint_of_grey(each, off) for each in (off, on)] for off, on in pairs])
        tint = tints[np.diff(tints).argmax()]
        yield Row(
            f"Exposure, {path.name}",
            f"newly clipped {max(clipped):.2%} in the worst frame",
            f"under {MOST_NEWLY_CLIPPED:.0%}",
            max(clipped) < MOST_NEWLY_CLIPPED,
            f"tint of bright greys {_pair(tint)}",
        )
        off, on = pairs[int(np.argmax(clipped))]
        change = cv2.addWeighted(on, 2, off, -2, 128)
        cells.append([(f"{path.name}: off", off), ("on", on), ("twice the change", change)])
    for first in range(0, len(cells), SHEET_ROWS):
        page = cells[first : first + SHEET_ROWS]
        save_sheet(sheets / f"exposure_real_{first // SHEET_ROWS + 1}.png", page, height=320)


def _pair(levels: np.ndarray | tuple[float, float] | list[float]) -> str:
    return "{:.1f} off, {:.1f} on".format(*levels)
