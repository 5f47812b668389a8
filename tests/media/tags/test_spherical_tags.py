import json
import struct
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from support import (
    IS_WINDOWS,
    allow_holes,
    ffmpeg,
    first_frame,
    frame_times,
    lettered_globe,
    make_clip,
    need,
    probe,
    psnr,
    read,
    side_data,
    write,
)
from support.camera_files import film

from fishstream.media.opening import open_file
from fishstream.media.tags.video import tag_video
from fishstream.profiles.resolve import resolve_settings
from fishstream.profiles.schema import Profile

V1 = ["Spherical=true", "Stitched=true", "StitchingSoftware=x", "ProjectionType=equirectangular"]
PANORAMA = "--from", "equirect", "--to", "equirect"


def set_tags(path, *tags, group=""):
    options = [f"-{group}{tag}" for tag in tags]
    subprocess.run([need("ExifTool"), "-q", "-overwrite_original", *options, path], check=True)
    return path


def tags_of(path):
    command = [need("ExifTool"), "-j", "-n", "-validate", "-all", path]
    return json.loads(subprocess.check_output(command))[0]


def layout_of(path):
    return open_file(path).info.declared.top.get("layout")


@pytest.fixture
def globe(tmp_path):
    return write(tmp_path / "globe.jpg", lettered_globe(256))


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.webm"])
def test_video_tags_are_read_by_ffmpeg_and_by_fishstream(cli, tmp_path, name):
    cli("convert", make_clip("in.mp4"), "-o", name, *PANORAMA)
    assert side_data(name)["Spherical Mapping"] == "equirectangular"
    assert layout_of(tmp_path / name) == "equirect"
    assert len(frame_times(name)) == 30
    assert (
        ffmpeg("-xerror", "-ss", 0.9, "-i", name, "-an", "-f", "framecrc", "-").count(b"\n0,") == 3
    )
    assert "Warning" not in tags_of(name)


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv"])
def test_vr180(cli, tmp_path, name):
    clip = make_clip("in.mp4", seconds=0.1)
    cli("convert", clip, "-o", name, "--from", "stereo-fisheye", "--size", "256x128", "--no-fit")
    tags = side_data(name)
    projection, _, bounds = tags["Spherical Mapping"].partition(" [")
    assert projection == "tiled equirectangular"
    left_top_right_bottom = json.loads(f"[{bounds}")  # as much again is left out
    assert left_top_right_bottom == pytest.approx([128, 0, 128, 0], abs=1)
    assert tags["Stereo 3D"].startswith("side by side,")
    assert "inverted" not in tags["Stereo 3D"]
    assert probe(name)["streams"][0]["sample_aspect_ratio"] == "1:1"

    result = cli("convert", name, "-o", "eye.png", "--to", "half-equirect", "--size", "128x128")
    assert "left eye" in result.err
    assert psnr(read("eye.png"), first_frame(name)[:, :128], blur=1) > 35


def test_v1_from_exiftool_and_its_top_eye(cli, tmp_path):
    scene = lettered_globe(256)
    clip = film(tmp_path / "in.mp4", np.vstack([scene, 255 - scene]))
    set_tags(clip, *V1, "StereoMode=top-bottom", group="XMP-GSpherical:")
    cli("convert", clip, "-o", "out.png", "--to", "equirect")
    assert psnr(read("out.png"), scene, blur=1) > 35


def test_tagging_past_four_gibibytes(tmp_path):
    """The media data is stretched by a hole, which takes no room on the disk."""
    content = make_clip(tmp_path / "small.mp4", seconds=0.1).read_bytes()
    media, index = content.index(b"mdat") - 12, content.index(b"moov") - 4
    hole = 5 * 2**30
    with (tmp_path / "large.mp4").open("wb") as file:
        allow_holes(file)
        file.write(content[:media] + struct.pack(">I4sQ", 1, b"mdat", index - media + hole))
        file.write(content[media + 16 : index])
        file.seek(hole, 1)
        file.write(content[index:])
    settings = resolve_settings(Profile({"layout": "dual-fisheye"}), (256, 128))
    tag_video(tmp_path / "large.mp4", "mp4", replace(settings, size=(256, 128)))
    assert "Spherical Mapping" in side_data(tmp_path / "large.mp4")
    assert len(frame_times(tmp_path / "large.mp4")) == 3
    if not IS_WINDOWS:  # which counts no blocks
        assert (tmp_path / "large.mp4").stat().st_blocks < 10_000


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_stills_keep_exif_and_colour_and_only_spheres_get_gpano(cli, tmp_path, globe, suffix):
    from PIL import ImageCms

    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    (tmp_path / "a.icc").write_bytes(profile)
    kept = {"Model": "Box", "DateTimeOriginal": "2020:01:02 03:04:05", "GPSLatitude": 12.5}
    set_tags(globe, *(f"{key}={value}" for key, value in kept.items()), "ICC_Profile<=a.icc")
    cli("convert", globe, "-o", f"round{suffix}", *PANORAMA, "--size", "200x100")
    cli("convert", f"round{suffix}", "-o", f"flat{suffix}", "--size", "60x40")
    assert layout_of(tmp_path / f"round{suffix}") == "equirect"
    sphere, flat = tags_of(f"round{suffix}"), tags_of(f"flat{suffix}")
    for tags, width in (sphere, 200), (flat, 60):
        assert {key: tags[key] for key in kept} == kept
        assert (tags["ExifImageWidth"], tags["ProfileDescription"]) == (width, "sRGB built-in")
    assert (sphere["ProjectionType"], sphere["FullPanoWidthPixels"]) == ("equirectangular", 200)
    assert "ProjectionType" not in flat
    assert psnr(first_frame(f"round{suffix}"), cv2.resize(read(globe), (200, 100)), blur=2) > 30


def test_a_still_keeps_its_exposure_and_loses_its_thumbnail(cli, tmp_path):
    source = write(tmp_path / "in.jpg", lettered_globe(256))
    write(tmp_path / "small.jpg", lettered_globe(256)[::8, ::8])
    set_tags(source, "ExposureTime=0.01", "ISO=200", "ThumbnailImage<=small.jpg")
    cli("convert", source, "-o", "out.jpg", "--from", "equirect", "--to", "equirect")
    assert "ThumbnailImage" in tags_of(source)
    after = tags_of("out.jpg")
    assert (after["ExposureTime"], after["ISO"]) == (0.01, 200)
    assert "ThumbnailImage" not in after


def test_a_real_theta_still_keeps_its_exif(cli, footage):
    source = footage / "equirect/theta_s_jobsite_5k.jpg"
    cli("convert", source, "-o", "out.jpg", "--to", "equirect", "--size", "256x128")
    before, after = tags_of(source), tags_of("out.jpg")
    for key in "Model", "DateTimeOriginal", "ExposureTime", "ISO", "ProjectionType":
        assert after[key] == before[key]
    assert "ThumbnailImage" not in after


def test_a_partial_panorama_lands_on_its_part_of_the_sphere(cli, tmp_path):
    scene = lettered_globe(256)
    part = write(tmp_path / "part.png", scene[20:100, 40:200])
    area = {"ImageWidth": 160, "ImageHeight": 80, "Left": 40, "Top": 20}
    tags = [f"CroppedArea{key}Pixels={value}" for key, value in area.items()]
    tags += ["FullPanoWidthPixels=256", "FullPanoHeightPixels=128", V1[-1]]
    cli("convert", set_tags(part, *tags, group="XMP-GPano:"), "-o", "out.png", "--to", "equirect")
    expected = np.zeros_like(scene)
    expected[20:100, 40:200] = scene[20:100, 40:200]
    assert psnr(read("out.png"), expected) > 45


def test_the_crop_of_a_stereo_pair_is_that_of_one_eye(cli):
    pair = make_clip("pair.mp4", seconds=0.1, sound=False)
    half = "--from", "stereo-fisheye", "--no-fit", "--to", "half-equirect", "--size", "512x256"
    cli("convert", pair, "-o", "out.mp4", *half, "--preset", "ultrafast")
    tags = tags_of("out.mp4")
    names = "FullPanoWidthPixels", "CroppedAreaImageWidthPixels", "CroppedAreaLeftPixels"
    assert [tags[name] for name in names] == [512, 256, 128]


def test_a_half_sphere_still_says_so(cli, tmp_path, globe):
    cli("convert", globe, "-o", "half.jpg", "--from", "equirect", "--to", "half-equirect")
    tags = tags_of("half.jpg")
    assert (
        tags["FullPanoWidthPixels"] == 2 * tags["ImageWidth"] == 4 * tags["CroppedAreaLeftPixels"]
    )
    assert layout_of(tmp_path / "half.jpg") == "half-equirect"


@pytest.mark.parametrize(
    ("code", "suffix"), [*((code, ".jpg") for code in range(2, 9)), (6, ".png"), (6, ".tif")]
)
def test_exif_orientation_is_applied_and_reset(cli, tmp_path, code, suffix):
    from PIL import Image, ImageOps

    exif = Image.Exif()
    exif[274] = code
    stored = Image.fromarray(lettered_globe(256))
    stored.save(tmp_path / f"in{suffix}", exif=exif)
    stored.save(tmp_path / "plain.png", exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "plain.png")))[..., ::-1]
    size = f"{upright.shape[1]}x{upright.shape[0]}"
    cli("convert", f"in{suffix}", "-o", "out.jpg", *PANORAMA, "--size", size)
    assert psnr(read("out.jpg"), upright, blur=1) > 33
    assert Image.open("out.jpg").getexif().get(274, 1) == 1
