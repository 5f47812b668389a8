"""The lens curve, on against `--lens equidistant`: how far things lie from their place.

Rows marked "held out" use curves that the prior does not know, and other scenes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import cv2
import numpy as np
from support import read, rigs, worlds, write
from support.fit_rigs import fidelity, landscape, rig, v360_rig
from support.rigs import Pose, Rig, turned
from support.shapes import misplacement, planned, saved_camera

import fishstream
from benchmarks.common import Row
from benchmarks.quality.sheets import Cell, footage, recordings, save_sheet
from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.jobs.fit import fit_source
from fishstream.jobs.plan import Planner
from fishstream.media.opening import open_source
from fishstream.render.warper import Warper
from fishstream.settings import Settings

MOST_ERROR, MOST_TURNING_ERROR = 1.0, 0.3  # degrees
UNNOTICED = 0.1  # degrees
LEAST_DECIBELS = 50
LAYOUTS = {1: "fisheye", 2: "dual-fisheye"}
SIDE = 704
SHEET_SIZE = 768, 384

# A camera is often aimed squarely at a wall, which hides part of its curve.
POSES = {"square": rigs.AT_REST, "oblique": Pose(np.zeros(3), turned(33, 6, -4))}
TUNED_CURVES = "x5", "osmo-360", "one-rs", "equidistant"
HELD_OUT_CURVES = "x3", "one-x2", "tum-vi", "arducam"
TUNED_SCENES = "equirect/*", "gopro_max/*reference.jpg", "labelled/equirect_ruined_room.jpg"
HELD_OUT_SCENES = (
    "labelled/equirect_ship_cabin.jpg",
    "labelled/equirect_dark_lookout.jpg",
    "labelled/tilted_robot_pitch.jpg",  # its own edges are bent, so it is a doubtful truth
    "labelled/tilted_upside_down_plaza.jpg",
)
TWO_LENSES = "dual/*.jpg", "labelled/dual_*", "video/insta360_office*", "video/theta_s_*"
CALIBRATED = {
    "calib/ocamcalib.jpg": "calib/ocamcalib.txt",
    "calib/basalt_ds.jpg": "calib/basalt_ds.json",
    "calib/opencv_fisheye_car_front.png": "calib/opencv_fisheye_car_front.yaml",
    "labelled/car_rear_rim_in_corners.jpg": "labelled/car_rear_rim_in_corners.yaml",
    "calib/board_a_8x6/Fisheye1_1.jpg": "calib/board_a_8x6/published_pyocamcalib.json",
}
REAL_CLIPS = "video/gear360_*", "video/insta360_office*", "video/theta_s_*", "labelled/up_*.mp4"

Scenes = dict[str, worlds.World]


def measure(folder: Path, sheets: Path) -> Iterator[Row]:
    tuned = _panoramas(*TUNED_SCENES) | {"room": worlds.room(0)}
    held_out = _panoramas(*HELD_OUT_SCENES) | {"room": worlds.room(31), "street": worlds.street(32)}
    for lenses in 2, 1:
        yield from _stills("tuned on", tuned, TUNED_CURVES, lenses, sheets)
        yield from _stills("held out", held_out, HELD_OUT_CURVES, lenses, sheets)
    yield from _calibrated_lenses(sheets)
    yield from _real_pairs(sheets)
    yield from _small_faults(folder)
    yield from _turning(folder)
    yield from _real_clips(folder)


def _panoramas(*patterns: str) -> Scenes:
    return {path.stem: worlds.panorama(_panorama(path)) for path in footage(*patterns)}


def _panorama(path: Path) -> np.ndarray:
    picture = cv2.imread(str(path))
    method = cv2.INTER_AREA if picture.shape[1] > 2048 else cv2.INTER_CUBIC
    return cv2.resize(picture, (2048, 1024), interpolation=method)


def _drawn(picture: np.ndarray, settings: Settings) -> np.ndarray:
    settings = replace(settings, size=SHEET_SIZE, match_exposure=False, parallax=False)
    return Warper().warp(Frame.of(picture), settings).planes[0].copy()


def _overlaid(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Grey where the pictures agree, and green and magenta where they do not."""
    one, other = (cv2.cvtColor(each, cv2.COLOR_BGR2GRAY) for each in (one, other))
    return np.dstack([other, one, other])


def _stills(
    group: str, scenes: Scenes, curves: tuple[str, ...], lenses: int, sheets: Path
) -> Iterator[Row]:
    cameras = [Rig(curve, lenses, SIDE, noise=1.0, supersampling=1) for curve in curves]
    title = f"Shape, {LAYOUTS[lenses]}, {group}"
    everything, cells = [], []
    for (name, world), (aim, pose) in product(scenes.items(), POSES.items()):
        errors, drawings = [], []
        for camera in cameras:
            picture = camera.photograph(world, pose)
            options = {"layout": LAYOUTS[lenses], "to": "equirect", "match_exposure": False}
            plans = [planned(picture, **options)] * 2
            if plans[1].estimation.curve:  # or else the flag changes nothing
                plans[0] = planned(picture, lens="equidistant", **options)
            settings = [_unrolled(plan.settings, plan.estimation.roll) for plan in plans]
            errors.append([misplacement(each.camera, camera)[[50, 100]] for each in settings])
            drawings.append((picture, settings))
        off, on = np.moveaxis(errors, 0, -1)
        everything += list(zip(off[0], on[0], strict=True))
        listed = (
            f"{curve} {a:.1f} to {b:.1f}" for curve, a, b in zip(curves, off[0], on[0], strict=True)
        )
        yield Row(
            f"{title}, {name}, {aim}",
            f"median, off to on: {', '.join(listed)}",
            f"under {MOST_ERROR:g}, and no worse than off",
            bool(on[0].max() < MOST_ERROR and (on[0] - off[0]).max() < UNNOTICED),
            f"worst place {off[1].max():.1f} off, {on[1].max():.1f} on",
        )
        worst = int(np.argmax(on[0] - off[0]))
        picture, settings = drawings[worst]
        truth = cameras[0].truth(world, pose, SHEET_SIZE[0])
        captions = f"{name}, {aim}, {curves[worst]}: off, over the truth", "on"
        pictures = (_overlaid(_drawn(picture, each), truth) for each in settings)
        cells.append(list(zip(captions, pictures, strict=True)))
    save_sheet(sheets / f"shape_{lenses}_{group.replace(' ', '_')}.png", cells, height=300)
    off, on = np.transpose(everything)
    yield Row(
        f"{title}, all {len(on)} pictures",
        f"mean of the medians {off.mean():.2f} off, {on.mean():.2f} on",
        detail=f"within {MOST_ERROR:g} degree: {np.sum(off < MOST_ERROR)} off,"
        f" {np.sum(on < MOST_ERROR)} on; worse than off: {np.sum(on > off + UNNOTICED)}",
    )


def _unrolled(settings: Settings, roll: float) -> Settings:
    """Without the quarter turns that set a scene upright, which are no fault of the shape."""
    lenses = settings.camera.lenses
    turns = zip(lenses, (roll, -roll), strict=False)
    lenses = tuple(replace(lens, roll=lens.roll - turn) for lens, turn in turns)
    return replace(settings, camera=replace(settings.camera, lenses=lenses))


def _calibrated_lenses(sheets: Path) -> Iterator[Row]:
    """Real pictures from one lens, against its published calibration."""
    cells: list[list[Cell]] = []
    for name, calibration in CALIBRATED.items():
        for path, profile in zip(footage(name), footage(calibration), strict=False):
            picture = cv2.imread(str(path))
            view = {"layout": "fisheye", "to": "perspective", "fov": 130, "mount": "wall"}
            choices = {"lens": "equidistant"}, {}, {"profile": profile}
            settings = [planned(picture, **view, **each).settings for each in choices]
            off, on, truth = (each.camera for each in settings)
            before, after = (_off_axis_error(each, truth, picture) for each in (off, on))
            result = f"median {before:.1f} off, {after:.1f} on"
            yield Row(
                f"Shape, {path.name}", result, "no worse than off", after < before + UNNOTICED
            )
            captions = f"{path.name}: off", "on", "calibrated"
            cells.append([(a, _drawn(picture, b)) for a, b in zip(captions, settings, strict=True)])
    save_sheet(sheets / "shape_real_one_lens.png", cells)


def _off_axis_error(camera: Camera, truth: Camera, picture: np.ndarray) -> float:
    """The median over the pixels that both cameras take for the front hemisphere."""
    size = picture.shape[1], picture.shape[0]
    pixels = np.dstack(np.meshgrid(*(np.arange(0.0, side, 8) for side in size)))
    found, true = (each.lenses[0].unproject(pixels, size)[..., 2] for each in (camera, truth))
    errors = np.degrees(np.abs(np.arccos(found) - np.arccos(true)))
    return float(np.median(errors[np.minimum(found, true) > 0.05]))


def _real_pairs(sheets: Path) -> Iterator[Row]:
    cells: list[list[Cell]] = []
    for path, back in recordings(*TWO_LENSES):
        options = {"layout": "dual-fisheye", "to": "perspective", "fov": 120, "yaw": 45}
        options["back"] = back
        with open_source(path, ConvertConfig.from_options(options).input_options) as source:
            planner = Planner(source, ConvertConfig.from_options(options))
            on = planner.plan()
            if on.estimation.curve is None:
                continue
            off = Planner(
                source, ConvertConfig.from_options(options | {"lens": "equidistant"})
            ).plan()
        before, after = off.estimation.pair.after, on.estimation.pair.after
        radii = on.settings.camera.lenses[0].curve(np.radians([45, 90]))[0]
        yield Row(
            f"Shape, {path.name}",
            f"seam match {before:.3f} off, {after:.3f} on",
            "falls by under 0.02",
            after > before - 0.02,
            f"the curve is {90 * radii[0] / radii[1] - 45:+.1f} degrees from equidistant at 45",
        )
        off_view, on_view = (_drawn(planner.probe.pictures[0], each.settings) for each in (off, on))
        cells.append([(f"{path.name}: off", off_view), ("on", on_view)])
    save_sheet(sheets / "shape_real_two_lenses.png", cells, height=300)


def _small_faults(folder: Path) -> Iterator[Row]:
    """Circles off centre, a twist, and one lens 15% darker, through the default command."""
    scenes = {"generated": landscape(2048)}
    scenes |= {path.stem: _panorama(path) for path in footage(*TUNED_SCENES)}
    true_lenses = {
        "lens": "equidistant",
        "lens_fov": 197,
        "center": [(1539.5, 508.5), (508.5, 516.5)],
        "radius": 0.97 * 512,
        "lens_rotation": [(0, 0, 0), (180.8, -0.6, 1.5)],
    }

    def decibels(picture: np.ndarray, scene: np.ndarray, **options: object) -> float:
        source, output = write(folder / "faults.png", picture), folder / "mended.png"
        fishstream.convert(source, output, size=(2048, 1024), overwrite=True, **options)
        return float(fidelity(read(output), scene))

    for name, scene in scenes.items():
        picture = rig(scene)
        fitted, ceiling = decibels(picture, scene), decibels(picture, scene, **true_lenses)
        from_v360 = decibels(*v360_rig(write(folder / "scene.png", scene)))
        yield Row(
            f"Small faults, {name}",
            f"{fitted:.1f} dB, and {from_v360:.1f} dB rendered by v360",
            f"above {LEAST_DECIBELS}",
            min(fitted, from_v360) > LEAST_DECIBELS,
            f"{ceiling:.1f} dB with the true lenses given",
        )


def _panning(speed: float) -> Callable[[float], Pose]:
    return lambda time: Pose(np.zeros(3), turned(speed * time))


def _looking_around(time: float) -> Pose:
    """In the hand of someone who walks."""
    position, rotation = rigs.walking(time)
    return Pose(position, turned(35 * time, 15 * np.sin(1.3 * time)) @ rotation)


def _turning_on_the_spot(time: float) -> Pose:
    """At arm's length from someone who turns round."""
    rotation = turned(45 * time, 8 * np.sin(2 * time))
    return Pose(rotation @ [0, 0, 0.4], rotation)


def _turning(folder: Path) -> Iterator[Row]:
    two = replace(rigs.CONSUMER_CAMERA, side=448, supersampling=1)
    one = Rig("osmo-360", lenses=1, fov=190, shifts=((2, -1),), noise=1.5, supersampling=1)
    owner = worlds.owner()
    outdoors = [*_panoramas("labelled/equirect_rocky_coast.jpg").values(), worlds.street(23)][0]
    clips = {
        "two lenses, on a stick": (two, worlds.room(0).with_carried(*owner), rigs.swinging),
        "one lens, on a stick": (one, worlds.room(3), rigs.swinging),
        "two lenses, on a stick in a street, held out": (
            replace(two, curve="one-x2"),
            worlds.street(24).with_carried(*owner),
            rigs.swinging,
        ),
        "two lenses, walking in a plain room, held out": (
            replace(two, curve="x3"),
            worlds.room(25, plain=True).with_carried(*owner),
            _looking_around,
        ),
        "one lens of 160 degrees, at arm's length, held out": (
            replace(one, curve="arducam", fov=160),
            worlds.room(26),
            _turning_on_the_spot,
        ),
        "one lens of 220 degrees, a fast pan outdoors, held out": (
            replace(one, curve="tum-vi", fov=220, side=720),
            outdoors,
            _panning(50),
        ),
    }
    for index, (name, (camera, world, path)) in enumerate(clips.items()):
        clip, profile = folder / f"turning-{index}.mp4", folder / "turning.toml"
        if not clip.exists():
            camera.film(clip, world, path, 5, rate=15)
        errors = []
        for lens in "equidistant", None:
            summary = _fit(clip, profile, layout=LAYOUTS[camera.lenses], lens=lens)
            errors.append(misplacement(saved_camera(profile, camera), camera, world))
        off, on = errors
        yield Row(
            f"Turning, {name}",
            f"median {off[50]:.2f} off, {on[50]:.2f} on",
            f"under {MOST_TURNING_ERROR:g}",
            bool(on[50] < MOST_TURNING_ERROR and "turning" in summary),
            f"worst 5% {off[95]:.2f} off, {on[95]:.2f} on",
        )


def _fit(clip: Path, profile: Path, **options: object) -> str:
    request = ConvertConfig.from_options(options)
    with open_source(clip, request.input_options) as source:
        return fit_source(source, request, profile, None, overwrite=True)


def _real_clips(folder: Path) -> Iterator[Row]:
    """None of these cameras turns, so none may be calibrated by turning."""
    for path in footage(*REAL_CLIPS):
        is_used = "turning" in _fit(path, folder / "real.toml")
        result = "calibrated by turning" if is_used else "fitted as a still"
        yield Row(f"Turning, {path.name}", result, "fitted as a still", not is_used)
