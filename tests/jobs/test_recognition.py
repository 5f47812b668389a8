"""What the commands make of a picture with no flags, and what they say when they are not sure."""

import json
import shlex
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from support import first_frame, read, write
from support.fit_rigs import landscape, look, rig
from support.rigs import Rig
from support.worlds import street, to_linear

from fishstream import Dewarper
from fishstream.config import ConvertConfig
from fishstream.demo import DemoSource
from fishstream.frames import Frame
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.jobs.plan import make_plan
from fishstream.media.read.source import SingleFrameSource
from fishstream.profiles.schema import Profile


@cache
def room(mount="wall", fov=180.0, side=384):
    """The demo's room, which the networks never saw."""
    [lens] = default_lenses("fisheye", (side, side))
    camera = Camera("fisheye", (lens.with_fov(fov),), mount)
    return next(DemoSource(camera, (side, side)).frames()).planes[0]


def photo(width=600, height=300):
    y, x = np.indices((height, width)) - np.reshape((height / 2, width / 2), (2, 1, 1))
    return look(landscape(), np.dstack([x, y, np.full_like(x, width / 2)]))


def plan_for(picture, tag=None, defaults=None, **options):
    source = SingleFrameSource(Frame.of(picture))
    source.info = replace(source.info, declared=Profile(tag or {}))
    return make_plan(source, ConvertConfig.from_options(options), defaults)


@pytest.fixture
def info(cli, tmp_path):
    def run(picture, *flags):
        return json.loads(cli("info", write(tmp_path / "in.png", picture), "--json", *flags).out)

    return run


@pytest.mark.parametrize(
    ("output", "layout", "stereo"),
    [
        ("e:out_stereo=tb:w=512:h=256", "equirect", "top-bottom"),
        ("e:out_stereo=tb:w=640:h=180", "equirect", "top-bottom"),
        ("e:out_stereo=sbs:w=512:h=256", "equirect", "side-by-side"),
        ("he:out_stereo=sbs:w=384:h=384", "half-equirect", "side-by-side"),
        ("c3x2:w=576:h=384", "cubemap", None),
        ("c6x1:w=1152:h=192", "cubemap", None),
        ("c1x6:w=192:h=1152", "cubemap", None),
        ("eac:w=576:h=384", "eac", None),
    ],
)
def test_what_ffmpeg_writes_is_recognised(info, tmp_path, output, layout, stereo):
    scene = write(tmp_path / "scene.png", landscape())
    found = info(first_frame(scene, f"v360=e:{output}"))
    assert (found["layout"], found["stereo"], found["layout_is_sure"]) == (layout, stereo, True)


def test_eac_is_recognised_in_youtubes_shape(info, tmp_path):
    scene = write(tmp_path / "scene.png", landscape())
    assert info(first_frame(scene, "v360=e:eac:w=640:h=360"))["layout"] == "eac"


@pytest.mark.parametrize("is_upright", [False, True])
def test_a_cross_is_recognised_and_folded(tmp_path, is_upright):
    scene = write(tmp_path / "scene.png", landscape())
    right, left, up, down, front, back = np.hsplit(first_frame(scene, "v360=e:c6x1:w=960:h=160"), 6)
    gap = np.full_like(up, 255)
    rows = [[gap, up, gap, gap], [left, front, right, back], [gap, down, gap, gap]]
    if is_upright:
        rows = [*(row[:3] for row in rows), [gap, back[::-1, ::-1], gap]]
    cross = np.vstack([np.hstack(row) for row in rows])
    assert not plan_for(cross).estimation.alternatives
    sphere = Dewarper(to="equirect", size=(1024, 512))(cross)
    assert cv2.PSNR(sphere, landscape()) > 33


@pytest.mark.parametrize(("axis", "stereo"), [(1, "side-by-side"), (0, "top-bottom")])
def test_two_circles_that_agree_are_eyes_unless_told_otherwise(info, axis, stereo):
    eyes = np.concatenate([room(), np.roll(room(), 3, axis=1)], axis=axis)
    found = info(eyes)
    assert (found["layout"], found["stereo"]) == ("stereo-fisheye", stereo)
    assert info(eyes, "--stereo", "none")["layout"] == "dual-fisheye"


def test_an_ordinary_photo_is_converted_with_a_warning_whose_flags_work(cli, info, tmp_path):
    found = info(photo())
    assert not found["layout_is_sure"]
    assert "--from perspective" in found["alternatives"]
    warning = cli("convert", "in.png", "-o", "out.png").err
    assert "not sure" in warning
    assert read(tmp_path / "out.png").any()
    for flags in found["alternatives"]:
        assert flags in warning
        assert info(photo(), *shlex.split(flags))["layout_is_sure"]


def in_sunlight(picture, exposure):
    """As linear light, with a sun that is 50,000 times as bright as white."""
    light = to_linear(picture)
    cv2.circle(light, (300, 120), 4, (5e4,) * 3, cv2.FILLED)
    return light * np.float32(exposure)


@pytest.mark.parametrize("exposure", [1e-7, 1e-3, 1, 1e4])
def test_an_hdr_panorama_is_recognised_at_any_exposure(cli, tmp_path, exposure):
    cv2.imwrite(str(tmp_path / "in.hdr"), in_sunlight(landscape(), exposure))
    found = json.loads(cli("info", "in.hdr", "--json").out)
    assert (found["layout"], found["layout_is_sure"]) == ("equirect", True)


def test_an_array_of_light_is_recognised_despite_its_sun():
    plan = plan_for(in_sunlight(landscape(), 1))
    assert (plan.settings.camera.layout, plan.estimation.alternatives) == ("equirect", ())
    plan = plan_for(in_sunlight(room(), 1))
    assert (plan.settings.camera.layout, plan.estimation.clear_rims) == ("fisheye", (True,))


def test_a_lens_flag_rules_out_an_ordinary_photo(info):
    found = info(photo(400, 300), "--lens-fov", 150)
    assert (found["layout"], found["layout_is_sure"]) == ("fisheye", True)


@pytest.mark.parametrize(
    ("picture", "tag", "advice"),
    [
        (lambda: rig(landscape()), {}, "--from dual-fisheye"),
        (lambda: np.vstack([landscape()] * 2), {}, "--from equirect --stereo top-bottom"),
        (landscape, {"stereo": "top-bottom"}, "--from equirect --stereo none"),
        (photo, {}, "--from perspective"),
    ],
)
def test_a_tag_is_obeyed_but_a_picture_that_contradicts_it_warns(caplog, picture, tag, advice):
    plan = plan_for(picture(), {"layout": "equirect", **tag}, eye="left")
    assert plan.settings.camera.layout == "equirect"
    [record] = caplog.records
    assert record.levelname == "WARNING"
    assert advice in record.message


def test_a_true_tag_gets_no_word(caplog):
    caplog.set_level("INFO", "fishstream")
    plan_for(landscape(), {"layout": "equirect"})
    plan_for(np.zeros((200, 400, 3), np.uint8), {"layout": "equirect"})
    plan_for(landscape()[100:400, 200:800], {"layout": "equirect", "margins": (0.2,) * 4})
    assert not caplog.records


def test_the_usual_line_is_short(caplog):
    caplog.set_level("INFO", "fishstream")
    plan_for(rig(landscape()))
    [record] = caplog.records
    assert record.levelname == "INFO"
    assert "found dual-fisheye" in record.message
    assert len(record.message) < 100


@pytest.mark.parametrize("mount", ["wall", "ceiling", "floor"])
def test_the_mount_is_estimated_and_used_only_on_request(info, mount):
    found = info(room(mount), "--lens-fov", 180)
    assert (found["likely_mount"], found["mount"]) == (mount, "wall")
    found = info(room(mount), "--lens-fov", 180, "--mount", "auto")
    assert (found["mount"], found["origin"]["mount"]) == (mount, "estimate")


def test_convert_suggests_the_mount_that_a_preview_takes(cli, tmp_path):
    write(tmp_path / "in.png", room("ceiling"))
    assert "--mount auto" in cli("convert", "in.png", "-o", "a.png", "--lens-fov", 180).err
    assert "--mount" not in cli("convert", "in.png", "-o", "b.png", "--mount", "wall").err

    def previewed(**options):
        plan = plan_for(room("ceiling"), defaults={"mount": "auto"}, lens_fov=180, **options)
        return plan.settings.camera.mount

    assert previewed() == "ceiling"
    assert previewed(mount="floor") == "floor"
    assert previewed(fit=False) == "wall"


def test_straight_edges_give_the_fov_of_a_lens_that_nothing_describes(info):
    [lens] = info(room(fov=215.0, side=800))["lenses"]
    assert lens["fov"] == pytest.approx(215, abs=6)
    assert lens["origin"]["fov"] == "estimate"
    assert info(room(fov=215.0, side=800), "--radius", 400)["lenses"][0]["fov"] == 180
    assert info(room(fov=183.0, side=800))["lenses"][0]["fov"] == 180


def test_bent_edges_tell_a_lens_that_fills_the_frame_from_a_photo(info):
    found = info(room(fov=160.0, side=1000)[200:800, 100:900])
    assert (found["layout"], found["layout_is_sure"]) == ("fisheye", True)
    assert found["lenses"][0]["fov"] == pytest.approx(160, abs=8)


@pytest.mark.parametrize("turns", [1, 3])
@pytest.mark.parametrize("name", ["gopro_fusion_video_forest", "gopro_fusion_photo_path"])
def test_sideways_lenses_come_out_upright(footage, name, turns):
    paths = (footage / "dual" / f"{name}_{side}.jpg" for side in ("back", "front"))
    back, front = (
        cv2.resize(read(path), (500, 500), interpolation=cv2.INTER_AREA) for path in paths
    )
    upright = np.hstack([back, front])
    sideways = np.hstack([np.rot90(back, -turns), np.rot90(front, turns)])
    expected, result = (Dewarper(size=(128, 64))(picture) for picture in (upright, sideways))
    assert plan_for(upright).estimation.roll == 0
    assert cv2.PSNR(result, expected) > 22


def test_sideways_lenses_in_a_rendered_street_come_out_upright():
    upright = Rig(side=384, supersampling=1).photograph(street())
    back, front = np.hsplit(upright, 2)
    sideways = np.hstack([np.rot90(back, -1), np.rot90(front, 1)])
    assert plan_for(upright).estimation.roll == 0
    assert abs(plan_for(sideways).estimation.roll) == 90
    expected, result = (Dewarper(size=(128, 64))(picture) for picture in (upright, sideways))
    assert cv2.PSNR(result, expected) > 22


@pytest.mark.parametrize("seed", range(4))
def test_a_scene_with_no_up_is_not_rolled(seed):
    random = np.random.default_rng(seed)
    size = 1024, 512
    blotches = sum(
        cv2.resize(
            random.normal(0, contrast, (rows, 2 * rows)), size, interpolation=cv2.INTER_CUBIC
        )
        for rows, contrast in ((6, 30), (24, 24), (96, 18))
    )
    scene = np.dstack([(128 + blotches).clip(10, 245).astype(np.uint8)] * 3)
    plan = plan_for(rig(scene))
    assert plan.settings.camera.layout == "dual-fisheye"
    assert plan.estimation.roll == 0
