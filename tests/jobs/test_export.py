"""Exported maps, run in OpenCV and in ffmpeg, give the picture that `convert` gives."""

import cv2
import numpy as np
import pytest
from support import ffmpeg, lettered_globe, psnr, read, write

AIM = ["--yaw", 70, "--pitch", 20, "--roll", -10]
DUAL = ["--from", "dual-fisheye", "--lens-fov", 200]
CASES = {
    "one lens": ["--from", "fisheye", "--to", "equirect", *AIM],
    "two lenses": [*DUAL, *AIM],
    "a grid": ["--from", "fisheye", "--mount", "ceiling", "--to", "quad"],
    "stereo": ["--from", "stereo-fisheye"],
    "the edge of a panorama": ["--from", "equirect", "--to", "perspective", "--yaw", 180],
}
COMMON = ["--no-fit", "--size", "1024x512"]
# The graph in docs/guides/export.md.
BLEND = (
    "[0]format=gbrp,split[a][b];[a][1][2]remap[first];[b][3][4]remap[second];"
    "[5]format=gbrp[weight];[first][second][weight]maskedmerge"
)


@pytest.fixture
def source(tmp_path):
    # Any picture will do, and two halves that disagree show whether they are blended.
    return write(tmp_path / "source.png", lettered_globe(512))


def converted(cli, source, options, interp):
    plain = ["--interp", interp, "--no-match-exposure"]
    cli("convert", source, "-o", "expected.png", *COMMON, *options, *plain)
    return read("expected.png")


@pytest.mark.parametrize("case", CASES)
def test_in_opencv(cli, source, case):
    assert cli("export", source, "-o", "maps.npz", *COMMON, *CASES[case]).out == "maps.npz\n"
    maps = np.load("maps.npz")
    assert maps["version"] == 1
    assert maps["source_size"].tolist() == [512, 256]
    assert maps["map_x"].dtype == maps["map_y"].dtype == np.float32
    assert ("other_weight" in maps) == (case in ("two lenses", "the edge of a panorama"))

    picture = cv2.remap(read(source), maps["map_x"], maps["map_y"], cv2.INTER_LINEAR)
    if "other_weight" in maps:
        other = cv2.remap(read(source), maps["other_x"], maps["other_y"], cv2.INTER_LINEAR)
        picture = cv2.blendLinear(picture, other, 1 - maps["other_weight"], maps["other_weight"])
    assert psnr(picture, converted(cli, source, CASES[case], "linear")) > 45


@pytest.mark.parametrize("case", ["one lens", "a grid", "stereo"])
def test_in_ffmpeg(cli, source, case):
    names = cli("export", source, "-o", "maps.pgm", *COMMON, *CASES[case]).out.split()
    assert names == ["maps_x.pgm", "maps_y.pgm"]
    ffmpeg("-i", source, "-i", names[0], "-i", names[1], "-lavfi", "remap", "out.png")
    assert psnr(read("out.png"), converted(cli, source, CASES[case], "nearest")) > 50


def test_two_lenses_in_ffmpeg(cli, source):
    names = cli("export", source, "-o", "maps.pgm", *COMMON, *DUAL).out.split()
    inputs = [part for name in (source, *names) for part in ("-i", name)]
    ffmpeg(*inputs, "-lavfi", BLEND, "blended.png")
    ffmpeg(*inputs[:6], "-lavfi", "remap", "cut.png")
    expected = converted(cli, source, DUAL, "nearest")
    assert psnr(read("blended.png"), expected) > 50
    assert psnr(read("cut.png"), expected) < 40


def test_what_cannot_be_exported_is_refused(refused, source, tmp_path):
    export = "export", source, "--no-fit", "-o"
    assert ".npz for OpenCV" in refused(*export, "maps.png", status=2)
    six_files = "--to", "cubemap", "--faces", "files"
    assert "--faces strip" in refused(*export, "maps.npz", *six_files, status=2)
    (tmp_path / "moving.toml").write_text("version = 1\n[[keyframe]]\ntime = 1\nyaw = 9\n")
    assert "keyframes" in refused(*export, "maps.npz", "--profile", "moving.toml", status=2)


def test_no_map_is_written_if_one_is_in_the_way(refused, cli, source, tmp_path):
    (tmp_path / "maps_other_y.pgm").write_text("mine")
    export = "export", source, "-o", "maps.pgm", *COMMON, *DUAL
    assert "already exists" in refused(*export, status=1)
    assert (tmp_path / "maps_other_y.pgm").read_text() == "mine"
    cli(*export, "--overwrite")
    assert read("maps_other_y.pgm").shape == (512, 1024)
