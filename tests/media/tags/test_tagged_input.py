"""What a file's tags say of its geometry: pose, crop, cubes and stereo. ffmpeg makes the scenes."""

import struct
import subprocess

import numpy as np
import pytest
from support import first_frame, lettered_globe, need, psnr, read, side_data, write
from support.camera_files import film

from fishstream.media.opening import open_source
from fishstream.media.tags.spherical import SphericalMetadata

SCENE = lettered_globe(256)
SPHERE = "--to", "equirect", "--size", "256x128"
V1 = ["Spherical=true", "Stitched=true", "StitchingSoftware=x", "ProjectionType=equirectangular"]
FLAGS = bytes(4)


def set_tags(path, group, *tags):
    options = [f"-XMP-{group}:{tag}" for tag in tags]
    subprocess.run([need("ExifTool"), "-q", "-overwrite_original", *options, path], check=True)
    return path


def box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def with_v2(path, projection, pose=(0, 0, 0)):
    """Adds an sv3d box to the sample entry of a clip whose index comes last."""
    header = box(b"prhd", FLAGS, struct.pack(">3i", *(angle << 16 for angle in pose)))
    added = box(b"sv3d", box(b"svhd", FLAGS, b"x\0"), box(b"proj", header, projection))
    content = bytearray(path.read_bytes())
    at = content.rindex(b"moov")
    for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = content.index(kind, at)
        (size,) = struct.unpack_from(">I", content, at - 4)
        struct.pack_into(">I", content, at - 4, size + len(added))
    end = at - 4 + size
    path.write_bytes(content[:end] + added + content[end:])
    return path


def through_v360(folder, options):
    return first_frame(write(folder / "scene.png", SCENE), f"v360=e:{options}")


def test_a_gpano_pose_is_applied_and_its_heading_is_not(cli, tmp_path):
    posed = write(tmp_path / "posed.png", through_v360(tmp_path, "e:pitch=10:roll=25"))
    pose = "PoseHeadingDegrees=200", "PosePitchDegrees=10", "PoseRollDegrees=25"
    cli("convert", set_tags(posed, "GPano", V1[-1], *pose), *SPHERE, "-o", "out.png")
    assert psnr(read("out.png"), SCENE, blur=1) > 28


def test_the_pose_of_a_still_is_read_exactly(tmp_path):
    pose = "PoseHeadingDegrees=200", "PosePitchDegrees=-0.5", "PoseRollDegrees=0.7"
    posed = set_tags(write(tmp_path / "posed.jpg", SCENE), "GPano", V1[-1], *pose)
    with open_source(posed) as still:
        assert still.info.declared.top["pose"] == (0, -0.5, 0.7)


def test_the_pose_of_a_real_theta(footage):
    with open_source(footage / "equirect/theta_s_jobsite_5k.jpg") as still:
        assert still.info.declared.top["pose"] == (0, -0.5, 0.7)


@pytest.mark.parametrize("name", ["PosePitchDegrees", "PoseRollDegrees"])
@pytest.mark.parametrize("value", ["0", "nan", "1e9", "level"])
def test_a_pose_that_cannot_be_is_ignored_with_a_warning(caplog, name, value):
    assert SphericalMetadata.from_xml(f"<GPano:{name}>{value}<").pose == (0, 0, 0)
    assert (name in caplog.text) == (value != "0")


def test_the_pose_of_a_spherical_box_is_applied(cli, tmp_path):
    clip = film(tmp_path / "in.mp4", through_v360(tmp_path, "e:yaw=40:pitch=-15:roll=30"))
    with_v2(clip, box(b"equi", FLAGS, bytes(16)), pose=(40, -15, 30))
    cli("convert", clip, *SPHERE, "-o", "out.png")
    assert psnr(read("out.png"), SCENE, blur=2) > 28


@pytest.mark.parametrize(
    ("options", "projection"),
    [
        ("c3x2", box(b"cbmp", FLAGS, struct.pack(">2I", 0, 0))),
        ("c3x2:fout_pad=40", box(b"cbmp", FLAGS, struct.pack(">2I", 0, 20))),
        ("eac", box(b"ytmp", FLAGS, bytes(16))),
    ],
    ids=["cubemap", "padded", "eac"],
)
def test_cube_tags(cli, tmp_path, options, projection):
    clip = film(tmp_path / "in.mp4", through_v360(tmp_path, f"{options}:w=600:h=400"))
    cli("convert", with_v2(clip, projection), *SPHERE, "--no-fit", "-o", "out.png")
    assert psnr(read("out.png"), SCENE, blur=2) > 28


def test_the_crop_of_a_v1_tag_is_for_each_eye(cli, tmp_path):
    part = SCENE[20:100, 40:200]
    clip = film(tmp_path / "in.mp4", np.vstack([255 - part, part]))
    area = {"ImageWidth": 160, "ImageHeight": 80, "Left": 40, "Top": 20}
    crop = [f"CroppedArea{key}Pixels={value}" for key, value in area.items()]
    crop += ["FullPanoWidthPixels=256", "FullPanoHeightPixels=128"]
    set_tags(clip, "GSpherical", *V1, "StereoMode=top-bottom", *crop)
    cli("convert", clip, "--to", "equirect", "--eye", "right", "-o", "out.png")
    expected = np.zeros_like(SCENE)
    expected[20:100, 40:200] = part
    assert psnr(read("out.png"), expected, blur=1) > 33


@pytest.mark.parametrize(
    ("packing", "stack", "name"),
    [("top-bottom", np.vstack, "top and bottom"), ("side-by-side", np.hstack, "side by side")],
)
def test_stereo_360_stays_stereo(cli, tmp_path, packing, stack, name):
    clip = film(tmp_path / "in.mp4", stack([SCENE, 255 - SCENE]))
    flags = "--from", "equirect", "--stereo", packing, "--eye", "both", "--yaw", 90
    cli("convert", clip, *flags, "--crf", 5, "-o", "out.mp4")
    turned = np.roll(SCENE, -64, axis=1)
    assert psnr(first_frame("out.mp4"), stack([turned, 255 - turned]), blur=1) > 35
    assert side_data("out.mp4")["Stereo 3D"].startswith(f"{name},")

    assert "--eye both" in cli("convert", "out.mp4", *SPHERE, "-o", "left.png").err
    assert not cli("convert", "out.mp4", *SPHERE, "--eye", "right", "-q", "-o", "right.png").err
    assert psnr(read("left.png"), turned, blur=1) > 35
    assert psnr(read("right.png"), 255 - turned, blur=1) > 35


@pytest.mark.parametrize("interp", ["linear", "lanczos"])
@pytest.mark.parametrize(
    ("packing", "stack"), [("top-bottom", np.vstack), ("side-by-side", np.hstack)]
)
def test_one_eye_never_bleeds_into_the_other(cli, tmp_path, packing, stack, interp):
    eyes = write(tmp_path / "in.png", stack([np.full_like(SCENE, 255), np.full_like(SCENE, 40)]))
    flags = "--from", "equirect", "--stereo", packing, "--eye", "right", "--interp", interp
    cli("convert", eyes, *flags, *SPHERE, "--yaw", 150, "--pitch", 70, "-o", "out.png")
    assert np.abs(read("out.png").astype(int) - 40).max() <= 1
