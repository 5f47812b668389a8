"""`--stabilize` and `--level`, on against off: lean, shake and black borders.

Rendered rigs are judged against their true path. Real clips have no truth, so they are converted
both ways and compared by how alike neighbouring frames are. Their sheets show whether they lean.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from support import rigs, steadying, worlds
from support.shaking import degrees, lean, photograph, rays_of

import fishstream
from benchmarks.common import Row
from benchmarks.quality.sheets import Cell, footage, save_sheet
from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.geometry.camera import NO_MARGINS, Camera
from fishstream.jobs.motion import measure as measure_motion
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.read.source import SingleFrameSource
from fishstream.settings import StabilizationOptions

RATE, SECONDS = 20, 4
MOST_LEAN = 2.0  # degrees
UNNOTICED_LEAN = 0.3  # degrees
UNNOTICED_JITTER = 0.02  # degrees
UNNOTICED_DECIBELS = 0.5
ALIKE = 45.0  # dB; frames that are more alike than this differ only by their coding
MOMENTS = 5  # on a sheet
SHEET_ROWS = 8
TILTS = (12, 24, 35)  # degrees

BOTH = StabilizationOptions(stabilize=True, level=True)
TWO_LENSES = rigs.Rig(side=320, fov=190, fill=1, noise=1.5, supersampling=1)
ONE_LENS = replace(TWO_LENSES, lenses=1, side=384, fov=180)
FAULTY = replace(rigs.CONSUMER_CAMERA, side=384, supersampling=1)

CLIPS = ("video/*.mp4", "video/*.insv", "motion/*.mp4", "labelled/*.mp4")
PAIRS = "dual/gopro_fusion_*_front.jpg"
STILLS = ("labelled/tilted_*", "labelled/equirect_*", "equirect/*", "labelled/dual_*", "dual/*.jpg")
LEVEL_PANORAMAS = ("labelled/equirect_*", "equirect/spruit_*")
TEST_PATTERNS = "spatialmedia_"  # one frame each, and of no scene


class Shot(NamedTuple):
    rig: rigs.Rig
    world: object
    path: object


def _shots() -> dict[str, Shot]:
    owner, vehicle = worlds.owner(), worlds.vehicle()
    room, street = worlds.room, worlds.street
    overcast = street(3, "overcast", 50).with_carried(*vehicle)
    return {
        "Swinging with its owner": Shot(TWO_LENSES, room().with_carried(*owner), rigs.swinging),
        "Swinging, plain walls": Shot(
            TWO_LENSES, room(3, True).with_carried(*owner), rigs.swinging
        ),
        "Walking": Shot(TWO_LENSES, room(1).with_carried(*owner), rigs.walking),
        "Riding": Shot(TWO_LENSES, street(length=50).with_carried(*vehicle), rigs.riding),
        "Cornering": Shot(TWO_LENSES, overcast, steadying.cornering),
        "Along hedges": Shot(TWO_LENSES, steadying.avenue().with_carried(*vehicle), rigs.riding),
        "Still, one lens, a bus": Shot(ONE_LENS, steadying.with_bus(street(2)), rigs.standing),
        # No constant was chosen on these.
        "Held out: swinging": Shot(FAULTY, room(11).with_carried(*owner), rigs.swinging),
        "Held out: riding": Shot(FAULTY, street(8, length=50).with_carried(*vehicle), rigs.riding),
        "Held out: still": Shot(FAULTY, room(9, True), rigs.standing),
        "Held out: one lens walks": Shot(
            replace(ONE_LENS, curve="equisolid"), room(6), rigs.walking
        ),
    }


def measure(folder: Path, sheets: Path) -> Iterator[Row]:
    for name, shot in _shots().items():
        yield from _rendered(name, shot)
    yield from _fitting_views(folder, sheets)
    yield from _real_clips(folder, sheets)
    yield from _real_stills(folder, sheets)
    yield from _tilted_panoramas()


def _by_second(values: np.ndarray, rate: float) -> np.ndarray:
    """The mean of every stretch of one second."""
    width = max(min(round(rate), len(values)), 1)
    return np.convolve(values, np.ones(width) / width, "valid")


def _compared(name: str, off: np.ndarray, on: np.ndarray, unnoticed: float, most: float) -> Row:
    worst_off, worst_on = (_by_second(each, RATE).max() for each in (off, on))
    is_harmless = on.mean() < off.mean() + unnoticed and worst_on < worst_off + unnoticed
    result = f"{on.mean():.2f}°, worst second {worst_on:.2f}°"
    target = "no more than off" + (f", and under {most:g}°" if np.isfinite(most) else "")
    detail = f"off: {off.mean():.2f}°, worst second {worst_off:.2f}°"
    return Row(name, result, target, bool(is_harmless and worst_on < most), detail)


def _rendered(name: str, shot: Shot) -> Iterator[Row]:
    recording = steadying.Recording(*shot, SECONDS, RATE)
    if shot.rig is FAULTY:
        request = ConvertConfig.from_options({"layout": "dual-fisheye"})
        recording.camera = make_plan(recording, request).settings.camera
    off, on = recording.turns, recording.corrected(BOTH)
    live = recording.corrected_live(replace(BOTH, stabilize=False))
    locked = recording.corrected(StabilizationOptions(lock_direction=True))
    jitter_off, jitter_on = map(steadying.jitters, (off, on))
    wander_off, wander_on = (degrees(each[0].T @ each) for each in (off, locked))
    yield _compared(f"{name}: lean", lean(off), lean(on), UNNOTICED_LEAN, MOST_LEAN)
    yield _compared(f"{name}: lean, live", lean(off), lean(live), UNNOTICED_LEAN, MOST_LEAN)
    yield _compared(f"{name}: jitter", jitter_off, jitter_on, UNNOTICED_JITTER, np.inf)
    yield _compared(f"{name}: locked, wander", wander_off, wander_on, UNNOTICED_LEAN, np.inf)


@contextmanager
def _warnings() -> Iterator[list[logging.LogRecord]]:
    handler = BufferingHandler(capacity=1000)
    handler.setLevel(logging.WARNING)
    handler.addFilter(lambda record: "motion" in record.name)
    logging.getLogger("fishstream").addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logging.getLogger("fishstream").removeHandler(handler)


def _converted(source: Path, output: Path, **options: object) -> tuple[list[np.ndarray], float]:
    """The output's pictures, and their rate."""
    codec = {"codec": "ffv1"} if output.suffix == ".mkv" else {}
    fishstream.convert(source, output, overwrite=True, **codec, **options)
    video = cv2.VideoCapture(str(output))
    pictures = []
    while (picture := video.read()[1]) is not None:
        pictures.append(picture)
    return pictures, video.get(cv2.CAP_PROP_FPS)


def _over_time(caption: str, pictures: list[np.ndarray], rate: float) -> list[Cell]:
    indices = np.linspace(0, len(pictures) - 1, MOMENTS).astype(int)
    return [(f"{caption}, {index / rate:.1f} s", _ruled(pictures[index])) for index in indices]


def _ruled(picture: np.ndarray) -> np.ndarray:
    """With a dotted line where the horizon belongs."""
    ruled = picture.copy()
    ruled[len(ruled) // 2, ::3] = 0, 255, 255
    return ruled


def _save_sheets(sheets: Path, name: str, rows: list[list[Cell]]) -> None:
    for number, start in enumerate(range(0, len(rows), SHEET_ROWS), 1):
        save_sheet(sheets / f"motion-{name}-{number}.png", rows[start : start + SHEET_ROWS], 150)


def _fitting_views(folder: Path, sheets: Path) -> Iterator[Row]:
    """The room holds nothing black, so every black pixel is a border."""
    rows = []
    for name, fill, fov in ("a circle", 1.0, 180), ("a filled frame", 1.42, 150):
        rig = replace(ONE_LENS, fill=fill, fov=fov, noise=0)
        clip = rig.film(folder / "one-lens.mp4", worlds.room(2), rigs.swinging, 2, RATE)
        lens = {"layout": "fisheye", "lens_fov": fov / fill, "fit": False}
        for projection in "perspective", "stereographic", "fisheye":
            view = {"to": projection, "fov": "fit", "size": (240, 160), "stabilize": True}
            pictures, _ = _converted(clip, folder / "fit.mkv", level=True, **lens, **view)
            y, x = np.ogrid[-79.5:80, -119.5:120]
            is_drawn = (np.hypot(x, y) < 118) | (projection != "fisheye")
            count = sum((picture.max(axis=2) < 8)[is_drawn].any() for picture in pictures)
            measured = f"`--fov fit`, {projection} view of {name}: frames with black"
            yield Row(measured, f"{count} of {len(pictures)}", "none", bool(count == 0))
            rows.append(_over_time(f"{name}, {projection}", pictures, RATE))
    _save_sheets(sheets, "fit", rows)


def _likeness(pictures: list[np.ndarray], rate: float) -> tuple[float, float]:
    """The PSNR between neighbouring frames: of the whole clip, and of its worst second."""
    pairs = pairwise(pictures)
    errors = np.array([cv2.norm(*pair, cv2.NORM_L2SQR) / pair[0].size for pair in pairs])
    whole, worst = np.maximum([errors.mean(), _by_second(errors, rate).max()], 1e-9)
    return tuple(np.minimum(10 * np.log10(255**2 / np.array([whole, worst])), ALIKE))


def _real_clips(folder: Path, sheets: Path) -> Iterator[Row]:
    rows = []
    for clip in footage(*CLIPS):
        if clip.name.startswith(TEST_PATTERNS):
            continue
        with open_source(clip) as source:
            camera = make_plan(source, ConvertConfig.from_options({})).settings.camera
        sees_all_round = camera.fov == 360 and camera.margins == NO_MARGINS
        output = folder / "clip.mkv"
        view = {"to": "equirect" if sees_all_round else "perspective", "size": (384, 192)}
        off, rate = _converted(clip, output, **view)
        with _warnings() as said:
            on, _ = _converted(clip, output, stabilize=True, level=True, **view)
        before, after = _likeness(off, rate), _likeness(on, rate)
        is_harmless = all(np.add(after, UNNOTICED_DECIBELS) > before)
        result, detail = ("{:.1f} dB, worst second {:.1f}".format(*it) for it in (after, before))
        detail = "; ".join([f"off: {detail}", *(record.getMessage() for record in said)])
        yield Row(f"{clip.name}: likeness", result, "no less than off", is_harmless, detail)
        rows += [_over_time(f"{clip.stem[:24]} off", off, rate), _over_time("on", on, rate)]
    _save_sheets(sheets, "clips", rows)


def _real_stills(folder: Path, sheets: Path) -> Iterator[Row]:
    cells, changed = [], []
    stills = [(path, {}) for path in footage(*STILLS) if "fusion" not in path.name]
    stills += [(path, {"back": str(path).replace("_front", "_back")}) for path in footage(PAIRS)]
    for path, pair in stills:
        output, options = folder / "still.png", {"to": "equirect", "size": (384, 192), **pair}
        [off], _ = _converted(path, output, **options)
        [on], _ = _converted(path, output, stabilize=True, level=True, **options)
        changed += [path] * (not np.array_equal(off, on))
        cells += [(f"{path.stem[:36]} off", _ruled(off)), ("on", _ruled(on))]
    _save_sheets(sheets, "stills", [cells[start : start + 4] for start in range(0, len(cells), 4)])
    for name, paths, is_wanted in (
        ("Level panoramas that are turned", footage(*LEVEL_PANORAMAS), False),
        ("Tilted panoramas that are turned", footage("labelled/tilted_*"), True),
    ):
        if paths:
            count = len(set(paths) & set(changed))
            is_met = count == len(paths) * is_wanted
            yield Row(name, f"{count} of {len(paths)}", "all" if is_wanted else "none", is_met)


def _tilted_panoramas() -> Iterator[Row]:
    rays, camera = rays_of("equirect", (1024, 512)), Camera("equirect", ())
    given, left = [], []
    for index, path in enumerate(footage(*LEVEL_PANORAMAS)):
        globe = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        globe = cv2.resize(globe, (1024, 512), interpolation=cv2.INTER_AREA)
        for angle in TILTS:
            tilt = rigs.turned(50 * index + 9 * angle, angle) @ rigs.turned(110 * index)
            still = SingleFrameSource(Frame.of(photograph(globe, rays @ tilt.T)))
            given.append(angle)
            left.append(
                lean(tilt @ measure_motion(still, camera, StabilizationOptions(level=True)).at(0))
            )
    if left:
        change = np.subtract(left, given)
        worse, unchanged = np.sum(change > UNNOTICED_LEAN), np.sum(np.abs(change) < 1e-6)
        result = f"median {np.median(left):.1f}° left; {worse} of {len(left)} made worse"
        name = "Level panoramas, tilted by 12, 24 and 35°"
        yield Row(name, result, "none made worse", bool(worse == 0), f"{unchanged} left unchanged")
