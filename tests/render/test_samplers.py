"""Which sampler is used, and that the choice does not show."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import ffmpeg, make_clip

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.view import View
from fishstream.render import sampling
from fishstream.render.stitch.mesh import LensCorrection, StitchCorrections
from fishstream.render.stitch.stitcher import StitchConfig, Stitcher
from fishstream.render.warper import Renderer
from fishstream.settings import Settings


@pytest.mark.parametrize("view", [["--yaw", 33], ["--to", "quad", "--size", "98x54"]])
def test_both_samplers_give_the_same_video(cli, tmp_path, view):
    make_clip(tmp_path / "in.mp4", seconds=0.1, sound=False)
    planes = []
    for sampler in ("opencv", "numba"):
        options = ["--no-fit", "--codec", "ffv1", "--sampler", sampler, *view]
        cli("convert", "in.mp4", "-o", f"{sampler}.mkv", *options)
        planes.append(
            np.frombuffer(ffmpeg("-i", f"{sampler}.mkv", "-f", "rawvideo", "-"), np.uint8)
        )
    assert 0 < np.abs(planes[0].astype(int) - planes[1]).max() <= 2


@pytest.mark.parametrize(
    ("machine", "asked", "is_fast"),
    [
        ("x86_64", "auto", True),
        ("AMD64", "auto", True),
        ("aarch64", "auto", True),
        ("arm64", "auto", True),
        ("riscv64", "auto", False),
        ("riscv64", "numba", True),
        ("x86_64", "opencv", False),
    ],
)
def test_auto_takes_the_fast_sampler_where_it_is_tested(monkeypatch, machine, asked, is_fast):
    monkeypatch.setattr(sampling.platform, "machine", lambda: machine)
    settings = Settings(Camera(), (View(),), interp="linear", sampler=asked)
    assert sampling.uses_grid_sampler(settings, (64, 64), yuv(10)) == is_fast


def yuv(depth):
    return PixelFormat(is_yuv=True, channels=1, depth=depth, full_range=False, chroma_step=(2, 2))


def textured(size, pixels):
    rng = np.random.default_rng(0)
    frame = Frame.empty(size, pixels)
    for plane in frame.planes:
        coarse = cv2.resize(rng.random((size[1] // 12 + 1, size[0] // 12 + 1)), plane.shape[::-1])
        plane[:] = coarse * (2**pixels.depth - 1)
    return frame


@pytest.mark.parametrize(("depth", "interp"), [(8, "linear"), (10, "cubic")])
@pytest.mark.parametrize("layout", ["fisheye", "dual-fisheye", "equirect", "eac"])
@pytest.mark.parametrize("size", [(642, 321), (150, 74)])  # the second is supersampled
def test_the_fast_sampler_draws_what_the_reference_does(layout, size, depth, interp):
    frame = textured((600, 400) if layout == "eac" else (640, 320), yuv(depth))
    camera = Camera(layout, default_lenses(layout, frame.size))
    view = View("equirect", 360, 40, 25, 10)
    fast, reference = (
        Renderer(
            Settings(camera, (view,), size, interp=interp, sampler=name), frame.size, yuv(depth)
        )
        for name in ("numba", "opencv")
    )
    assert fast.uses_grid
    for own, expected in zip(
        *(each.render(frame).planes for each in (fast, reference)), strict=True
    ):
        error = cv2.absdiff(own, expected) / 2 ** (depth - 8)
        assert error.mean() < 0.1
        # In a plane's outermost sample the fast cubic is linear.
        assert np.quantile(error, 1 if interp == "linear" else 0.999) <= 2


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 40), (6, 6)])
@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_a_source_smaller_than_a_window_is_still_drawn(size, interp):
    frame = Frame.empty(size, yuv(8))
    for plane in frame.planes:
        plane.fill(99)
    settings = Settings(Camera("equirect", ()), (View(),), (8, 8), interp=interp, sampler="numba")
    assert all(
        (plane == 99).all() for plane in Renderer(settings, size, yuv(8)).render(frame).planes
    )


class FixedStitcher(Stitcher):
    """Gives each lens its own smooth shifts and gains, and routes the seam."""

    def corrections(self, frame):
        made = []
        for mesh in self._meshes:
            ring = (mesh.fade(6, 25) * mesh.side)[..., None].astype(np.float32)
            wave = np.sin(mesh.pixels / 60)
            route = np.float32(mesh.fade(0, 5) * (mesh.side > 0) * 0.8 * self.config.joins_lenses)
            gains = 1 + 0.1 * mesh.side + 0.05 * wave[..., :1]
            gains = np.dstack([gains, gains + 0.08 * mesh.side * wave])
            made.append(LensCorrection(3 * ring * wave, route, gains))
        return StitchCorrections(made, 0.97)


@pytest.mark.parametrize("seam", ["blend", "cut", "front"])
@pytest.mark.parametrize("views", [(View("equirect", 360, 40, 25),), (View(yaw=90), View(yaw=-80))])
def test_stitching_while_sampling_equals_stitching_first(seam, views):
    globe = textured((640, 320), yuv(8))
    filming = Settings(Camera("equirect", ()), (View("dual-fisheye", 200),), (960, 480))
    frame = Renderer(filming, globe.size, globe.format).render(globe)
    lenses = tuple(replace(lens, fov=200) for lens in default_lenses("dual-fisheye", frame.size))
    settings = Settings(Camera("dual-fisheye", lenses), views, (500, 250), seam=seam, parallax=True)
    stitcher = FixedStitcher(StitchConfig.of(frame, settings))
    fast, reference = (
        Renderer(replace(settings, sampler=name), frame.size, frame.format)
        for name in ("numba", "opencv")
    )
    pictures = fast.render(frame, None, stitcher), reference.render(frame, None, stitcher)
    for own, expected, plain in zip(
        *(p.planes for p in (*pictures, fast.render(frame))), strict=True
    ):
        assert cv2.absdiff(plain, expected).mean() > 3
        assert cv2.absdiff(own, expected).mean() < 1  # the reference resamples and rounds twice
