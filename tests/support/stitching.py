"""Stitches a rig's frames through its true lenses, and measures the faults that viewers notice.

`scripts/bench quality` uses these too. Panoramas are 8-bit BGR, with the front lens in the middle.
"""

from dataclasses import replace
from fractions import Fraction

import cv2
import numpy as np

from fishstream.estimate.vignetting import estimate_vignetting
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.view import View
from fishstream.media.pixels import to_bgr8
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from support.rigs import CURVES
from support.worlds import sample_sphere

CLIPPED = 250
BRIGHT, ALMOST_GREY = 140, 25  # levels
VIDEO = PixelFormat(is_yuv=True, channels=1, full_range=False, chroma_step=(2, 2))


def true_settings(rig, pictures):
    """As `convert` would choose them if it had the rig's calibration."""
    angles = np.radians(np.linspace(0, rig.fov / 2, 200))
    terms = np.polynomial.polynomial.polyfit(angles, CURVES[rig.curve](angles), range(1, 10))[1:]
    lens = Lens("polynomial", rig.fov, coefficients=tuple(terms))
    turns = (0, 0, 0), (180 + rig.twist[0], *rig.twist[1:])
    lenses = []
    for left, shift, (yaw, pitch, roll) in zip((rig.side, 0), rig.shifts, turns, strict=True):
        center = np.add(shift, (left, 0)) + (rig.side - 1) / 2
        placed = lens.with_circle(rig.size, center, [rig.fill * rig.side / 2] * 2)
        lenses.append(replace(placed, yaw=yaw, pitch=pitch, roll=roll))
    camera = Camera("dual-fisheye", tuple(lenses))
    return Settings(
        camera,
        (View.default("equirect", camera),),
        rig.size,
        match_exposure=True,
        vignetting=estimate_vignetting(pictures, camera),
        parallax=True,
        sampler="auto",
    )


def video_frames(pictures, rate):
    """In the planes that a decoder gives."""
    frames = []
    for index, picture in enumerate(pictures):
        luma, chroma = np.split(cv2.cvtColor(picture, cv2.COLOR_BGR2YUV_I420), [len(picture)])
        planes = luma, *chroma.reshape(2, len(picture) // 2, -1)
        frames.append(Frame(planes, replace(VIDEO, matrix=6), Fraction(index, rate)))
    return frames


def standing_pictures(rig, world, count):
    """From a camera on a tripod. Only the noise changes, so the world is traced once."""
    clean = replace(rig, noise=0).photograph(world)
    grains = np.random.default_rng(0).normal(0, rig.noise, (count, *clean.shape[:2], 1))
    return list(np.rint(clean + grains).clip(0, 255).astype(np.uint8))


def stitched(frames, settings, **changes):
    warper, settings = Warper(), replace(settings, **changes)
    return [to_bgr8(warper.warp(frame, settings)) for frame in frames]


def seam_strip(panorama, degrees, step=0.25):
    """What lies within so many degrees of the seam, unrolled. The front lens is on top."""
    around = np.radians(np.arange(0, 360, step))
    off_axis = np.radians(90 + np.arange(-degrees, degrees + step / 2, step))[:, None]
    parts = np.sin(off_axis) * np.cos(around), np.sin(off_axis) * np.sin(around), np.cos(off_axis)
    return sample_sphere(panorama, np.stack(np.broadcast_arrays(*parts), axis=-1))


def newly_clipped(corrected, plain):
    """The share of the picture that has a clipped channel only with the correction."""
    return float(np.mean((corrected.max(axis=2) >= CLIPPED) & (plain.max(axis=2) < CLIPPED)))


def tone_errors(panorama, truth):
    """The broad errors in brightness and in colour at each place, in levels, after one gain."""
    made, true = (
        cv2.resize(each.astype(np.float32), (72, 36), interpolation=cv2.INTER_AREA)
        for each in (panorama, truth)
    )
    errors = made * np.median(true / made, axis=(0, 1)) - true
    return np.abs(errors.mean(axis=2)), np.ptp(errors, axis=2)


def band_depths(panorama, truth):
    """The levels by which each 30 degrees of the seam is darker than 25 degrees to its sides."""
    made, true = (
        cv2.resize(seam_strip(_grey(each), 27.5)[1:], (12, 11), interpolation=cv2.INTER_AREA)
        for each in (panorama, truth)
    )
    errors = made * np.median(true / made) - true
    return (errors[0] + errors[-1]) / 2 - errors[len(errors) // 2]


def tint_of_grey(panorama, plain):
    """The mean spread of the channels, in levels, where `plain` is bright and almost grey."""
    is_grey = (plain.min(axis=2) > BRIGHT) & (np.ptp(plain, axis=2) < ALMOST_GREY)
    return float(np.ptp(panorama[is_grey], axis=1).mean()) if is_grey.any() else 0.0


def detail_errors(panorama, truth):
    """The RMS error of detail in each 4 degree square near the seam, in levels."""
    made, true = (seam_strip(_grey(each), 14)[1:] for each in (panorama, truth))
    gain = cv2.blur(true, (121, 41)) / cv2.blur(made, (121, 41))
    errors = cv2.GaussianBlur(made * gain - true, (0, 0), 1.5)
    return np.sqrt(cv2.resize(errors**2, (90, 7), interpolation=cv2.INTER_AREA))


def seam_variation(panoramas):
    """The standard deviation over time that the worst 1% of the seam exceeds, in levels."""
    strips = [seam_strip(_grey(panorama), 6) for panorama in panoramas]
    return float(np.quantile(np.std(strips, axis=0), 0.99))


def seam_score(frame, settings):
    """The correlation of the two lenses' fine detail, within 2.5 degrees of the seam.

    The correction maximises much the same thing, so this score alone cannot judge it.
    """
    details = []
    for side in "front", "back":
        [alone] = stitched([frame], settings, seam=side)
        grey = cv2.resize(_grey(alone), (1440, 720), interpolation=cv2.INTER_AREA)
        strip = seam_strip(grey, 2.5)
        fine = cv2.GaussianBlur(strip, (0, 0), 0.7) - cv2.GaussianBlur(strip, (0, 0), 2.5)
        fine -= cv2.blur(fine, (121, 1))  # a rim runs along the strip, and is no detail
        details.append(fine / np.sqrt(cv2.blur(fine**2, (31, 21)) + 1))
    front, back = details
    return float(np.sum(front * back) / max(np.linalg.norm(front) * np.linalg.norm(back), 1e-9))


def _grey(panorama):
    return cv2.cvtColor(panorama.astype(np.float32), cv2.COLOR_BGR2GRAY)
