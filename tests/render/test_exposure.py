"""Exposure matching does no harm: it is judged against the truth, and against switching it off."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import psnr, read, rigs, worlds, write
from support.stitching import (
    band_depths,
    newly_clipped,
    stitched,
    tint_of_grey,
    tone_errors,
    true_settings,
)

from fishstream.frames import Frame

CLEAR = rigs.Rig(side=384, noise=1.0)
DARK_RIMS = replace(CLEAR, gains=(1.0, 0.8), vignetting=1.2, cast=0.35)


@cache
def street(weather):
    return worlds.street(3, weather)


def off_and_on(camera, picture):
    settings = replace(true_settings(camera, [picture]), parallax=False)
    frames = [Frame.of(picture)]
    return stitched(frames, settings, match_exposure=False)[0], stitched(frames, settings)[0]


@pytest.mark.parametrize("weather", ["overcast", "clear"])
def test_dark_rims_are_lifted_without_clipping(weather):
    off, on = off_and_on(DARK_RIMS, DARK_RIMS.photograph(street(weather)))
    truth = CLEAR.truth(street(weather))
    assert newly_clipped(on, off) < 0.001
    assert band_depths(off, truth).max() > 25
    assert np.abs(band_depths(on, truth)).max() < 8
    for before, after in zip(tone_errors(off, truth), tone_errors(on, truth), strict=True):
        assert np.quantile(after, 0.99) < 0.6 * np.quantile(before, 0.99)


def test_grey_cloud_stays_grey():
    off, on = off_and_on(DARK_RIMS, DARK_RIMS.photograph(street("overcast")))
    sky = slice(len(off) // 5)
    cast = tint_of_grey(off[sky], off[sky])
    assert cast > 6  # the rims are cyan
    assert tint_of_grey(on[sky], off[sky]) < cast / 2


def test_a_sky_just_below_white_is_not_lifted_further():
    camera = replace(CLEAR, noise=0, gains=(1.0, (0.96, 1.0, 1.0)))
    picture = np.minimum(np.rint(camera.photograph(street("overcast")) * 1.15), 249)
    off, on = off_and_on(camera, picture.astype(np.uint8))
    assert (on != off).mean() > 0.1
    assert newly_clipped(on, off) < 0.002


def test_a_faultless_camera_is_left_alone():
    off, on = off_and_on(CLEAR, CLEAR.photograph(street("clear")))
    assert (on == off).all()


@pytest.mark.slow
def test_a_profile_keeps_the_vignetting_for_a_scene_that_cannot_show_it(cli, tmp_path):
    write(tmp_path / "street.png", DARK_RIMS.photograph(street("overcast")))
    dusk = worlds.World(np.full((4, 8, 3), 0.02, np.float32))
    write(tmp_path / "dim.png", replace(DARK_RIMS, noise=0).photograph(dusk) // 2)
    cli("fit", "street.png", "-o", "camera.toml")
    cli("convert", "street.png", "--no-parallax", "-o", "fitted.png")
    cli("convert", "street.png", "--profile", "camera.toml", "-o", "saved.png")
    assert psnr(read("saved.png"), read("fitted.png")) > 50

    def seam_over_front(*flags):
        cli("convert", "dim.png", "--profile", "camera.toml", *flags, "--overwrite", "-o", "a.png")
        horizon = read("a.png")[192, :, 1].astype(float)
        return horizon[576] / horizon[384]

    assert seam_over_front("--no-match-exposure") < 0.75
    assert seam_over_front() > 0.85


@pytest.mark.parametrize("name", ["gear360_car_park", "plaza", "insta360air_sideways"])
@pytest.mark.slow
def test_real_skies_do_not_burn_out(cli, footage, name):
    command = "convert", footage / f"labelled/dual_{name}.jpg", "--no-parallax", "--size", "768x384"
    cli(*command, "-o", "on.png")
    cli(*command, "--no-match-exposure", "-o", "off.png")
    assert newly_clipped(read("on.png"), read("off.png")) < 0.003
