"""If vector kernels cannot be compiled, one warning is given, and numpy draws the same pictures.

Each failure is staged in a child process, which runs this file.
"""

import logging
import os
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.lens import Lens
from fishstream.geometry.view import View
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.system.vector import kernels

SIZE = (384, 192)
YUV = PixelFormat(is_yuv=True, channels=1, full_range=False, chroma_step=(2, 2))
TANGENTIAL = Lens.calibrated("unified", (1.2, -0.1, 0.02, 0.01, -0.01), (180, 180), (192, 96), SIZE)
CAMERAS = {
    layout: Camera(layout, default_lenses(layout, SIZE))
    for layout in ("fisheye", "dual-fisheye", "equirect", "cubemap", "gopro-max")
}
CAMERAS["tangential"] = Camera(lenses=(TANGENTIAL,))
CAMERAS["table"] = Camera(lenses=(Lens("stereographic", 340),))  # no polynomial fits this
VIEWS = {"separable": View("equirect", 360, 40, 25, 10), "dense": View("little-planet", 270, 30)}


def textured(pixels):
    rng = np.random.default_rng(0)
    frame = Frame.empty(SIZE, pixels)
    for plane in frame.planes:
        plane[:] = cv2.resize(rng.uniform(40, 215, (12, 24, *plane.shape[2:])), plane.shape[1::-1])
    return frame


def render_all(sampler):
    """Return every level of each case's output."""
    cases = {
        f"{name} {rays}": Settings(camera, (view,), SIZE, sampler=sampler)
        for name, camera in CAMERAS.items()
        for rays, view in VIEWS.items()
    }
    levels = {}
    for name, settings in cases.items():
        for pixels, interp in (YUV, "linear"), (PixelFormat(), "cubic"):
            out = Warper().warp(textured(pixels), replace(settings, interp=interp))
            levels[f"{name} {interp}"] = all_levels(out)
    return levels | render_stitched(sampler)


def render_stitched(sampler):
    """Return the same for two lenses that differ in exposure, and do not line up."""
    lenses = tuple(replace(lens, fov=200) for lens in CAMERAS["dual-fisheye"].lenses)
    filming = Settings(CAMERAS["equirect"], (View("dual-fisheye", 202),), SIZE)
    plain = Settings(Camera("dual-fisheye", lenses), (VIEWS["separable"],), SIZE, sampler=sampler)
    levels = {}
    for pixels in YUV, PixelFormat():
        frame = Warper().warp(textured(pixels), filming)
        back_lens = frame.planes[0][:, : SIZE[0] // 2]
        back_lens[:] = back_lens * 0.8
        for correction in "none", "match_exposure", "parallax":
            settings = plain if correction == "none" else replace(plain, **{correction: True})
            levels[f"stitched {pixels.is_yuv} {correction}"] = all_levels(
                Warper().warp(frame, settings)
            )
    return levels


def all_levels(frame):
    return np.concatenate([plane.ravel() for plane in frame.planes]).astype(int)


def break_kernel(name):
    """Make one kernel fail in numba's compiler. The others still come from the cache."""
    compiled = kernels.compiled

    def compile_or_break(function, **options):
        is_broken = function.__qualname__.startswith(name)
        return compiled(
            (lambda words: words.no_such_attribute) if is_broken else function, **options
        )

    kernels.compiled = compile_or_break


@pytest.fixture(scope="module")
def expected():
    return render_all("opencv")


@pytest.mark.parametrize("correction", ["match_exposure", "parallax"])
def test_the_scene_needs_each_correction(expected, correction):
    changes = expected[f"stitched True {correction}"] - expected["stitched True none"]
    assert np.abs(changes).max() > 10


def test_every_kernel_compiles_here():
    """Without this, the fallback would hide a broken kernel from the other tests."""
    render_all("numba")
    assert not kernels._first_failure.locked()


@pytest.mark.parametrize(
    "failure",
    [
        "NUMBA_DISABLE_JIT",
        "sample_cells",  # fails while a frame is drawn
        pytest.param("classify_cells", marks=pytest.mark.slow),  # fails while maps are built
        pytest.param("numba.core.cgutils", marks=pytest.mark.slow),
    ],
)
def test_the_fallback_warns_once_and_draws_the_same_pictures(tmp_path, expected, failure):
    environment = os.environ | {"FISHSTREAM_THREADS": "4"}
    if failure == "NUMBA_DISABLE_JIT":
        environment[failure] = "1"
    elif failure == "numba.core.cgutils":
        environment["NUMBA_CACHE_DIR"] = str(tmp_path)
    command = [sys.executable, __file__, failure, tmp_path / "levels.npz"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    [warning] = result.stderr.splitlines()
    assert "cannot compile the vector kernels" in warning

    with np.load(tmp_path / "levels.npz") as found:
        for name, levels in expected.items():
            errors = np.abs(found[name] - levels)
            assert errors.max() <= 1, name
            assert errors.mean() < 0.01, name


if __name__ == "__main__":
    _, failure, path = sys.argv
    logging.basicConfig()
    if failure == "numba.core.cgutils":
        import numba.core.registry

        # numba's own modules keep what they have imported, so only ours meet the change.
        numba.core.registry.cpu_target.target_context.refresh()
        del numba.core.cgutils.for_range_slice
    elif failure != "NUMBA_DISABLE_JIT":
        break_kernel(failure)
    np.savez(path, **render_all("numba"))
