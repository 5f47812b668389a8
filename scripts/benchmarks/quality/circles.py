"""Recognition: found circles against the truth, layouts behind bars, covered lenses, and mounts.

With circles switched off (`--no-fit`), each lens is taken to fill its part of the frame.
"""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from support import rigs, worlds
from support.fit_pictures import as_jpeg, pad, with_noise

from benchmarks.common import Row
from benchmarks.quality.sheets import FOOTAGE, Cell, footage, save_sheet
from fishstream import Dewarper
from fishstream.config import ConvertConfig
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.layout_detection import find_layout
from fishstream.estimate.networks import up_scores
from fishstream.estimate.orientation import MOUNT_UPS, likely_mount
from fishstream.geometry.camera import MOUNT_PITCHES, default_lenses
from fishstream.jobs.plan import Planner, probe_frames
from fishstream.media.opening import open_source

MOST_CIRCLE_ERROR = 0.04  # of the radius
LEAST_MOUNT_SHARE = 0.85
WIDTH = 1024  # to which real pictures are reduced before they are changed
VIEWS = 4  # of each scene, for each mount
SHEET_COLUMNS, SHEET_CELLS = 5, 25
CLEAR, GUESSED = (0, 255, 0), (0, 0, 255)

ONE_LENS = replace(rigs.CONSUMER_CAMERA, lenses=1, fill=0.9, shifts=((9, -6),), barrel=0)
TWO_LENSES = replace(rigs.CONSUMER_CAMERA, barrel=0)
BARS = ({"left": 101}, {"top": 50, "bottom": 50}, {"left": 133, "right": 133, "level": 16})

PANORAMAS = ("equirect/*", "labelled/equirect_*", "labelled/tilted_*", "gopro_max/*reference*")
PAIRS = ("dual/[!g]*", "dual/gear360_*", "labelled/dual_*")
FISHEYES = ("single/*", "dual/*", "calib/*.jpg", "calib/*.png", "calib/board*/*_1.jpg")
FISHEYES += ("video/gear360_*", "video/insta360_office*", "video/theta_*", "unusual/hockey*")
# Level scenes. The weights of the mount's cues were chosen on the first, and not on the second.
TUNED_SCENES = ("labelled/equirect_*", "labelled/cube_cross_*", "labelled/cube_strip_*")
TUNED_SCENES += ("labelled/dual_gear360_*", "labelled/*air_snow*", "labelled/*theta_s_night*")
TUNED_SCENES += ("labelled/dual_office_coloured*", "labelled/stereo_ou_*")
OTHER_SCENES = ("equirect/*", "gopro_max/*reference*", "unusual/studio.hdr", *PAIRS[:2])
OTHER_SCENES += ("motion/office_walkers.mp4", "motion/equirect_*", "video/insta360_office*")
# Model-labelled, and not used to choose the weights.
OTHER_MOUNTS = {
    "single/allsky_aurora.jpg": "floor",
    "single/allsky_moon_flare_fullframe.jpg": "floor",
    "single/allsky_night_cropped_text.jpg": "floor",
    "single/ceiling_shop.jpg": "ceiling",
    "unusual/hockey_rink.jpg": "ceiling",
    "motion/ceiling_office_aisle.mp4": "ceiling",
    "labelled/stereo_fisheye_chessboard.jpg": "ceiling",
    "single/hall_grey_surround.jpg": "wall",
    "single/window_dark_rim.jpg": "wall",
    "calib/basalt_ds.jpg": "wall",
    "calib/ocamcalib.jpg": "wall",
    "calib/opencv_stereo_pair.jpg": "wall",
    "motion/gopro_max_heromode.mp4": "wall",
}


def measure(folder: Path, sheets: Path) -> Iterator[Row]:
    yield from _rendered_circles(sheets)
    yield _mounts_in("rendered rooms and streets", _scenes())
    if not FOOTAGE.exists():
        return
    yield _behind_bars()
    yield _with_a_covered_lens()
    for name, patterns in ("tuned on", TUNED_SCENES), ("not tuned on", OTHER_SCENES):
        yield _mounts_in(f"views of real panoramas, {name}", map(_world, footage(*patterns)))
    yield from _real_fisheyes(sheets)


def _scenes() -> list[worlds.World]:
    """With seeds that were kept out of the tuning."""
    rooms = [worlds.room(10), worlds.room(11), worlds.room(12, plain=True)]
    return [*rooms, worlds.street(10), worlds.street(11), worlds.street(12, "overcast")]


def _softened(picture: np.ndarray) -> np.ndarray:
    return with_noise(cv2.GaussianBlur(np.maximum(picture, 40), (0, 0), 5), 1.5)


def _with_a_dark_side(picture: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(picture.shape[:2]) / len(picture)
    lighting = np.where(columns > 0.22 + 0.4 * abs(rows - 0.5), 1, 0.03)
    return with_noise(cv2.GaussianBlur(picture * lighting[..., None] + 15, (0, 0), 3), 1)


def _rendered_circles(sheets: Path) -> Iterator[Row]:
    cases = {  # a camera, what happens to its picture, and the bars on its left and top
        "one lens": (ONE_LENS, np.copy, (0, 0)),
        "two lenses": (TWO_LENSES, np.copy, (0, 0)),
        "soft rim": (ONE_LENS, _softened, (0, 0)),
        "soft rim and bars": (ONE_LENS, _softened, (130, 50)),
        "dark side": (ONE_LENS, _with_a_dark_side, (0, 0)),
    }
    rows = []
    for name, (camera, spoil, corner) in cases.items():
        found_errors, default_errors = [], []
        rows.append([])
        for world in _scenes():
            picture = as_jpeg(pad(spoil(camera.photograph(world)), *corner), 90)
            truths, found = _true_circles(camera, corner), find_layout([picture])
            found_errors.append(_error(found.circles, truths))
            default_errors.append(_error(_default_circles(picture, camera.lenses), truths))
            rows[-1].append((f"{name}: {found_errors[-1]:.1%}", _drawn(picture, found.circles)))
        result = f"mean {np.mean(found_errors):.2%}, worst {max(found_errors):.2%} of the radius"
        is_met = max(found_errors) < min(MOST_CIRCLE_ERROR, *default_errors)
        target = f"under {MOST_CIRCLE_ERROR:.0%}, and less than off"
        yield Row(f"Circle error, {name}", result, target, is_met, f"off {max(default_errors):.1%}")
    save_sheet(sheets / "circles-rendered.png", rows, height=180)


def _true_circles(camera: rigs.Rig, corner: tuple[int, int]) -> list[Circle]:
    """The front lens is the last from the left."""
    radius, middle = camera.fill * camera.side / 2, (camera.side - 1) / 2
    lefts = camera.side * np.arange(camera.lenses)[::-1]
    return [
        Circle((corner[0] + left + middle + x, corner[1] + middle + y), (radius, radius))
        for left, (x, y) in zip(lefts, camera.shifts, strict=True)
    ]


def _default_circles(picture: np.ndarray, lenses: int) -> list[Circle]:
    size = picture.shape[1::-1]
    defaults = default_lenses("fisheye" if lenses == 1 else "dual-fisheye", size)
    return [Circle(lens.center_pixels(size), lens.radius_pixels(size)) for lens in defaults]


def _error(circles: Iterable[Circle | None], truths: list[Circle]) -> float:
    """The largest error of a centre's coordinate or of a radius. A missing circle is 100%."""
    found = [(*circle.center, *circle.radius) for circle in circles if circle]
    if len(found) != len(truths):
        return 1.0
    errors = np.subtract(found, [(*truth.center, *truth.radius) for truth in truths])
    return float(np.abs(errors).max() / truths[0].radius[0])


def _drawn(picture: np.ndarray, circles: Iterable[Circle | None]) -> np.ndarray:
    """With its shadows lifted, so that a dark rim shows."""
    drawn = cv2.LUT(picture, np.uint8(255 * (np.arange(256) / 255) ** 0.7))
    for circle in filter(None, circles):
        outline = circle.center, (2 * circle.radius[0], 2 * circle.radius[1]), 0
        cv2.ellipse(drawn, outline, CLEAR if circle.is_clear else GUESSED, len(picture) // 200 + 1)
    return drawn


def _reduced(path: Path) -> np.ndarray:
    with open_source(path, ConvertConfig.from_options({}).input_options) as source:
        [picture] = probe_frames(source.samples(1)).pictures
    scale = WIDTH / max(picture.shape)
    return cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def _behind_bars() -> Row:
    pictures = map(_reduced, footage(*PANORAMAS))
    found = [find_layout([as_jpeg(pad(each, **bars), 90)]) for each in pictures for bars in BARS]
    right = [each for each in found if (each.layout, each.stereo) == ("equirect", None)]
    result = f"{len(right)} of {len(found)} are equirect"
    detail = f"{sum(each.sure for each in right)} are sure"
    return Row("Real panoramas with bars", result, "all", len(right) == len(found), detail)


def _with_a_covered_lens() -> Row:
    found = []
    for picture in map(_reduced, footage(*PAIRS)):
        for index, (level, noise) in enumerate([(0, 0), (10, 4)]):
            axis = int(picture.shape[1] > picture.shape[0])
            halves = np.array_split(picture, 2, axis=axis)
            halves[index] = with_noise(np.full_like(halves[index], level), noise)
            found.append(find_layout([np.concatenate(halves, axis=axis)]))
    wrong = sum(each.sure and each.layout != "dual-fisheye" for each in found)
    result = f"{wrong} of {len(found)} are wrong and sure"
    detail = f"{sum(each.layout == 'dual-fisheye' for each in found)} are read as two lenses"
    return Row("Real pairs with one lens covered", result, "none", wrong == 0, detail)


def _world(path: Path) -> worlds.World:
    return worlds.panorama(Dewarper(to="equirect", size=(1024, 512), eye="left")(_reduced(path)))


def _mounts_in(name: str, scenes: Iterable[worlds.World]) -> Row:
    """Each scene is photographed level, down and up, by a camera that is mounted a little askew."""
    random = np.random.default_rng(0)
    camera = rigs.Rig(lenses=1, side=384, fov=185, fill=1, vignetting=0.7, supersampling=1)
    with_cues, network_alone = [], []
    for world in scenes:
        for mount, pitch in [*MOUNT_PITCHES.items()] * VIEWS:
            askew = rigs.turned(*random.normal(0, [7, 9, 2.5]))
            rotation = rigs.turned(random.uniform(0, 360), pitch) @ askew
            views = [camera.photograph(world, rigs.Pose(rotation=rotation))]
            ups = up_scores(views)
            network_alone.append(max(MOUNT_UPS, key=lambda each: ups[MOUNT_UPS[each]]) == mount)
            with_cues.append(likely_mount(views) == mount)
    return _mount_row(name, with_cues, f"the network alone gets {sum(network_alone)}")


def _mount_row(name: str, are_right: list[bool], detail: str) -> Row:
    result = f"{sum(are_right)} of {len(are_right)}"
    is_met = bool(np.mean(are_right) >= LEAST_MOUNT_SHARE)
    return Row(f"Mount right, {name}", result, f"{LEAST_MOUNT_SHARE:.0%}", is_met, detail)


def _real_fisheyes(sheets: Path) -> Iterator[Row]:
    with (FOOTAGE / "labelled" / "labels.tsv").open(encoding="utf-8") as table:
        labels = [row for row in csv.DictReader(table, delimiter="\t") if "fish" in row["layout"]]
    labelled = {FOOTAGE / "labelled" / row["file"]: row["mount"] for row in labels}
    others = {FOOTAGE / name: mount for name, mount in OTHER_MOUNTS.items()}
    found = {path: _recognised(path) for path in sorted({*labelled, *others, *footage(*FISHEYES)})}
    cells = [cell for _, cell in found.values()]
    for start in range(0, len(cells), SHEET_CELLS):
        page = cells[start : start + SHEET_CELLS]
        rows = [page[at : at + SHEET_COLUMNS] for at in range(0, len(page), SHEET_COLUMNS)]
        save_sheet(sheets / f"circles-real-{start // SHEET_CELLS + 1}.png", rows)
    for name, mounts in ("tuned on", labelled), ("not tuned on", others):
        are_right = {path: found[path][0] == mount for path, mount in mounts.items() if mount}
        wrong = ", ".join(path.stem for path, is_right in are_right.items() if not is_right)
        yield _mount_row(f"real fisheyes, {name}", list(are_right.values()), f"wrong: {wrong}")


def _recognised(path: Path) -> tuple[str | None, Cell]:
    """The likely mount, and the picture with what `info` would report of it."""
    request = ConvertConfig.from_options({})
    with open_source(path, request.input_options) as source:
        planner = Planner(source, request)
        plan = planner.plan()
        picture = planner.probe.pictures[0]
    size, estimation = picture.shape[1::-1], plan.estimation
    circles = [
        Circle(lens.center_pixels(size), lens.radius_pixels(size), all(estimation.clear_rims))
        for lens in plan.start.lenses
    ]
    verdict = f"{plan.start.layout}{'?' if estimation.alternatives else ''}"
    caption = f"{verdict}, {estimation.likely_mount or 'no mount'}: {path.stem}"
    return estimation.likely_mount, (caption, _drawn(picture, circles))
