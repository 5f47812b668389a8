"""Two-lens cameras with known faults, rendered by formulas that share nothing with the product."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from support import first_frame, psnr

OFF_AXIS = {
    "equidistant": lambda radius, half: radius * half,
    "equisolid": lambda radius, half: 2 * np.arcsin(np.minimum(radius * np.sin(half / 2), 1)),
}


@cache
def landscape(width=1024, seed=0):
    """An equirectangular scene with detail at every size, under a brighter sky."""
    random = np.random.default_rng(seed)
    size = width, width // 2
    picture = np.linspace(150, 80, size[1], dtype=np.float32)[:, None, None] + np.zeros(3, "f4")
    # No lens resolves as much at the poles as an equirectangular picture can hold there.
    off_pole = np.sin(np.linspace(0, np.pi, size[1], dtype=np.float32))[:, None, None] ** 2
    for cells, channels, contrast in (8, 3, 8), (24, 3, 10), (64, 1, 12), (160, 1, 12):
        blotches = random.normal(0, contrast, (cells // 2, cells, channels)).astype(np.float32)
        tiled = cv2.resize(np.tile(blotches, (1, 3, 1)), (3 * width, size[1]), None, 0, 0, 2)
        picture = picture + np.atleast_3d(tiled[:, width:-width]) * off_pole
    return picture.clip(10, 215).astype(np.uint8)


def look(scene, rays):
    height, width = scene.shape[:2]
    x, y, z = np.moveaxis(rays, -1, 0)
    column = (np.arctan2(x, z) / (2 * np.pi) + 0.5) * width - 0.5
    row = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * height - 0.5
    maps = column.astype(np.float32), row.clip(0, height - 1).astype(np.float32)
    return cv2.remap(scene, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)


def lens_view(scene, side, fov, turn, shift, gain, rule, darkening, step, fill):
    """One square half. `step` moves the lens along its axis, as a share of the scene's distance."""
    y, x = np.indices((side, side)) - (side - 1) / 2 - np.reshape(shift[::-1], (2, 1, 1))
    radius = np.hypot(x, y) / (fill * side / 2)
    off_axis, around = OFF_AXIS[rule](radius, np.radians(fov / 2)), np.arctan2(y, x)
    sideways = np.sin(off_axis)
    rays = np.dstack([sideways * np.cos(around), sideways * np.sin(around), np.cos(off_axis)])
    pose = Rotation.from_euler("YXZ", turn, degrees=True).as_matrix()
    rays = rays @ pose.T
    nearness = step * np.clip(2 * rays[..., 1:2], 0, 1)  # only the ground is near
    picture = look(scene, rays + nearness * pose[:, 2]) * np.asarray(gain, float)
    cover = np.clip((1 - radius) * fill * side / 2 + 0.5, 0, 1) * (1 - darkening * radius**4)
    return np.round(picture * cover[..., None]).clip(0, 255).astype(np.uint8)


def rig(
    scene,
    fov=197.0,
    twist=(0.8, -0.6, 1.5),
    shifts=((4, -3), (-3, 5)),
    gains=(1.0, 0.85),
    rolls=(0, 0),
    rule="equidistant",
    darkening=0.0,
    step=0.0,
    fill=0.97,
    stacked=False,
):
    """A dual-fisheye frame of the scene's size. Pairs of values are front, then back."""
    turns = (0, 0, rolls[0]), (180 + twist[0], twist[1], twist[2] + rolls[1])
    fovs = np.broadcast_to(fov, 2)
    front, back = (
        lens_view(scene, len(scene), *lens, rule, darkening, step, fill)
        for lens in zip(fovs, turns, shifts, gains, strict=True)
    )
    return np.vstack([front, back]) if stacked else np.hstack([back, front])


def v360_rig(path, margin=8):
    """The faults of `rig`, with ffmpeg as the renderer. Returns the frame and the true scene.

    v360 reads a panorama up to half a pixel off, so the true scene is its own copy of it.
    """
    scene = first_frame(path, "format=gbrp,v360=e:e:cubic")
    side = len(scene) - 2 * margin
    offsets = np.indices((side, side)) - (side - 1) / 2
    circle = np.clip(side / 2 - np.hypot(*offsets) + 0.5, 0, 1)[..., None]
    halves = []
    for turn, shift, gain in ("yaw=-179.2:pitch=-0.6:roll=1", (5, -3), 0.85), ("yaw=0", (-3, 4), 1):
        lens = f"h_fov=197:v_fov=197:w={side}:h={side}:{turn}"
        half = first_frame(path, f"format=gbrp,v360=e:fisheye:cubic:{lens}") * circle * gain
        half = np.pad(half, ((margin, margin), (margin, margin), (0, 0)))
        halves.append(np.roll(half, shift, (0, 1)))
    return np.rint(np.hstack(halves)).astype(np.uint8), scene


def fidelity(picture, scene):
    """Decibels against the scene, after a 1 px blur and one overall gain."""
    picture, scene = picture.astype(np.float32), scene.astype(np.float32)
    return psnr(picture * (np.sum(picture * scene) / np.sum(picture * picture)), scene, blur=1)
