"""Directions and rotations, against ffmpeg's v360 on a lettered scene."""

import numpy as np
import pytest
from support import first_frame, lettered_globe, psnr, read, write

AIM = {"yaw": 50, "pitch": 25, "roll": 15}
AIM_FLAGS = [part for name, value in AIM.items() for part in (f"--{name}", value)]
AIM_FILTER = ":".join(f"{name}={value}" for name, value in AIM.items())
FLAT = ["--to", "perspective", "--fov", 90, "--size", "320x320"]
FLAT_FILTER = "flat:h_fov=90:v_fov=90:w=320:h=320"


@pytest.fixture
def globe(tmp_path):
    return write(tmp_path / "globe.png", lettered_globe())


@pytest.mark.parametrize(
    ("flags", "layout"),
    [
        (["--from", "equirect"], "e:e"),
        (["--from", "fisheye", "--lens-fov", 240], "fisheye:ih_fov=240:iv_fov=240"),
        (["--from", "dual-fisheye", "--lens-fov", 190], "dfisheye:ih_fov=190:iv_fov=190"),
    ],
)
def test_an_aimed_flat_view(cli, tmp_path, globe, flags, layout):
    name, _, fovs = layout.partition(":")
    fovs = "" if name == "e" else fovs + ":"
    size = "w=704:h=704" if name == "fisheye" else "w=1024:h=512"
    to_source = f"v360=e:{name}:{fovs.replace('ih', 'h').replace('iv', 'v')}{size}"
    source = write(tmp_path / "in.png", first_frame(globe, to_source))
    cli("convert", source, "-o", "out.png", "--no-fit", *flags, *FLAT, *AIM_FLAGS)
    expected = first_frame(source, f"v360={name}:{FLAT_FILTER}:{fovs}{AIM_FILTER}")
    assert psnr(read("out.png"), expected, blur=2) > 36
    assert psnr(read("out.png")[:, ::-1], expected, blur=2) < 20


@pytest.mark.parametrize(("mount", "pitch"), [("ceiling", -90), ("floor", 90)])
def test_a_mount_gives_the_upright_world(cli, tmp_path, globe, mount, pitch):
    looking = f"v360=e:fisheye:h_fov=200:v_fov=200:w=600:h=600:pitch={pitch}"
    write(tmp_path / "in.png", first_frame(globe, looking))
    aim = ["--yaw", 120, "--pitch", pitch // 2, "--mount", mount]
    cli("convert", "in.png", "-o", "out.png", "--no-fit", "--lens-fov", 200, *FLAT, *aim)
    expected = first_frame(globe, f"v360=e:{FLAT_FILTER}:yaw=120:pitch={pitch // 2}")
    assert psnr(read("out.png"), expected, blur=2) > 33


def test_circles_that_lie_on_their_sides(cli, tmp_path, globe):
    front = first_frame(globe, "v360=e:fisheye:h_fov=190:v_fov=190:w=512:h=512:roll=-90")
    back = first_frame(globe, "v360=e:fisheye:h_fov=200:v_fov=200:w=512:h=512:yaw=180:roll=90")
    write(tmp_path / "in.png", np.hstack([back, front]))
    fovs = ["--lens-fov", 190, "--lens-fov", 200]
    turns = ["--lens-rotation", "0,0,-90", "--lens-rotation", "180,0,90"]
    cli("convert", "in.png", "-o", "out.png", "--no-fit", "--size", "1024x512", *fovs, *turns)
    assert psnr(read("out.png"), lettered_globe(), blur=2) > 33
