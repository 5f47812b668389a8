"""Stills that make one video, six faces that make a cube, and a mirrored source."""

import json
import os
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from support import ffmpeg, first_frame, frame_times, lettered_globe, make_clip, psnr, read, write
from support.camera_files import LENS_0, LENS_1, append, film, insta360_picture, metadata, trailer

import fishstream

SAME = "--from", "equirect", "--to", "equirect"
LUMA = "extractplanes=y"


def grey(path, level, shape=(32, 64, 3)):
    Path(path).parent.mkdir(exist_ok=True)
    return write(path, np.full(shape, level, np.uint8))


def levels(path):
    content = ffmpeg("-i", path, "-vf", "scale=1:1", "-pix_fmt", "gray", "-f", "rawvideo", "-")
    return pytest.approx(list(content), abs=3)


@pytest.fixture
def night(tmp_path):
    for number in 3, 9, 10, 11, 100, 120:
        grey(tmp_path / "night" / f"sky{number}.png", 50 + number)
    (tmp_path / "night" / "notes.txt").write_text("clear")
    return [53, 59, 60, 61, 150, 170]


@pytest.mark.parametrize("name", ["night", "night/sky%d.png"])
def test_pictures_become_frames_in_natural_order(cli, night, name):
    cli("convert", name, *SAME, "--fps", "30000/1001", "-o", "out.mp4")
    assert levels("out.mp4") == night
    assert frame_times("out.mp4") == pytest.approx(np.arange(6) * 1001 / 30000, abs=1e-5)
    span = "--fps", 2, "--start", 1, "--duration", 1.5, "--segment", 1, "--json"
    (entry,) = json.loads(cli("convert", name, *SAME, *span, "-o", "part.mkv").out)["files"]
    assert (entry["frames"], levels("part.mkv")) == (3, night[2:5])


def test_the_library_takes_a_list_in_its_own_order(tmp_path, night):
    names = [tmp_path / "night" / f"sky{number}.png" for number in (100, 3, 120)]
    fishstream.convert(names, tmp_path / "out.mp4", layout="equirect", fps=5)
    assert levels(tmp_path / "out.mp4") == [150, 53, 170]


def test_what_cannot_be_used_is_named_once_and_leaves_no_gap(cli, night):
    Path("night/sky1.png").write_bytes(b"")
    Path("night/sky50.png").write_text("404")
    grey("night/sky2.png", 255, (8, 8, 3))
    cut = write("night/sky60.jpg", np.random.default_rng(1).integers(0, 255, (32, 64, 3), np.uint8))
    os.truncate(cut, 1500)
    grey("night/sky200.png", 20, (32, 64))
    said = cli("convert", "night", *SAME, "--fps", 10, "-o", "out.mp4").err
    assert [said.count(f"sky{number}.") for number in (1, 2, 50, 60)] == [1, 1, 1, 1]
    assert levels("out.mp4") == [*night, 20]
    assert frame_times("out.mp4") == pytest.approx(np.arange(7) / 10)


def test_jpegs_of_every_kind_give_the_picture_that_each_would_alone(cli):
    true = cv2.GaussianBlur(lettered_globe(256), (0, 0), 3)
    upright = Image.fromarray(true[..., ::-1])
    on_its_side = Image.Exif()
    on_its_side[0x0112] = 6
    Path("in").mkdir()
    upright.save("in/1.jpg", quality=95)
    upright.rotate(90, expand=True).save("in/2.jpg", quality=95, exif=on_its_side)
    upright.save("in/3.jpg", quality=95, subsampling=0, progressive=True)
    upright.convert("CMYK").save("in/4.jpg", quality=95)
    upright.save("in/5.png")
    content = Path("in/1.jpg").read_bytes()
    Path("in/6.jpg").write_bytes(content[:2000] + content[-2:])
    Path("in/7.jpg").write_bytes(content[:2000] + bytes(len(content) - 3000) + content[-1000:])
    said = cli("convert", "in", *SAME, "--crf", 5, "-o", "out.mp4").err
    assert said.count("is skipped") == 2
    assert len(frame_times("out.mp4")) == 5
    for number in range(5):
        assert psnr(first_frame("out.mp4", f"select=eq(n\\,{number})"), true) > 31


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["night/sky%d.png", "-o", "night/sky%d.png", "--overwrite"], 2, "is the input"),
        (["night/sky%d.png", "-o", "night/sky100.png", "--overwrite"], 2, "is the input"),
        (["night/moon%d.png", "-o", "out.mp4"], 1, "no file matches"),
        (["night", "-o", "out.jpg"], 2, "names a file"),
        (["night/sky3.png", "night/sky4.png", "-o", "out.mp4"], 1, "cannot read night"),
    ],
)
def test_mistakes_with_sequences(refused, night, arguments, status, cause):
    assert cause in refused("convert", *arguments, *SAME, "-q", status=status)


def test_six_faces_are_a_cubemap(cli, refused):
    globe = write("globe.png", lettered_globe(512))
    names = "right", "left", "up", "down", "front", "back"
    strip = first_frame(globe, "format=gbrp,v360=e:c6x1:w=1152:h=192")
    Path("sky").mkdir()
    for name, short, face in zip(
        names, ["px", "nx", "py", "ny", "pz", "nz"], np.hsplit(strip, 6), strict=True
    ):
        write(f"cube_{name}.png", face)
        write(f"sky/{short}.png", face)
    ways = (
        ["cube.png"],
        ["sky"],
        sorted(Path().glob("cube_*")),
        ["cube_up.png", "--from", "cubemap"],
    )
    for inputs in ways:
        cli(
            "convert",
            *inputs,
            "--to",
            "equirect",
            "--size",
            "512x256",
            "--overwrite",
            "-o",
            "o.png",
        )
        assert psnr(read("o.png"), read(globe), blur=1) > 28
    assert "is the input" in refused("convert", "sky", "--overwrite", "-o", "sky/nz.png", status=2)
    grey("sky/ny.png", 9)
    assert "ny.png is 64x32" in refused("convert", "sky", "-o", "no.png", status=1)
    Path("cube_left.png").unlink()
    assert "lacks a face: left" in refused("convert", "cube.png", "-o", "no.png", status=1)


def test_a_mirrored_source_gives_what_the_true_one_would(cli):
    true = lettered_globe(256)
    write("true.png", true)
    write("flipped.png", true[:, ::-1])
    lens = {"layout": "dual-fisheye", "fit": False, "to": "perspective", "size": (64, 48)}
    flags = "--from", "dual-fisheye", "--no-fit", "--to", "perspective", "--size", "64x48"
    cli("convert", "true.png", *flags, "-o", "expected.png")
    Path("rear.toml").write_text("version = 1\nmirror = true")
    for index, how in enumerate([["--mirror"], ["--profile", "rear.toml"]]):
        cli("convert", "flipped.png", *flags, *how, "-o", f"{index}.png")
        assert np.array_equal(read(f"{index}.png"), read("expected.png"))
    dewarp = fishstream.Dewarper(**lens, mirror=True, interp="cubic")  # as a still file gets
    assert np.array_equal(dewarp(true[:, ::-1]), read("0.png"))
    cli("export", "true.png", *flags, "-o", "true.npz")
    cli("export", "flipped.png", *flags, "--mirror", "-o", "flipped.npz")
    assert np.load("flipped.npz")["map_x"] == pytest.approx(255 - np.load("true.npz")["map_x"])


def test_a_video_is_mirrored_and_its_profile_says_so(cli):
    clip = make_clip("clip.mp4", seconds=0.1)
    cli("convert", clip, *SAME, "--mirror", "--codec", "ffv1", "-o", "out.mkv")
    assert psnr(first_frame("out.mkv", LUMA), first_frame(clip, f"{LUMA},hflip")) > 30
    cli("fit", clip, "--from", "equirect", "--mirror", "-o", "rear.toml")
    assert "mirror = true" in Path("rear.toml").read_text()


def test_a_calibration_in_the_file_is_mirrored_with_the_picture(cli):
    lenses = [insta360_picture(index, lens) for index, lens in enumerate((LENS_0, LENS_1))]
    clip = append(film(Path("take.insv"), *lenses, frames=1), trailer(metadata()))
    view = "--no-fit", "--size", "256x128", "--crf", 0
    cli("convert", clip, *view, "-o", "plain.mp4")
    cli("convert", clip, *view, "--mirror", "-o", "mirrored.mp4")
    assert psnr(first_frame("mirrored.mp4", LUMA)[:, ::-1], first_frame("plain.mp4", LUMA)) > 50
