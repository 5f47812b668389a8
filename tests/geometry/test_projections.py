"""Every projection, out and in, against ffmpeg's v360."""

import cv2
import numpy as np
import pytest
from support import first_frame, lettered_globe, psnr, read, write

from fishstream import Dewarper, FishstreamError

AIM = {"yaw": 50, "pitch": 25, "roll": 15}
AIM_FILTER = ":".join(f"{name}={value}" for name, value in AIM.items())
AGREEMENT = 33  # dB, after a blur of 2 pixels

# Our options, the size, and the same view in v360's words.
OUTPUTS = {
    "equirect": ({}, (1024, 512), "e"),
    "perspective": ({"fov": 100}, (512, 512), "flat:h_fov=100:v_fov=100"),
    "cubemap": ({}, (768, 512), "c3x2"),
    "cubemap strip": ({"faces": "strip"}, (1536, 256), "c6x1"),
    "eac": ({}, (768, 512), "eac"),
    "half-equirect": ({}, (512, 512), "he"),
    "stereographic": ({"fov": 220}, (512, 512), "sg:h_fov=220:v_fov=220"),
    "fisheye": ({"fov": 200}, (512, 512), "fisheye:h_fov=200:v_fov=200"),
    "dual-fisheye": ({"fov": 190}, (1024, 512), "dfisheye:h_fov=190:v_fov=190"),
    # v360 takes the vertical angle, here atan(pi / 4) each way, and for Panini a distance.
    "cylindrical": ({"fov": 180}, (768, 384), "cylindrical:h_fov=180:v_fov=76.29"),
    "panini": ({"fov": 106.26}, (512, 512), "pannini:h_fov=1"),
    "mercator": ({}, (768, 768), "mercator"),
}


@pytest.fixture(params=["lettered", "real"])
def panorama(request, tmp_path):
    picture = lettered_globe()
    if request.param == "real":
        real = read(request.getfixturevalue("footage") / "equirect/theta_s_jobsite_5k.jpg")
        picture = cv2.resize(real, (1024, 512), interpolation=cv2.INTER_AREA)
    return write(tmp_path / "panorama.png", picture)


def inside_circles(size):
    """v360 fills the corners around a fisheye; a dome master leaves them black."""
    y, x = np.indices((size[1], size[1])) + 0.5 - size[1] / 2
    return np.tile(np.hypot(x, y) < size[1] / 2 - 8, size[0] // size[1])


@pytest.mark.parametrize("name", OUTPUTS)
def test_outputs_agree_with_v360(panorama, name):
    options, size, view = OUTPUTS[name]
    dewarp = Dewarper(layout="equirect", to=name.split()[0], size=size, **options, **AIM)
    expected = first_frame(panorama, f"v360=e:{view}:w={size[0]}:h={size[1]}:{AIM_FILTER}")
    mask = inside_circles(size) if "fisheye" in name else None
    score = psnr(dewarp(read(panorama)), expected, blur=2, mask=mask)
    print(f"{name}: {score:.1f} dB")
    assert score > AGREEMENT


@pytest.mark.parametrize(
    "name", ["cubemap", "cubemap strip", "eac", "half-equirect", "perspective"]
)
def test_inputs_are_read_as_v360_reads_them(tmp_path, name):
    _, size, view = OUTPUTS[name]
    globe = write(tmp_path / "globe.png", lettered_globe())
    source = first_frame(globe, f"v360=e:{view}:w={size[0]}:h={size[1]}")
    lens = {"lens_fov": 100} if name == "perspective" else {}
    back = Dewarper(layout=name.split()[0], to="equirect", size=(1024, 512), **lens)(source)
    seen = back.any(axis=2)
    on_sphere = np.average(seen.mean(axis=1), weights=np.sin(np.linspace(0, np.pi, 512)))
    square_of_100_degrees = np.arcsin(np.sin(np.radians(50)) ** 2) / np.pi
    share = {"half-equirect": 0.5, "perspective": square_of_100_degrees}.get(name, 1)
    assert on_sphere == pytest.approx(share, abs=0.003)
    well_inside = cv2.erode(seen.astype(np.uint8), np.ones((15, 15))) > 0
    layout = view.replace("h_fov", "ih_fov").replace("v_fov", "iv_fov").split(":")
    inverse = ":".join([f"v360={layout[0]}:e:w=1024:h=512", *layout[1:]])
    expected = first_frame(write(tmp_path / "source.png", source), inverse)
    assert psnr(back, expected, blur=2, mask=well_inside) > AGREEMENT


def smooth_globe():
    """Each pixel's colour is its direction, so any line shows."""
    latitude, longitude = (np.indices((256, 512)) + 0.5) * np.pi / 256
    rays = [
        np.sin(latitude) * np.sin(longitude),
        np.sin(latitude) * np.cos(longitude),
        np.cos(latitude),
    ]
    return np.dstack(rays).astype(np.float32) * 100 + 128


@pytest.mark.parametrize("interp", ["linear", "cubic", "lanczos"])
@pytest.mark.parametrize(
    ("layout", "faces"),
    [("cubemap", "3x2"), ("cubemap", "cross"), ("eac", "3x2"), ("equirect", "3x2")],
)
def test_no_line_at_face_edges_or_poles(layout, faces, interp):
    packed = Dewarper(layout="equirect", to=layout, faces=faces)(smooth_globe())
    view = {"to": "equirect", "size": (2000, 1000), "pitch": 70, "yaw": 20}
    seen = Dewarper(layout=layout, interp=interp, **view)(packed)
    truth = Dewarper(layout="equirect", **view)(smooth_globe())
    assert np.abs(seen - truth).max() < 0.6  # a source pixel is a step of 1.2


def test_a_cross_is_the_strip_unfolded():
    strip = Dewarper(layout="equirect", to="cubemap", faces="strip")(lettered_globe())
    cross = Dewarper(layout="equirect", to="cubemap", faces="cross")(lettered_globe())
    right, left, up, down, front, back = np.hsplit(strip, 6)
    gap = np.zeros_like(up)
    rows = [gap, up, gap, gap], [left, front, right, back], [gap, down, gap, gap]
    assert psnr(cross, np.vstack([np.hstack(row) for row in rows])) > 60


@pytest.mark.parametrize(
    ("to", "fov"),
    [("little-planet", 270), ("stereographic", 350), ("perspective", 175), ("panini", 320)],
)
def test_a_very_wide_view_has_no_more_pixels_than_the_sphere(to, fov):
    globe = np.zeros((256, 512), np.uint8)
    picture = Dewarper(layout="equirect", to=to, fov=fov)(globe)
    assert 0.5 < picture.size / globe.size < 1.01


def test_little_planet_looks_straight_down(tmp_path):
    globe = write(tmp_path / "globe.png", lettered_globe())
    planet = Dewarper(layout="equirect", to="little-planet", size=(512, 512))(lettered_globe())
    expected = first_frame(globe, "v360=e:sg:h_fov=270:v_fov=270:pitch=-90:w=512:h=512")
    assert psnr(planet, expected, blur=2) > AGREEMENT


@pytest.mark.parametrize(("swap", "expected"), [(False, (60, 200)), (True, (200, 60))])
@pytest.mark.parametrize("stacked", [False, True])
def test_twin_fisheyes_become_vr180(stacked, swap, expected):
    eyes = [np.full((200, 200), level, np.uint8) for level in (60, 200)]
    frame = np.vstack(eyes) if stacked else np.hstack(eyes)
    out = Dewarper(layout="stereo-fisheye", stacked=stacked, swap_lenses=swap, fit=False)(frame)
    left, right = np.hsplit(out, 2)
    assert left.shape == (200, 200)
    assert (np.unique(left).tolist(), np.unique(right).tolist()) == ([expected[0]], [expected[1]])


def white_lens(**options):
    return Dewarper(layout="fisheye", lens_fov=120, fit=False, size=(640, 360), **options)(
        np.full((600, 600), 255, np.uint8)
    )


def test_fov_fit_is_the_widest_view_without_black():
    exact = 2 * np.degrees(np.arctan(np.tan(np.radians(60)) * 16 / np.hypot(16, 9)))
    assert white_lens(fov="fit").min() == 255
    assert white_lens(fov=exact + 0.5).min() == 0
    assert psnr(white_lens(fov="fit", yaw=20), white_lens(fov=exact, yaw=20)) < 20
    with pytest.raises(FishstreamError, match="no picture"):
        white_lens(fov="fit", yaw=180)


def test_fov_all_just_holds_the_whole_circle():
    rows = np.flatnonzero(white_lens(fov="all").any(axis=1))
    assert rows[0] <= 1
    assert rows[-1] >= 358
    assert np.count_nonzero(white_lens(fov="all")[0]) < 40  # the chord one pixel inside the rim


def test_gopro_max_tracks_match_the_reference(footage):
    tracks = np.vstack([read(footage / f"gopro_max/max_3k_track{index}.jpg") for index in (0, 1)])
    reference = read(footage / "gopro_max/max_3k_reference.jpg")
    out = Dewarper(layout="gopro-max", size=reference.shape[1::-1])(tracks)
    assert psnr(out, reference, blur=2) > 42


# The 3K and the 5.6K mode, at a quarter of their size.
@pytest.mark.parametrize(("middle", "side", "overlap"), [(184, 192, 8), (336, 344, 16)])
def test_gopro_max_tracks_are_an_eac_with_overlapping_columns(middle, side, overlap):
    globe, face, pad = lettered_globe(), 400, 2
    size = 3 * face + 2 * pad, 2 * (face + 2 * pad)
    tracks = []
    for row in np.vsplit(Dewarper(layout="equirect", to="eac", size=size)(globe), 2):
        left, centre, right = np.hsplit(row[pad:-pad, pad:-pad], 3)
        parts = [cv2.resize(centre, (middle, middle), interpolation=cv2.INTER_AREA)]
        for at, picture in (0, left), (2, right):
            picture = cv2.resize(picture, (side - overlap, middle), interpolation=cv2.INTER_AREA)
            parts.insert(at, np.hstack([picture[:, : side // 2], picture[:, -side // 2 :]]))
        tracks.append(np.hstack(parts))
    out = Dewarper(layout="gopro-max", size=globe.shape[1::-1])(np.vstack(tracks))
    assert psnr(out, globe, blur=2) > 28  # with four columns more or fewer, it is under 25
