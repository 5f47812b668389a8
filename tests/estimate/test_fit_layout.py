from itertools import islice

import av
import cv2
import numpy as np
import pytest
from support import first_frame, write
from support.fit_pictures import (
    as_jpeg,
    assert_close,
    lens_picture,
    moved,
    pad,
    round_circle,
    scenery,
    with_noise,
)
from support.fit_rigs import landscape

from fishstream.estimate.circles import find_circle_pair
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.layout_detection import LayoutEstimate, find_layout
from fishstream.geometry.camera import LAYOUTS

SIZE = (1000, 500)
FRONT = round_circle(752.4, 246.8, 241.3)
BACK = round_circle(247.7, 252.1, 240.2)


def assert_dual(found, front, back, tolerance, stacked=False):
    assert (found.layout, found.stacked, found.sure) == ("dual-fisheye", stacked, True)
    assert_close(found.circles[0], front, tolerance)
    assert_close(found.circles[1], back, tolerance)


def sphere(width, height):
    """Waves in space, seen on the unit sphere."""
    latitude, longitude = np.meshgrid(
        ((np.arange(height) + 0.5) / height - 0.5) * np.pi,
        (np.arange(width) + 0.5) / width * 2 * np.pi,
        indexing="ij",
    )
    ring = np.cos(latitude)
    rays = np.dstack([ring * np.sin(longitude), np.sin(latitude), ring * np.cos(longitude)])
    waves = np.random.default_rng(0).normal(0, 8, (2, 3, 3))
    return (128 + 60 * (np.sin(rays @ waves[0] + 1) + np.sin(rays @ waves[1]))).astype(np.uint8)


def video_frames(path):
    with av.open(str(path)) as container:
        frames = islice(container.decode(video=0), 0, 30, 10)
        return [frame.to_ndarray(format="bgr24") for frame in frames]


def test_side_by_side_lists_the_right_circle_first():
    assert_dual(find_layout([lens_picture(SIZE, FRONT, BACK)]), FRONT, BACK, 0.2)


def test_stacked_lists_the_top_circle_first():
    top = round_circle(251.2, 248.0, 244.0)
    bottom = round_circle(247.5, 751.6, 245.0)
    assert_dual(find_layout([lens_picture((500, 1000), top, bottom)]), top, bottom, 0.2, True)


@pytest.mark.parametrize("width", [500, 880, 1000])
def test_touching_lenses_at_any_squeeze(width):
    front = Circle((0.75 * width - 0.5, 249.5), (width / 4, 250))
    back = moved(front, -width / 2, 0)
    assert_dual(find_layout([lens_picture((width, 500), front, back)]), front, back, 0.2)


@pytest.mark.parametrize("level", [0, 200])
def test_padding_moves_the_line_between_the_lenses(level):
    picture = pad(lens_picture(SIZE, FRONT, BACK), left=310, bottom=140, level=level)
    assert_dual(find_layout([picture]), moved(FRONT, 310, 0), moved(BACK, 310, 0), 0.2)


def test_a_mostly_dark_lens_borrows_the_size_of_the_other():
    picture = lens_picture(SIZE, FRONT, BACK)
    picture[110:390, :500] = 0
    picture[:, :150] = 0
    back, front = find_circle_pair([with_noise(picture, 2)], stacked=False)
    assert_close(front, FRONT, 0.3)
    assert_close(back, BACK, 1.0)


def test_a_covered_lens_is_a_guess():
    found = find_layout([with_noise(lens_picture(SIZE, FRONT, surround=12), 5)])
    assert (found.layout, found.sure, found.circles[1]) == ("dual-fisheye", False, None)
    assert_close(found.circles[0], FRONT, 0.5)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("covered", [0, 1])
def test_a_lens_that_is_covered_to_pure_black_is_a_guess(covered, stacked):
    halves = [as_jpeg(half, 90) for half in np.hsplit(lens_picture(SIZE, FRONT, BACK), 2)]
    halves[covered][:] = 0
    picture = np.vstack(halves) if stacked else np.hstack(halves)
    found = find_layout([picture])
    assert (found.layout, found.stacked, found.sure) == ("dual-fisheye", stacked, False)
    assert "--from fisheye" in found.alternatives
    circles = find_circle_pair([picture], stacked)
    assert circles[covered] is None
    expected = BACK if covered else moved(FRONT, -500 * stacked, 500 * stacked)
    assert_close(circles[1 - covered], expected, 0.5)


@pytest.mark.parametrize(
    "circle", [FRONT, round_circle(500, 250, 240), round_circle(490, 255, 420)]
)
def test_one_lens_in_a_wide_frame(circle):
    found = find_layout([lens_picture(SIZE, circle)])
    assert (found.layout, found.sure, len(found.circles)) == ("fisheye", True, 1)
    assert_close(found.circles[0], circle, 0.2)


@pytest.mark.parametrize("size", [(800, 400), (800, 450), (500, 500)])
def test_a_sphere_is_recognised_in_any_shape(size):
    assert find_layout([sphere(*size)]) == LayoutEstimate("equirect", (), False)
    assert find_layout([cv2.resize(landscape(), size)]) == LayoutEstimate("equirect", (), False)


@pytest.mark.parametrize(
    "bars",
    [
        {"left": 203},
        {"top": 71, "bottom": 71},
        {"left": 99, "right": 99, "level": 16},
        {"left": 40, "top": 90, "right": 10, "bottom": 30, "level": 255},
    ],
    ids=str,
)
def test_a_sphere_is_recognised_between_bars(bars):
    picture = as_jpeg(pad(landscape(), **bars), 85)
    assert find_layout([picture]) == LayoutEstimate("equirect", (), False)


def test_a_caption_on_a_bar_does_not_hide_the_bar():
    picture = pad(landscape(), left=200, bottom=120)
    cv2.putText(picture, "Day 3", (500, 590), 0, 1.5, (255, 255, 255), 3)
    assert find_layout([picture]) == LayoutEstimate("equirect", (), False)


@pytest.mark.parametrize("size", [(800, 450), (800, 400), (600, 400), (400, 600)])
def test_a_picture_that_fills_the_frame_is_a_fisheye_or_a_photo(size):
    found = find_layout([scenery(*size)])
    assert (found.layout, found.circles) == ("fisheye", (None,))
    assert "--from perspective" in found.alternatives


@pytest.mark.parametrize("level", [0, 128])
@pytest.mark.parametrize("shape", [(200, 400), (300, 400), (400, 400), (1, 2), (1, 1)])
def test_a_featureless_clip_is_never_sure(shape, level):
    picture = np.full((*shape, 3), level, np.uint8)
    found = find_layout([picture])
    assert not found.sure
    wide = "equirect" if level else "dual-fisheye"
    assert found.layout == (wide if shape[1] == 2 * shape[0] else "fisheye")
    assert found.circles == (None,) * LAYOUTS[found.layout]
    assert not found.stacked
    assert find_circle_pair([picture], stacked=False) == (None, None)


def test_a_badly_stitched_sphere_is_guessed_to_be_one():
    halves = np.hstack([landscape()[:, :512], landscape(seed=1)[:, 512:] // 2])
    found = find_layout([halves])
    assert (found.layout, found.sure) == ("equirect", False)


@pytest.mark.parametrize("fov", [185, 200, 230])
def test_lenses_that_fill_their_halves_are_known_by_their_seam(tmp_path, fov):
    write(tmp_path / "scene.png", landscape(seed=fov))
    picture = first_frame(tmp_path / "scene.png", f"v360=e:dfisheye:h_fov={fov}:v_fov={fov}")
    found = find_layout([picture])
    assert (found.layout, found.stacked, found.sure) == ("dual-fisheye", False, True)


def test_a_test_card_in_pure_colours():
    colours = np.uint8(
        [[(255, 0, 255)] * 4, [(0, 255, 0), (0, 255, 255), (0, 0, 255), (255, 0, 0)]]
    )
    patches = cv2.resize(colours[[0, 1, 1, 0]], SIZE, interpolation=cv2.INTER_NEAREST)
    back, front = find_circle_pair([patches * (lens_picture(SIZE, FRONT, BACK) > 0)], stacked=False)
    assert_close(front, FRONT, 1)
    assert_close(back, BACK, 1)


# Model-labelled from overlays.
@pytest.mark.parametrize(
    ("name", "front", "back"),
    [
        ("gear360_road.jpg", (1919, 639, 647), (639, 639, 647)),
        ("insta360_x5_lab.jpg", (2875, 957, 990), (962, 951, 986)),
        ("theta_s_kitchen.jpg", (1452, 473, 460), (471, 480, 461)),
        ("unknown_library_1.jpg", (2276, 776, 748), (757, 746, 741)),
    ],
)
def test_real_pairs_as_they_are_padded_and_stacked(footage, name, front, back):
    picture = cv2.imread(str(footage / "dual" / name))
    front = round_circle(*front)
    back = round_circle(*back)
    tolerance = 0.02 * front.radius[0]
    assert_dual(find_layout([picture]), front, back, tolerance)

    padded = pad(picture, left=400, top=150, level=255)
    assert_dual(find_layout([padded]), moved(front, 400, 150), moved(back, 400, 150), tolerance)

    left, right = np.hsplit(picture, 2)
    height, half = left.shape[:2]
    found = find_layout([np.vstack([right, left])])
    assert_dual(found, moved(front, -half, 0), moved(back, 0, height), tolerance, stacked=True)


@pytest.mark.parametrize("name", ["gear360_road.jpg", "theta_s_kitchen.jpg"])
@pytest.mark.slow
def test_a_real_pair_with_one_lens_covered_is_a_guess(footage, name):
    picture = cv2.imread(str(footage / "dual" / name), cv2.IMREAD_REDUCED_COLOR_2)
    picture[:, : picture.shape[1] // 2] = 0
    found = find_layout([picture])
    assert (found.layout, found.sure, found.circles[1]) == ("dual-fisheye", False, None)


def test_real_lenses_with_a_bright_barrel(footage):
    stem = footage / "dual" / "gopro_fusion_video_forest"
    picture = np.hstack([cv2.imread(f"{stem}_{side}.jpg") for side in ("back", "front")])
    # The published parameters, whose radius stops a little short of the rim.
    front = round_circle(2704 + 1345, 1303, 1335)
    assert_dual(find_layout([picture]), front, round_circle(1337, 1303, 1338), 25)


def test_real_squeezed_video(footage):
    found = find_layout(video_frames(footage / "video" / "gear360_road_720p.mp4"))
    front = Circle((959.5, 359.5), (323.5, 364))
    assert_dual(found, front, moved(front, -640, 0), 4)


@pytest.mark.parametrize(
    ("name", "layout", "sure"),
    [
        ("theta_s_native_1s.mp4", "dual-fisheye", True),
        ("insta360_oner_black_1s.insv", "dual-fisheye", False),
        ("spatialmedia_testsrc_h264.mp4", "fisheye", False),
    ],
)
def test_real_videos(footage, name, layout, sure):
    found = find_layout(video_frames(footage / "video" / name))
    assert (found.layout, found.sure) == (layout, sure)


@pytest.mark.parametrize(
    "name",
    [
        "equirect/spruit_sunrise_4k.jpg",
        "equirect/theta_s_jobsite_5k.jpg",
        "gopro_max/max_3k_reference.jpg",
    ],
)
def test_real_spheres_as_they_are_squeezed_and_padded(footage, name):
    picture = cv2.imread(str(footage / name), cv2.IMREAD_REDUCED_COLOR_2)
    squeezed = cv2.resize(picture, (1280, 720), interpolation=cv2.INTER_AREA)
    for variant in (picture, squeezed, pad(picture, top=70, bottom=70), pad(picture, left=200)):
        assert find_layout([variant]).layout == "equirect"


@pytest.mark.parametrize(
    "name",
    [
        "single/allsky_moon_flare_fullframe.jpg",
        "single/allsky_night_cropped_text.jpg",
        "single/window_dark_rim.jpg",
        "calib/opencv_fisheye_car_front.png",
        "calib/board_a_8x6/Fisheye1_1.jpg",
        "calib/board_b_8x6/Fisheye2_1.jpg",
    ],
)
def test_real_single_lenses(footage, name):
    assert find_layout([cv2.imread(str(footage / name))]).layout == "fisheye"
