"""`fishstream calibrate`, on real boards and on boards seen through a known 220 degree lens."""

import json
import os
import re
import shutil

import cv2
import numpy as np
import pytest
import yaml
from PIL import Image
from support import boards, ffmpeg, read, write
from support.lens_formulas import rays_within

from fishstream.estimate.board_calibration import calibrate
from fishstream.jobs.calibrate import choose_format, find_boards, list_inputs, save_calibration
from fishstream.profiles.files import load_profile
from fishstream.profiles.importers.calibration import adapt_to_frame
from fishstream.profiles.resolve import resolve_camera

BOARD = "--board", "8x6"


@pytest.fixture(scope="module")
def stills(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stills")
    for index, picture in enumerate(boards.board_pictures(boards.varied_poses())):
        write(folder / f"{index:02}.png", picture)
    return folder


@pytest.fixture(scope="module")
def result(stills):
    return calibrate(find_boards(list_inputs([stills]), (8, 6), lambda *_: None))


def lens_in(path, size=boards.SIZE):
    return resolve_camera(adapt_to_frame(load_profile(path), size, {}), size).lenses[0]


def worst_degrees(lens):
    """The largest angle between the true ray of a pixel and the lens's, out to the true rim."""
    radius, around = np.meshgrid(np.linspace(0, boards.RADIUS, 100), np.arange(0, 6.3, 0.3))
    direction = np.dstack([np.cos(around), np.sin(around)])
    angle = boards.true_angle(radius)[..., None]
    true_rays = np.dstack([direction * np.sin(angle), np.cos(angle)])
    rays = lens.unproject(boards.CENTER + radius[..., None] * direction, boards.SIZE)
    return np.degrees(np.linalg.norm(rays - true_rays, axis=-1).max())


def test_a_220_degree_lens_is_recovered_to_its_rim(result):
    assert result.dropped == ()
    assert result.covered_fov > 205
    assert result.lens.fov == pytest.approx(220, abs=1)
    assert worst_degrees(result.lens) < 0.1


@pytest.mark.parametrize(("name", "most"), [("board_a_8x6", 0.39), ("board_b_8x6", 0.12)])
def test_real_boards(cli, footage, name, most):
    folder = footage / "calib" / name
    found = json.loads(cli("calibrate", folder, *BOARD, "-o", "lens.toml", "--json").out)
    assert found["views"] == 15
    assert found["rms"] <= most
    assert len(found["focal"]) == 2
    if name == "board_a_8x6":
        published = lens_in(folder / "published_pyocamcalib.json", found["size"])
        assert np.hypot(*np.subtract(found["center"], (543.986, 377.649))) < 1.5
        rays = rays_within(80)
        radii = [
            np.linalg.norm(lens.project(rays, found["size"]) - found["center"], axis=1)
            for lens in (published, lens_in("lens.toml", found["size"]))
        ]
        assert np.abs(radii[0] - radii[1]).max() < 4


@pytest.mark.parametrize(
    ("name", "asked"),
    [(f"lens.{suffix}", None) for suffix in ("toml", "YAML", "xml", "json", "npz")]
    + [("lens.yaml", "ros")],
)
def test_each_output_loads_as_the_same_lens(result, tmp_path, name, asked):
    path = tmp_path / name
    save_calibration(result, path, choose_format(path, asked))
    rays = rays_within(109)
    difference = lens_in(path).project(rays, boards.SIZE) - result.lens.project(rays, boards.SIZE)
    assert np.abs(difference).max() < 1e-4
    assert load_profile(path).top["refine"] is False


def test_opencv_and_ros_can_read_their_files(result, tmp_path):
    save_calibration(result, tmp_path / "opencv.yaml", "opencv")
    file = cv2.FileStorage(str(tmp_path / "opencv.yaml"), cv2.FILE_STORAGE_READ)
    matrix, terms = (
        file.getNode(key).mat() for key in ("camera_matrix", "distortion_coefficients")
    )
    rays, still = rays_within(89), np.zeros(3)
    pixels, _ = cv2.fisheye.projectPoints(rays[None], still, still, matrix, terms)
    assert np.abs(pixels.reshape(-1, 2) - result.lens.project(rays, boards.SIZE)).max() < 1e-6

    save_calibration(result, tmp_path / "ros.yaml", "ros")
    ros = yaml.safe_load((tmp_path / "ros.yaml").read_text())
    assert ros["distortion_model"] == "equidistant"
    assert ros["camera_matrix"] == {"rows": 3, "cols": 3, "data": matrix.ravel().tolist()}
    assert len(ros["projection_matrix"]["data"]) == 12


def test_a_video(cli, stills):
    ffmpeg(
        "-r", 15, "-i", stills / "%02d.png", "-r", 30, "-crf", 16, "-pix_fmt", "yuv420p", "in.mp4"
    )
    found = json.loads(cli("calibrate", "in.mp4", *BOARD, "-o", "lens.toml", "--json").out)
    assert 11 <= found["views"] <= 15
    assert any("adds little" in each["reason"] for each in found["dropped"])
    assert worst_degrees(lens_in("lens.toml")) < 0.3


def test_bad_views_are_named_and_dropped(cli, stills, tmp_path):
    folder = tmp_path / "views"
    folder.mkdir()
    for path in sorted(stills.iterdir())[:11]:
        shutil.copy(path, folder)
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in boards.SIZE))
    (flat,) = boards.board_pictures([(25, 200, 10, 10, 6)])
    write(folder / "bent.png", cv2.remap(flat, x + 3 * np.sin(y / 25), y, cv2.INTER_LINEAR))
    write(folder / "blank.png", np.full(boards.SIZE[::-1], 128, np.uint8))
    write(folder / "small.png", cv2.resize(flat, (400, 380)))
    (folder / "broken.jpg").write_bytes(b"\xff\xd8\xff nothing")
    (folder / "notes.txt").write_text("not a picture")

    printed = cli("calibrate", "views", *BOARD, "-o", "lens.toml", "--plot", "plot.png")
    assert "11 used, 4 dropped" in printed.out
    causes = {"bent": "px off", "blank": "not found", "small": "400x380", "broken": "damaged"}
    for name, cause in causes.items():
        path = f"views{os.sep}{name}"
        assert any(path in line and cause in line for line in printed.err.splitlines())
    blue, green, _ = read("plot.png")[650:750, 650:750].mean(axis=(0, 1))
    assert green > blue + 30  # the middle is covered


def test_too_few_views(refused, stills):
    few = sorted(stills.iterdir())[:3]
    assert "too few" in refused("calibrate", *few, *BOARD, "-o", "lens.toml", "-q", status=1)


@pytest.mark.parametrize(
    "poses",
    [[(5, 0, 5, 5, 6)] * 5, [(4, around, 0, 0, 16) for around in (0, 60, 130, 200, 290)]],
    ids=["in one place", "small, flat on and in the middle"],
)
def test_views_that_are_too_similar(refused, tmp_path, poses):
    for index, picture in enumerate(boards.board_pictures(poses)):
        write(tmp_path / f"{index}.png", picture)
    assert "too similar" in refused("calibrate", ".", *BOARD, "-o", "lens.toml", "-q", status=1)


@pytest.mark.parametrize("board", ["9x7", "7x5"])
def test_a_wrong_board_size_gets_the_right_one(refused, stills, board):
    some = sorted(stills.iterdir())[2:4]
    line = refused("calibrate", *some, "--board", board, "-o", "lens.toml", "-q", status=1)
    assert "try --board 8x6" in line


def test_wrong_usage(refused, stills, tmp_path):
    assert "like 8x6" in refused("calibrate", stills, "--board", "big", "--json", status=2)
    assert "3 to 50" in refused("calibrate", stills, "--board", "2x6", "--json", status=2)
    assert "-o lens.toml" in refused("calibrate", stills, *BOARD, status=2)
    assert ".toml" in refused("calibrate", stills, *BOARD, "-o", "lens.txt", status=2)
    ros_xml = "-o", "lens.xml", "--format", "ros"
    assert ".yaml" in refused("calibrate", stills, *BOARD, *ros_xml, status=2)
    missing = refused("calibrate", "nowhere", *BOARD, "--json", status=1)
    assert re.search("no such file|file not found|cannot find the file", missing)  # by the system
    assert "no pictures" in refused("calibrate", ".", *BOARD, "--json", status=1)
    (tmp_path / "lens.toml").write_text("mine")
    assert "already exists" in refused("calibrate", stills, *BOARD, "-o", "lens.toml", status=1)


def test_the_printed_board_has_the_corners_asked_for(cli, tmp_path):
    cli("calibrate", "--board", "9x6", "--print-board", "board.png")
    page = cv2.resize(read("board.png"), None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
    is_found, corners = cv2.findChessboardCorners(page, (9, 6))
    assert is_found
    width, height = np.ptp(corners.reshape(-1, 2), axis=0)
    assert width / 8 == pytest.approx(height / 5, rel=0.005)
    assert Image.open("board.png").info["dpi"] == pytest.approx((300, 300), abs=0.01)
    cli("calibrate", "--board", "9x6", "--print-board", "board.pdf")
    assert b"/MediaBox [ 0 0 792.0 595.2 ]" in (tmp_path / "board.pdf").read_bytes()
