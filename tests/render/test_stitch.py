"""Exposure matching and parallax, on a rig whose geometry is given."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import cv2
import numpy as np
import pytest
from support import lettered_globe, psnr
from support.fit_pictures import with_noise
from support.fit_rigs import fidelity, landscape, rig

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.view import View
from fishstream.render.stitch.stitcher import StitchConfig, Stitcher
from fishstream.render.warper import HISTORY_SECONDS, Warper
from fishstream.settings import Settings

SIZE = (1024, 512)
CAMERA = Camera(
    "dual-fisheye", tuple(lens.with_fov(200) for lens in default_lenses("dual-fisheye", SIZE))
)
PLAIN = Settings(CAMERA, (View.default("equirect", CAMERA),), SIZE)
MATCHED = replace(PLAIN, match_exposure=True)
BENT = replace(MATCHED, parallax=True)
SEAM = np.s_[:, np.r_[248:264, 760:776]]
GROUND_SEAM = np.s_[300:420, np.r_[248:264, 760:776]]


@cache
def shot(gains=(1, 1), step=0.0):
    return rig(landscape(), 200, (0, 0, 0), ((0, 0), (0, 0)), gains, step=step, fill=1)


def yuv(picture, depth=8):
    planes = cv2.split(cv2.cvtColor(picture, cv2.COLOR_BGR2YCrCb) * np.float32(219 / 255))
    luma, red, blue = planes[0] + 16, planes[1] + 18.07, planes[2] + 18.07
    pixels = PixelFormat(is_yuv=True, depth=depth, full_range=False, chroma_step=(2, 2))
    planes = luma, *(cv2.resize(plane, None, fx=0.5, fy=0.5) for plane in (blue, red))
    # With gaps between their rows, as a decoder's planes have.
    padded = [np.pad(np.rint(p * 2 ** (depth - 8)), (0, 8)).astype(pixels.dtype) for p in planes]
    return Frame(tuple(plane[:-8, :-8] for plane in padded), pixels)


FORMATS = {
    "yuv": (yuv, 1),
    "yuv10": (lambda picture: yuv(picture, 10), 4),
    "grey": (lambda picture: Frame.of(cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)), 1),
    "bgra": (lambda picture: Frame.of(cv2.cvtColor(picture, cv2.COLOR_BGR2BGRA)), 1),
    "bgr16": (lambda picture: Frame.of(picture * np.uint16(257)), 257),
    "float": (lambda picture: Frame.of(picture / np.float32(255)), 1 / 255),
}


def both_sides(frame, settings):
    return [Warper().warp(frame, replace(settings, seam=side)) for side in ("front", "back")]


@pytest.mark.parametrize("name", FORMATS)
def test_the_lenses_meet_in_every_format_and_the_source_is_untouched(name):
    make, level = FORMATS[name]
    frame = make(shot(((1, 1, 1), (0.75, 0.85, 0.95)), 0.02))
    kept = [plane.copy() for plane in frame.planes]

    def gaps(settings):
        front, back = (side.planes for side in both_sides(frame, settings))
        sized = [[cv2.resize(p.astype("f4") / level, SIZE) for p in side] for side in (front, back)]
        return np.array([np.abs(a - b)[SEAM].mean() for a, b in zip(*sized, strict=True)])

    assert (gaps(BENT) < gaps(PLAIN) / 3).all()
    assert all(map(np.array_equal, frame.planes, kept))


@pytest.mark.parametrize("size", [(16, 16), (34, 18), (67, 33), (18, 130)])
@pytest.mark.parametrize("centers", [(0.75, 0.25), (0.02, 0.01), (1.4, 1.2), (0.5, 0.5)])
def test_any_frame_and_any_circles_stay_in_bounds(size, centers):
    """The kernel checks no index, so the planes lie inside larger ones that are white."""
    pairs = zip(CAMERA.lenses, centers, strict=True)
    lenses = tuple(replace(lens, center=(x, 0.5)) for lens, x in pairs)
    settings = replace(BENT, camera=replace(CAMERA, lenses=lenses))
    pixels = PixelFormat(is_yuv=True, chroma_step=(2, 2))
    random = np.random.default_rng(0)
    darks = (random.integers(20, 60, plane.shape, np.uint8) for plane in pixels.planes(size))
    planes = tuple(np.pad(dark, 20, constant_values=255)[20:-20, 20:-20] for dark in darks)
    frame = Frame(planes, pixels)
    assert Stitcher(StitchConfig.of(frame, settings)).stitch(frame).planes[0].max() < 120


def test_lenses_that_agree_are_left_as_they_are():
    frame = Frame.of(shot())
    assert Stitcher(StitchConfig.of(frame, BENT)).corrections(frame) is None
    assert fidelity(Warper().warp(frame, BENT).planes[0], landscape()) > 45


@pytest.mark.parametrize("fov", [180, 186])
def test_parallax_does_no_harm_where_lenses_share_little(fov):
    camera = replace(CAMERA, lenses=tuple(lens.with_fov(fov) for lens in CAMERA.lenses))
    frame = Frame.of(rig(lettered_globe(), fov, (0, 0, 0), ((0, 0), (0, 0)), (1, 1), fill=1))
    plain, warped = (
        psnr(Warper().warp(frame, replace(each, camera=camera)).planes[0], lettered_globe())
        for each in (MATCHED, BENT)
    )
    assert warped > plain - 1


def test_parallax_joins_near_ground_and_leaves_the_middle_alone():
    frame = Frame.of(shot(step=0.035))
    plain, warped = (
        [side.planes[0] for side in both_sides(frame, replace(PLAIN, parallax=parallax))]
        for parallax in (False, True)
    )
    before, after = (psnr(front[GROUND_SEAM], back[GROUND_SEAM]) for front, back in (plain, warped))
    assert after > before + 10
    assert np.array_equal(plain[0][128:384, 400:624], warped[0][128:384, 400:624])


def test_the_seam_goes_around_what_only_one_lens_sees():
    """Each lens has a dark blot on the seam, in its own place. A blend shows half of both."""
    picture = shot().copy()
    ring = round(256 * 91 / 100)
    cv2.ellipse(picture, (768 + ring, 256), (6, 30), 0, 0, 360, (0, 0, 0), cv2.FILLED)
    cv2.ellipse(picture, (256 + ring, 256), (6, 30), 0, 0, 360, (0, 0, 0), cv2.FILLED)

    def darkest(settings):
        made = Warper().warp(Frame.of(picture), settings).planes[0]
        return cv2.blur(made.astype("f4") / landscape(), (3, 3))[SEAM].min()

    assert darkest(MATCHED) < 0.6
    assert darkest(BENT) > 0.8
    assert darkest(replace(BENT, seam="front")) < 0.1  # a lens alone is itself


@pytest.mark.parametrize("name", ["yuv", "yuv10", "bgra", "bgr16"])
def test_burnt_out_sky_stays_white(name):
    scene = landscape().astype("f4")
    scene[:150] = 300  # clipped in the front lens, and only just short of that in the back one
    gains = (1, 1, 1), (0.78, 0.8, 0.84)
    make, level = FORMATS[name]
    frame = make(rig(scene, 200, (0, 0, 0), ((0, 0), (0, 0)), gains, fill=1))
    white = make(np.full((2, 2, 3), 255, np.uint8))
    made, plain = (Warper().warp(frame, settings) for settings in (BENT, PLAIN))

    def sky(picture, start, end):
        """Each plane's levels less those of white, between two longitudes, away from the pole."""
        parts = []
        for plane, pure in zip(picture.planes, white.planes, strict=True):
            left, right = ((180 + each) * plane.shape[1] // 360 for each in (start, end))
            part = plane[len(plane) // 5 : len(plane) // 4, left:right]
            parts.append((part.astype(float) - pure[0, 0]) / level)
        return parts

    light, *colours = sky(made, -60, 60)
    assert light.min() >= -2  # video has room above white
    assert all(np.abs(colour).max() <= 2 for colour in colours)
    # The back lens did not clip, so its sky comes nearer to white and does not burn out.
    before, after = (sky(picture, 120, 180)[0].min() for picture in (plain, made))
    assert before + 1 < after < -5
    assert sky(made, -180, 180)[0].min() >= after - 1  # the seam is no darker


def noisy_clip(count, rate=10):
    picture = shot((1, 0.85), 0.02)
    return [Frame.of(with_noise(picture, 4, seed), Fraction(seed, rate)) for seed in range(count)]


def test_parallax_adds_no_flicker():
    def unrest(settings):
        warper = Warper()
        seams = [warper.warp(frame, settings).planes[0][SEAM].astype("f4") for frame in frames]
        changes = np.diff([cv2.blur(seam, (3, 3)) for seam in seams[-6:]], axis=0)
        return np.abs(changes).mean(axis=(1, 2, 3)).max()

    def jitter(forgets):
        stitcher, shifts = Stitcher(StitchConfig.of(frames[0], BENT)), []
        for frame in frames:
            if forgets:
                stitcher.forget()
            shifts.append([lens.shifts for lens in stitcher.corrections(frame).lenses])
        return np.abs(np.diff(shifts[-6:], axis=0)).mean()

    frames = noisy_clip(16, rate=15)
    assert unrest(BENT) < 1.02 * unrest(MATCHED)
    assert jitter(forgets=False) < jitter(forgets=True) / 4


def test_exposure_follows_a_change_gradually():
    warper, levels = Warper(), []
    for count in range(22):
        frame = Frame.of(shot((1, 1) if count < 10 else (1, 0.8)), Fraction(count, 10))
        levels.append(warper.warp(frame, MATCHED).planes[0][200:300, 450:570].mean())
    assert levels[-1] / levels[0] == pytest.approx(0.8**0.5, abs=0.01)
    assert np.abs(np.diff(levels)).max() < (levels[0] - levels[-1]) / 4


def test_a_lead_in_or_a_jump_back_gives_the_very_same_frame():
    frames = noisy_clip(21, rate=15)
    whole, piece = Warper(), Warper()
    pictures = [whole.warp(frame, BENT).planes[0] for frame in frames]
    for frame in frames[:-1]:
        if frame.time >= frames[-1].time - Fraction(str(HISTORY_SECONDS)):
            piece.observe(frame, BENT)
    assert np.array_equal(piece.warp(frames[-1], BENT).planes[0], pictures[-1])
    assert np.array_equal(whole.warp(frames[0], BENT).planes[0], pictures[0])
