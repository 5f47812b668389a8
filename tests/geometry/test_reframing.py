"""Keyframes and grids, through `convert`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ffmpeg, first_frame, lettered_globe, positions_in, psnr, ramp, read, write

from fishstream.geometry.view import Keyframe, View, view_at
from fishstream.render.warper import Renderer

FLIGHT = """version = 1
layout = "equirect"
size = [160, 90]
keyframe = [
    {time = 1.5, yaw = -150, pitch = 20, fov = 60},
    {time = 0.5, yaw = 150, fov = 100},
]
"""


@pytest.fixture
def globe(tmp_path):
    return write(tmp_path / "globe.png", lettered_globe(512))


def flat_by_v360(globe, yaw, pitch, fov):
    upright_fov = 2 * np.degrees(np.arctan(np.tan(np.radians(fov / 2)) * 9 / 16))
    aim = f"yaw={yaw}:pitch={pitch}:h_fov={fov}:v_fov={upright_fov}"
    return first_frame(globe, f"v360=e:flat:w=160:h=90:{aim}")


@pytest.mark.parametrize("sampler", ["opencv", "numba"])
def test_convert_flies_the_short_way_and_builds_maps_only_while_moving(
    cli, globe, tmp_path, monkeypatch, sampler
):
    ffmpeg("-loop", 1, "-r", 10, "-i", globe, "-t", 3, "-c:v", "ffv1", tmp_path / "in.mkv")
    (tmp_path / "flight.toml").write_text(FLIGHT)
    builds, build = [], Renderer.__init__
    monkeypatch.setattr(
        Renderer, "__init__", lambda *given, **more: builds.append(build(*given, **more))
    )
    options = ["--profile", "flight.toml", "--codec", "ffv1", "--sampler", sampler]
    cli("convert", "in.mkv", "-o", "out.mkv", *options)
    assert len(builds) == 11  # of 30 frames: one for each rest, and nine between them
    for number, aim in {0: (150, 0, 100), 10: (180, 10, 80), 29: (-150, 20, 60)}.items():
        frame = first_frame("out.mkv", f"select='eq(n,{number})'")
        assert psnr(frame, flat_by_v360(globe, *aim), blur=1) > 30

    cli("convert", "in.mkv", "-o", "late.mkv", "--start", 1, *options)
    assert psnr(first_frame("late.mkv"), flat_by_v360(globe, 180, 10, 80), blur=1) > 30


@given(st.lists(st.tuples(st.floats(0.1, 5), st.floats(-179, 179)), min_size=2, max_size=6))
def test_a_flight_meets_each_keyframe_without_overshoot_or_a_jolt(steps):
    times, yaws = np.cumsum(steps, axis=0).T
    wrapped = (yaws + 180) % 360 - 180
    keyframes = tuple(Keyframe(t, yaw, 0, 0, 90) for t, yaw in zip(times, wrapped, strict=True))

    def turned(start, stop):
        first, second = (view_at(View(), keyframes, time).yaw for time in (start, stop))
        return (second - first + 180) % 360 - 180

    for start, stop, turn in zip(times, times[1:], np.diff(yaws), strict=False):
        path = [turned(start, time) for time in np.linspace(start, stop, 20)]
        assert path[-1] == pytest.approx(turn, abs=1e-6)
        assert (np.diff(path) * np.sign(turn) > -1e-9).all()
    for time in times:
        speeds = turned(time - 1e-6, time) * 1e6, turned(time, time + 1e-6) * 1e6
        assert speeds[0] == pytest.approx(speeds[1], abs=0.5)


@pytest.fixture
def circle(globe, tmp_path):
    """What a lens on each mount sees of the globe."""

    def film(mount):
        pitch = {"wall": 0, "ceiling": -90, "floor": 90}[mount]
        seen = first_frame(globe, f"v360=e:fisheye:w=400:h=400:h_fov=180:v_fov=180:pitch={pitch}")
        return [write(tmp_path / "in.png", seen), "--no-fit", "--mount", mount]

    return film


@pytest.mark.parametrize(
    ("mount", "aims"),
    [
        ("ceiling", [(yaw, -45, 90) for yaw in (0, 90, 180, -90)]),
        ("floor", [(yaw, 45, 90) for yaw in (0, 90, 180, -90)]),
        ("wall", [(-36, 22, 80), (36, 22, 80), (-36, -22, 80), (36, -22, 80)]),
    ],
)
def test_quad_shows_four_upright_views(cli, globe, circle, mount, aims):
    cli("convert", *circle(mount), "--to", "quad", "--size", "320x180", "-o", "quad.png")
    views = [flat_by_v360(globe, *aim) for aim in aims]
    expected = np.vstack([np.hstack(views[:2]), np.hstack(views[2:])])
    assert psnr(read("quad.png"), expected, blur=1) > 28


def test_quad_on_a_wall_has_no_blind_spot_and_no_black(cli, tmp_path):
    source = write(tmp_path / "in.png", ramp(400, 400))
    cli("convert", source, "--no-fit", "--to", "quad", "--size", "640x360", "-o", "quad.png")
    x, y, is_seen = positions_in(read("quad.png"))
    assert is_seen.all()
    assert np.histogram2d(x.ravel(), y.ravel(), (100, 40), [(100, 300), (160, 240)])[0].all()


@pytest.mark.parametrize("mount", ["ceiling", "floor", "wall"])
def test_a_double_panorama_is_the_panorama_cut_in_two(cli, circle, mount):
    source = circle(mount)
    cli("convert", *source, "--to", "panorama", "--size", "800x200", "-o", "one.png")
    cli("convert", *source, "--to", "double-panorama", "--size", "400x400", "-o", "two.png")
    assert psnr(np.hstack(np.vsplit(read("two.png"), 2)), read("one.png"), blur=1) > 40


def test_a_profile_lays_out_its_own_views_and_leaves_the_spare_cell_black(cli, globe, tmp_path):
    views = "[{yaw = 30}, {pitch = -40, fov = 50}, {projection = 'equirect'}]"
    (tmp_path / "grid.toml").write_text(f"version = 1\nlayout = 'equirect'\nview = {views}")
    cli("convert", globe, "--profile", "grid.toml", "--size", "320x180", "-o", "grid.png")
    whole = first_frame(globe, "scale=160:90:flags=area")
    top = [flat_by_v360(globe, 30, 0, 90), flat_by_v360(globe, 0, -40, 50)]
    expected = np.vstack([np.hstack(top), np.hstack([whole, 0 * whole])])
    assert psnr(read("grid.png"), expected, blur=1) > 30
