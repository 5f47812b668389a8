"""--colmap: what rig_config.json says is true of the pictures. scripts/bench runs COLMAP itself."""

import json

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ffmpeg, positions_in, ramp, read, write

import fishstream
from fishstream.demo import DemoSource
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.media.write import colmap
from fishstream.render.attached_objects import ViewStatistics, find_attached_objects

DUAL = ("--from", "dual-fisheye", "--no-fit")
VIEWS = "version = 1\n" + "".join(
    f'[[view]]\nname = "{name}"\nprojection = "perspective"\nfov = 60\nyaw = {yaw}\n'
    for name, yaw in (("../Door 1", 64), ("seam", 90))
)


def cameras_of(scene):
    """By folder: the rays of its pixels in the rig, by COLMAP's conventions."""
    (rig,) = json.loads((scene / "rig_config.json").read_text())
    assert [each.get("ref_sensor", False) for each in rig["cameras"]].count(True) == 1
    found = {}
    for camera in rig["cameras"]:
        height, width = read(scene / "images" / camera["image_prefix"] / "00001.jpg").shape[:2]
        fx, fy, cx, cy = camera["camera_params"]
        x, y = np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5)
        rays = np.dstack([(x - cx) / fx, (y - cy) / fy, np.ones_like(x)])
        w, *xyz = camera.get("cam_from_rig_rotation", (1, 0, 0, 0))
        rays = rays @ Rotation.from_quat([*xyz, w]).as_matrix()
        found[camera["image_prefix"][:-1]] = rays / np.linalg.norm(rays, axis=2, keepdims=True)
    return found


def film(path, pictures):
    np.array(pictures).tofile(raw := path.with_suffix(".raw"))
    size = f"{pictures[0].shape[1]}x{pictures[0].shape[0]}"
    ffmpeg("-f", "rawvideo", "-pix_fmt", "bgr24", "-s", size, "-r", 10, "-i", raw, "-crf", 10, path)
    return path


@pytest.fixture
def halves(tmp_path):
    """The front lens is white, and the back one grey."""
    picture = np.full((128, 256, 3), 100, np.uint8)
    picture[:, 128:] = 250
    return write(tmp_path / "halves.png", picture)


def test_intrinsics_and_rotations_are_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(colmap, "PICTURE_NAME", "%05d.png")  # in which a ramp keeps 16 bits
    source, scene = write(tmp_path / "in.png", ramp(256, 128)), tmp_path / "scene"
    exact = {"interp": "linear"}  # OpenCV's cubic bends a ramp by 0.05 px
    fishstream.convert(source, scene, layout="equirect", colmap=True, size=(120, 90), **exact)
    for path in scene.glob("images/*/00001.png"):
        path.rename(path.with_suffix(".jpg"))
    cameras = cameras_of(scene)
    assert len(cameras) == 12
    for name, rays in cameras.items():
        x, y, _ = positions_in(read(scene / "images" / name / "00001.jpg"))
        true_x = (np.arctan2(rays[..., 0], rays[..., 2]) / np.pi + 1) * 128 - 0.5
        true_y = (np.arcsin(rays[..., 1]) / np.pi + 0.5) * 128 - 0.5
        assert np.hypot(x - true_x, y - true_y)[np.abs(true_x - 127.5) < 126].max() < 0.05


def test_each_view_is_cut_from_one_lens_and_they_overlap(cli, tmp_path, halves):
    cli("convert", halves, *DUAL, "--colmap", "-o", "scene/")
    cameras = cameras_of(tmp_path / "scene")
    assert len(cameras) == 10
    for name, rays in cameras.items():
        picture = read(tmp_path / "scene" / "images" / name / "00001.jpg")
        assert np.abs(picture - (250.0 if "front" in name else 100.0)).max() <= 2
        others = np.array([each[::4, ::4] for key, each in cameras.items() if key != name])
        nearest = (rays[::4, ::4].reshape(-1, 3) @ others.reshape(-1, 3).T).max(axis=1)
        assert np.mean(nearest > np.cos(np.radians(4))) > 0.5


def test_the_views_of_a_profile(cli, tmp_path, halves):
    (tmp_path / "views.toml").write_text(VIEWS)
    cli("convert", halves, *DUAL, "--profile", "views.toml", "--colmap", "-o", "scene")
    assert list(cameras_of(tmp_path / "scene")) == ["Door-1", "seam"]
    assert read(tmp_path / "scene/images/Door-1/00001.jpg").min() >= 248
    assert np.ptp(read(tmp_path / "scene/images/seam/00001.jpg")) > 140


def test_masks_leave_out_what_no_lens_saw(cli, tmp_path):
    write(tmp_path / "in.png", np.full((90, 128, 3), 200, np.uint8))
    circle = "--from", "fisheye", "--no-fit", "--radius", 64
    cli("convert", "in.png", *circle, "--colmap", "--size", "100x100", "-o", "scene")
    for name, is_cropped in ("front", False), ("front-up", True):
        picture = read(tmp_path / "scene" / "images" / name / "00001.jpg")
        mask = read(tmp_path / "scene" / "masks" / name / "00001.jpg.png")
        assert picture[mask > 0].min() > 190
        assert (mask > 0).mean() > (picture > 190).mean() - 0.05
        assert mask.all() != is_cropped


def test_masks_leave_out_what_travels_with_the_camera(cli, tmp_path):
    size = (384, 192)
    room = DemoSource(Camera("dual-fisheye", default_lenses("dual-fisheye", size)), size, True)
    pictures = [room.picture(*room.pose_at(time)) for time in np.arange(0, 6, 0.5)]
    for picture in pictures:
        cv2.circle(picture, (288, 180), 30, (255, 0, 255), -1)
    cli("convert", film(tmp_path / "in.mp4", pictures), *DUAL, "--colmap", "-o", "scene")
    names = cameras_of(tmp_path / "scene")
    views = np.array([read(tmp_path / f"scene/images/{name}/00012.jpg") for name in names])
    masks = np.array([read(tmp_path / f"scene/masks/{name}/00012.jpg.png") for name in names])
    is_helmet = np.abs(views - np.array([255, 0, 255])).max(axis=-1) < 60
    assert is_helmet.sum() > 1000
    assert (masks[is_helmet] == 0).mean() > 0.99
    assert (masks[~is_helmet] > 0).mean() > 0.95


def test_a_shiny_pattern_travels_but_a_line_along_the_way_does_not():
    random, changes = np.random.default_rng(1), ViewStatistics((128, 128))
    logo = cv2.resize(random.uniform(0, 60, (10, 10)), (40, 40), interpolation=cv2.INTER_CUBIC)
    for _ in range(12):
        grey = cv2.resize(random.uniform(0, 120, (16, 16)), (128, 128))
        grey[20:24] += 130
        grey[80:120, 40:80] = logo + random.uniform(20, 180)
        changes.add(np.dstack([grey.astype(np.uint8)] * 3))
    (mask,) = find_attached_objects([changes], [np.ones((128, 128), bool)])
    assert mask[82:118, 42:78].all()
    assert not mask[:70].any()


def test_a_rerun(cli, refused, tmp_path, halves):
    command = "convert", film(tmp_path / "in.mp4", [read(halves)] * 4), *DUAL, "--colmap"
    assert "moves too little" in cli(*command, "-o", "scene").err
    assert "already exists" in refused(*command, "-o", "scene", status=1)
    assert "removed 40" in cli(*command, "--fps", 5, "--overwrite", "-o", "scene").err
    assert len(list((tmp_path / "scene").rglob("0*"))) == 2 * 10 * 2
    own = "convert", "scene/images/front/00002.jpg", *DUAL, "--colmap", "--overwrite"
    assert "is the input" in refused(*own, "-o", "scene", status=2)
    assert (
        "not a view of this rig" in cli(*command, "--to", "quad", "--overwrite", "-o", "scene").err
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o out.mp4", "writes a folder"),
        ("-o -", "writes a folder"),
        ("--to equirect -o scene", "perspective views"),
        ("--stabilize -o scene", "stay fixed"),
        ("--segment 5 -o scene", "one input"),
    ],
)
def test_refused(refused, halves, options, cause):
    assert cause in refused("convert", halves, *DUAL, "--colmap", *options.split(), status=2)
