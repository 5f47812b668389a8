"""Which of the flags, the profile, the file and the picture decides, and what `info` says of it."""

import json
import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import first_frame, lettered_globe, read, worlds, write
from support.fit_pictures import lens_picture, round_circle, scenery
from support.fit_rigs import landscape, rig
from support.rigs import Rig

from fishstream import Dewarper
from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.plan import make_plan, refit
from fishstream.media.read.source import SingleFrameSource
from fishstream.profiles.schema import Profile

SIZE = (640, 400)


def one_circle():
    return lens_picture(SIZE, round_circle(300, 190, 170))


def plan_for(picture, declared=None, **options):
    source = SingleFrameSource(Frame.of(picture))
    source.info = replace(source.info, declared=declared or Profile())
    return make_plan(source, ConvertConfig.from_options(options))


def test_each_value_comes_from_the_strongest_that_states_it(tmp_path):
    (tmp_path / "p.toml").write_text('version = 1\n[lens]\nfov = 200\nmodel = "equisolid"\n')
    said = {"fov": 210, "model": "stereographic", "radius": (0.25, 0.4)}
    declared = Profile({"layout": "fisheye"}, (said,))
    plan = plan_for(one_circle(), declared, profile=tmp_path / "p.toml", lens_fov=190)
    (lens,) = plan.settings.camera.lenses
    assert (lens.fov, lens.model, lens.radius) == (190, "equisolid", (0.25, 0.4))
    assert lens.center_pixels(SIZE) == pytest.approx((300, 190), abs=0.3)
    origins = ["profile", "flag", "estimate", "file", "default"]
    assert list(plan.origins.lenses[0].values()) == origins


def test_another_layout_drops_the_files_lenses():
    declared = Profile({"layout": "dual-fisheye"}, ({"fov": 200, "center": (0.75, 0.5)},) * 2)
    (lens,) = plan_for(one_circle(), declared, layout="fisheye").settings.camera.lenses
    assert lens.fov == 180
    assert lens.center_pixels(SIZE) == pytest.approx((300, 190), abs=0.3)


def test_no_fit_estimates_nothing(caplog):
    caplog.set_level("INFO", "fishstream")
    settings = plan_for(rig(landscape()), fit=False).settings
    assert [(lens.fov, lens.radius) for lens in settings.camera.lenses] == [(190, (0.25, 0.5))] * 2
    assert not settings.match_exposure
    assert not caplog.records


@pytest.mark.parametrize(("size", "radius"), [((400, 400), 200), (SIZE, math.hypot(320, 200))])
def test_with_no_edge_the_frame_stands_in(cli, tmp_path, size, radius):
    write(tmp_path / "in.png", scenery(*size))
    (lens,) = json.loads(cli("info", "in.png", "--json").out)["lenses"]
    assert lens["radii"] == pytest.approx([radius] * 2, abs=0.01)
    assert lens["edge_found"] is False
    assert "no edge found" in cli("convert", "in.png", "-o", "out.png").err


def test_info_tells_what_convert_does(cli, tmp_path):
    write(tmp_path / "in.png", one_circle())
    text = cli("info", "in.png", "--lens-fov", 200, "--mount", "ceiling").out
    cli("convert", "in.png", "-o", "out.png", "--lens-fov", 200, "--mount", "ceiling")
    height, width = cv2.imread(str(tmp_path / "out.png")).shape[:2]
    for part in "fisheye (estimate)", "200.0 (flag)", "170.0 (estimate)", f"{width}x{height}":
        assert part in text


def test_an_untagged_sphere_is_left_a_sphere():
    assert plan_for(landscape()).settings.camera.layout == "equirect"


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 4, 3), (16, 32, 4), (100, 200), (200, 100)])
@pytest.mark.parametrize("layout", ["auto", "dual-fisheye"])
def test_tiny_and_odd_frames_are_no_error(shape, layout):
    picture = np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)
    assert np.isfinite(Dewarper(layout=layout, parallax=True)(picture)).all()


def test_fitting_again_keeps_the_view_and_the_mount():
    picture = rig(landscape())
    settings = plan_for(picture, fit=False, to="perspective", yaw=40, mount="floor").settings
    fitted = refit([Frame.of(picture)], settings)
    assert (fitted.views, fitted.camera.mount) == (settings.views, "floor")
    assert fitted.camera.lenses[1].roll == pytest.approx(1.5, abs=0.1)
    assert refit([Frame.of(np.zeros_like(picture))], fitted) == fitted


def test_fit_finds_one_lens_fov_from_straight_edges(cli, footage, tmp_path):
    scene = cv2.imread(str(footage / "equirect" / "theta_s_jobsite_5k.jpg"))
    film = Dewarper(layout="equirect", to="fisheye", fov=205, size=(1200, 1200))
    write(tmp_path / "in.png", film(scene))
    assert "give or take" in cli("fit", "in.png", "-o", "lens.toml").out
    (lens,) = json.loads(cli("info", "in.png", "--json", "--profile", "lens.toml").out)["lenses"]
    assert lens["fov"] == pytest.approx(205, abs=10)


def test_fit_finds_the_fov_of_a_rendered_room(cli, tmp_path):
    camera = Rig(lenses=1, side=640, fov=205, curve="equidistant", supersampling=1)
    write(tmp_path / "in.png", camera.photograph(worlds.room()))
    assert "give or take" in cli("fit", "in.png", "-o", "lens.toml").out
    (lens,) = json.loads(cli("info", "in.png", "--json", "--profile", "lens.toml").out)["lenses"]
    assert lens["fov"] == pytest.approx(205, abs=10)


def test_fit_admits_that_it_cannot_tell_and_overwrites_nothing(cli, refused, tmp_path):
    write(tmp_path / "in.png", one_circle())
    assert "too few straight edges" in cli("fit", "in.png", "-o", "lens.toml").err
    assert "--overwrite" in refused("fit", "in.png", "-o", "lens.toml", status=1)
    assert "is the input" in refused("fit", "in.png", "-o", "x", "--picture", "in.png", status=2)


@pytest.mark.parametrize(
    ("filters", "packing", "layout"),
    [
        ("e:out_stereo=tb:w=256:h=128", "top-bottom", "equirect"),
        ("he:out_stereo=sbs:w=128:h=128", "side-by-side", "half-equirect"),
    ],
)
def test_stereo_names_the_packing_and_the_layout_follows(cli, tmp_path, filters, packing, layout):
    scene = write(tmp_path / "scene.png", lettered_globe(256))
    source = write(tmp_path / "in.png", first_frame(scene, f"v360=e:{filters}"))
    found = json.loads(cli("info", source, "--stereo", packing, "--no-fit", "--json").out)
    assert (found["layout"], found["stereo"]) == (layout, packing)


def test_stereo_makes_two_circles_a_pair_of_eyes(cli, tmp_path):
    source = write(tmp_path / "in.png", np.zeros((256, 128, 3), np.uint8))
    flags = "--from", "fisheye", "--stereo", "top-bottom", "--no-fit", "--json"
    found = json.loads(cli("info", source, *flags).out)
    assert (found["layout"], found["stereo"]) == ("stereo-fisheye", "top-bottom")
    assert [lens["center"] for lens in found["lenses"]] == [[63.5, 63.5], [63.5, 191.5]]
    one = json.loads(cli("info", source, *flags, "--eye", "right").out)
    assert 2 * one["output"]["size"][0] == found["output"]["size"][0]


def test_a_portrait_source_gets_a_portrait_view(cli, tmp_path):
    source = write(tmp_path / "in.png", np.zeros((640, 360, 3), np.uint8))
    width, height = json.loads(cli("info", source, "--no-fit", "--json").out)["output"]["size"]
    assert height / width == pytest.approx(16 / 9, abs=0.03)


def test_parallax_is_on_where_a_file_is_fitted(cli, tmp_path, footage):
    (tmp_path / "off.toml").write_text("version = 1\nparallax = false\n")
    source = tmp_path / "in.png"
    write(source, cv2.resize(read(footage / "dual/gear360_road.jpg"), (1024, 512)))

    def parallax(*flags):
        return json.loads(cli("info", source, "--json", *flags).out)["output"]["parallax"]

    assert parallax()
    assert not parallax("--no-fit")
    assert not parallax("--no-parallax")
    assert not parallax("--profile", "off.toml")
    assert parallax("--no-fit", "--parallax")


def test_parallax_is_on_for_a_fitted_file_but_not_for_a_frame_in_memory(cli, tmp_path):
    picture = rig(landscape())
    source = write(tmp_path / "in.png", picture)
    (tmp_path / "off.toml").write_text("version = 1\nparallax = false\n")

    def parallax(*flags):
        return json.loads(cli("info", source, "--json", *flags).out)["output"]["parallax"]

    assert parallax()
    assert not parallax("--profile", "off.toml")
    assert not parallax("--no-fit")
    assert not plan_for(picture).settings.parallax


def test_with_no_fit_only_a_flag_matches_exposure(tmp_path):
    (tmp_path / "on.toml").write_text("version = 1\nmatch_exposure = true\n")
    picture = rig(landscape())
    assert not plan_for(picture, fit=False, profile=tmp_path / "on.toml").settings.match_exposure
    assert plan_for(picture, fit=False, match_exposure=True).settings.match_exposure
