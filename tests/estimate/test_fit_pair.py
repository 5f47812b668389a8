"""Two lenses that nothing describes, from the command line to the picture."""

import json
import subprocess
import sys

import cv2
import numpy as np
import pytest
from support import ffmpeg, first_frame, psnr, read, write
from support.fit_pictures import with_noise
from support.fit_rigs import fidelity, landscape, rig, v360_rig

from fishstream import Dewarper

SIZE = (1024, 512)
FRONT_CENTER, BACK_CENTER = (771.5, 252.5), (252.5, 260.5)  # of the default rig


@pytest.fixture
def info(cli, tmp_path):
    def call(picture, *options):
        write(tmp_path / "in.png", picture)
        return json.loads(cli("info", "in.png", "--json", *options).out)

    return call


@pytest.mark.parametrize(
    "faults",
    [
        {},
        {"fov": 187, "twist": (-1, 1, -2), "gains": (0.85, 1)},
        {"fov": 226, "rolls": (0, 180)},
        {"fov": (199, 202), "rolls": (0, 90), "fill": 1.02},
        {"fov": 205, "rolls": (90, 90)},
        {"fov": 205, "rolls": (-90, 90), "stacked": True},
        {"fov": 205, "rolls": (180, 0)},
        {"fov": 204, "darkening": 0.2, "gains": ((1, 0.95, 0.9), (0.8, 0.842, 0.889))},
    ],
    ids=str,
)
def test_a_hidden_rig_gives_back_its_scene(faults):
    picture = rig(landscape(), **faults)
    assert fidelity(Dewarper(size=SIZE)(picture), landscape()) > 38
    assert fidelity(Dewarper(size=SIZE, to="equirect", fit=False)(picture), landscape()) < 28


@pytest.mark.parametrize("renderer", ["formula", "v360"])
def test_small_faults_leave_no_trace(cli, tmp_path, renderer):
    """Circles a few pixels off centre, a twist of a degree, and one lens 15% darker."""
    scene = landscape()
    if renderer == "v360":
        picture, scene = v360_rig(write(tmp_path / "scene.png", scene))
    else:
        picture = rig(scene)
    write(tmp_path / "in.png", picture)
    cli("convert", "in.png", "-o", "out.png", "--size", "1024x512")
    assert fidelity(read(tmp_path / "out.png"), scene) > 50


def test_a_video_needs_no_flag_and_says_what_was_found(cli, tmp_path):
    write(tmp_path / "rig.png", rig(landscape()))
    ffmpeg("-loop", 1, "-i", "rig.png", "-t", 0.3, "-pix_fmt", "yuv420p", "-crf", 12, "in.mp4")
    lines = cli("convert", "in.mp4", "-o", "out.mp4", "--size", "1024x512", "--crf", 12).err
    (line,) = (line for line in lines.splitlines() if "found dual-fisheye" in line)
    assert "--lens-fov" in line
    assert fidelity(first_frame(tmp_path / "out.mp4"), landscape()) > 36


def test_the_values_are_the_rigs_and_the_same_every_time(info):
    found = info(rig(landscape()))
    front, back = found["lenses"]
    assert [front["fov"], back["fov"]] == pytest.approx([197, 197], abs=0.3)
    assert front["center"] + back["center"] == pytest.approx(FRONT_CENTER + BACK_CENTER, abs=0.3)
    assert front["rotation"] == [0, 0, 0]
    assert back["rotation"] == pytest.approx([180.8, -0.6, 1.5], abs=0.1)
    assert front["model"] == "equidistant"
    assert info(rig(landscape())) == found


def test_lenses_with_no_rim_are_found_by_their_overlap(tmp_path):
    write(tmp_path / "scene.png", landscape())
    picture = first_frame(tmp_path / "scene.png", "v360=e:dfisheye:h_fov=204:v_fov=204")
    assert fidelity(Dewarper(size=SIZE)(picture), landscape()) > 34


def striped(scene):
    """With rings around the poles, which cross the seam squarely and so match at any FOV."""
    stripes = 30 * (np.arange(len(scene)) // 20 % 2)
    return scene + stripes.astype(np.uint8)[:, None, None]


@pytest.mark.parametrize(("fov", "back_roll"), [(180, 0), (180, 90), (185, 0)])
def test_lenses_with_no_overlap_are_told_from_those_with_little(info, fov, back_roll):
    picture = rig(striped(landscape()), fov, (0, 0, back_roll), ((0, 0), (0, 0)), fill=1)
    front, back = info(picture)["lenses"]
    assert [front["fov"], back["fov"]] == pytest.approx([fov, fov], abs=0.5)
    assert back["rotation"][2] == pytest.approx(back_roll, abs=0.2)


def test_flags_stay_fixed_and_the_rest_is_fitted(info):
    picture = rig(landscape())
    found = info(picture, "--lens-fov", 195, "--center", "771,252", "--center", "252,260")
    assert [lens["fov"] for lens in found["lenses"]] == [195, 195]
    assert [lens["center"] for lens in found["lenses"]] == [[771, 252], [252, 260]]
    assert found["lenses"][0]["origin"]["fov"] == "flag"
    assert found["seam"]["match"] > 0.9
    turns = ["--lens-rotation", "0,0,0", "--lens-rotation", "180,0,1", "--radius", 248]
    back = info(picture, *turns)["lenses"][1]
    assert (back["rotation"], back["radii"]) == ([180, 0, 1], [248, 248])


def test_a_profile_is_refined_unless_it_forbids_that(info, tmp_path):
    text = 'version = 1\nlayout = "dual-fisheye"\n{}\n[lens]\nfov = 192\nroll = 0\n'
    (tmp_path / "loose.toml").write_text(text.format(""))
    (tmp_path / "firm.toml").write_text(text.format("refine = false"))
    picture = rig(landscape(), rolls=(90, -90))
    front = info(picture, "--profile", "loose.toml")["lenses"][0]
    assert front["fov"] == pytest.approx(197, abs=0.3)
    assert (front["origin"]["fov"], front["rotation"]) == ("profile, refined", [0, 0, 0])
    front = info(picture, "--profile", "firm.toml")["lenses"][0]
    assert (front["fov"], front["radius"]) == (192, 256)


def test_swapped_lenses_put_the_other_axis_at_the_centre():
    picture = rig(landscape(), twist=(0, 0, 0))
    behind = np.roll(landscape(), SIZE[0] // 2, axis=1)
    assert fidelity(Dewarper(size=SIZE, swap_lenses=True)(picture), behind) > 38


@pytest.mark.parametrize("kind", ["black", "plain", "unrelated"])
def test_with_nothing_to_match_the_start_is_kept_with_a_warning(cli, tmp_path, kind):
    pictures = {
        "black": lambda: np.zeros((512, 1024, 3), np.uint8),
        "plain": lambda: with_noise(rig(np.full((512, 1024, 3), 150, np.uint8)), 3),
        "unrelated": lambda: np.hstack(
            [rig(landscape(seed=1))[:, :512], rig(landscape())[:, 512:]]
        ),
    }
    write(tmp_path / "in.png", pictures[kind]())
    result = cli("info", "in.png", "--json")
    lenses = json.loads(result.out)["lenses"]
    assert [(lens["fov"], lens["rotation"][0]) for lens in lenses] == [(190, 0), (190, 180)]
    assert result.err.startswith("warning:")


def test_a_saved_fit_gives_the_same_picture(cli, tmp_path):
    write(tmp_path / "in.png", rig(landscape()))
    assert "FOV 19" in cli("fit", "in.png", "-o", "rig.toml", "--picture", "proof.png").out
    cli("convert", "in.png", "-o", "fresh.png")
    assert "seam" not in cli("convert", "in.png", "-o", "saved.png", "--profile", "rig.toml").err
    assert psnr(read(tmp_path / "fresh.png"), read(tmp_path / "saved.png")) > 60
    proof = read(tmp_path / "proof.png").astype(float)
    # The middle rows of the last strip before, and of the last strip after.
    before, after = (np.diff(proof[-end : 32 - end], axis=2).std() for end in (328, 72))
    assert after < before / 1.2


@pytest.mark.slow
def test_the_real_shots_meet_at_the_seam(footage, tmp_path):
    scorer = footage.parent / "tools" / "seam_score.py"
    for name, least in ("theta_s_kitchen", 0.6), ("unknown_library_1", 0.65):
        picture = cv2.imread(str(footage / "dual" / f"{name}.jpg"))
        sides = [
            write(tmp_path / f"{side}.bmp", Dewarper(seam=side)(picture))
            for side in ("front", "back")
        ]
        assert float(subprocess.check_output([sys.executable, scorer, *sides])) > least
