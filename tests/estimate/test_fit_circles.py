import cv2
import numpy as np
import pytest
from support import worlds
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
from support.rigs import Rig

from fishstream.estimate.circle_refinement import center_on_soft_rim
from fishstream.estimate.circles import find_circle
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.pictures import small_mean

SIZE = (800, 600)
CIRCLE = round_circle(420.3, 290.7, 270.4)


@pytest.mark.parametrize(
    ("size", "circle"),
    [
        pytest.param((512, 512), round_circle(255.5, 255.5, 256), id="inscribed"),
        pytest.param((96, 96), round_circle(47.5, 47.5, 48), id="tiny"),
        pytest.param((1920, 1080), round_circle(1003.2, 520.6, 500.3), id="large"),
        pytest.param(SIZE, round_circle(180.4, 410.2, 120.7), id="in a corner"),
        pytest.param(SIZE, round_circle(390.2, 310.9, 370.5), id="cropped on two sides"),
        pytest.param(SIZE, round_circle(405.1, 296.3, 440.0), id="cropped on four sides"),
        pytest.param(SIZE, round_circle(200.0, 300.0, 280.0), id="cropped on one side"),
        pytest.param(SIZE, Circle((400.2, 300.6), (380.0, 250.0)), id="squeezed"),
        pytest.param(SIZE, Circle((400.2, 300.6), (280.0, 283.0)), id="squeezed by 1%"),
        pytest.param(SIZE, Circle((400.2, 300.6), (280.0, 290.0)), id="squeezed by 4%"),
        pytest.param(SIZE, Circle((400.2, 300.6), (300.0, 340.0)), id="squeezed and cropped"),
    ],
)
def test_a_clean_rim_is_found_to_a_fraction_of_a_pixel(size, circle):
    assert_close(find_circle([lens_picture(size, circle)]), circle, 0.2)


@pytest.mark.parametrize("surround", [0, 16, 128, 255])
def test_any_surround_gives_a_true_circle(surround):
    found = find_circle([lens_picture(SIZE, CIRCLE, surround=surround)])
    assert_close(found, CIRCLE, 0.2)
    assert found.radius[0] == found.radius[1]


@pytest.mark.parametrize(("surround", "padding"), [(0, 255), (60, 0), (255, 128)])
def test_padding_of_another_colour(surround, padding):
    circle = round_circle(400, 300, 340)
    picture = pad(lens_picture(SIZE, circle, surround=surround), 230, 90, 10, 0, level=padding)
    assert_close(find_circle([picture]), moved(circle, 230, 90), 0.2)


def test_a_dim_and_noisy_clip():
    frames = [
        with_noise(lens_picture(SIZE, CIRCLE, surround=4, gain=0.1, seed=seed), 3, seed)
        for seed in range(4)
    ]
    assert_close(find_circle(frames), CIRCLE, 1.0)


def test_a_blurred_rim():
    picture = cv2.GaussianBlur(lens_picture(SIZE, CIRCLE), (0, 0), 2.5)
    assert_close(find_circle([picture]), CIRCLE, 0.5)


def test_text_beside_and_across_the_rim():
    picture = lens_picture(SIZE, CIRCLE)
    for row in (30, 65, 100, 585):
        cv2.putText(picture, "CAM 1 2024-05-01 12:00", (5, row), 0, 1.0, (255, 255, 255), 2)
    assert_close(find_circle([picture]), CIRCLE, 0.2)


def test_a_reflection_in_the_barrel_and_a_flare_are_not_the_rim():
    picture = lens_picture(SIZE, CIRCLE)
    cv2.circle(picture, (420, 291), 286, (60, 60, 60), 4, cv2.LINE_AA)
    cv2.circle(picture, (400, 280), 200, (255, 255, 255), 6, cv2.LINE_AA)
    assert_close(find_circle([picture]), CIRCLE, 0.2)


def without_a_circle():
    width, height = SIZE
    rows, columns = np.mgrid[:height, :width]
    ramps = np.dstack([columns * 255 / width, rows * 255 / height, 0 * rows])
    squares = np.dstack([(rows // 40 + columns // 40) % 2 * 255] * 3)
    vignette = 1 - ((columns - 400) ** 2 + (rows - 300) ** 2) / 600**2
    return {
        "black": np.zeros((height, width, 3)),
        "flat": np.full((height, width, 3), (30, 90, 200)),
        "noise": np.random.default_rng(0).integers(0, 256, (height, width, 3)),
        "ramps": ramps,
        "chessboard": squares,
        "scenery": scenery(*SIZE),
        "framed scenery": pad(scenery(400, 300), 200, 150, 200, 150),
        "letterboxed": pad(scenery(800, 450), top=75, bottom=75),
        "vignette": scenery(*SIZE) * vignette[..., None],
        "flare": cv2.circle(scenery(*SIZE), (400, 300), 250, (255, 255, 255), 8),
        "one pixel": np.zeros((1, 1, 3)),
        "one row": scenery(500, 1),
    }


def test_no_circle_is_invented():
    for name, picture in without_a_circle().items():
        assert find_circle([picture.astype(np.uint8)]) is None, name


def test_an_all_sky_circle_is_found_behind_an_uneven_skyline():
    sky = lens_picture(SIZE, CIRCLE, surround=2)
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    heights = np.random.default_rng(1).uniform(-0.05, 0.25, 20).clip(0).repeat(3)
    radii = CIRCLE.radius[0] * (1 - heights)
    skyline = CIRCLE.center + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    is_sky = cv2.fillPoly(np.zeros_like(sky), [skyline.astype(np.int32)], (1, 1, 1))
    assert_close(find_circle([with_noise(np.where(is_sky, sky, sky // 12), 1)]), CIRCLE, 5)


@pytest.mark.parametrize(("level", "quality"), [(0, 100), (0, 80), (255, 80)])
def test_padding_does_not_move_a_soft_rim_on_a_grey_surround(level, quality):
    picture = lens_picture(SIZE, round_circle(400, 300, 350), surround=90)
    picture = cv2.GaussianBlur(picture, (0, 0), 9)
    padded = as_jpeg(pad(picture, left=301, top=123, level=level), quality)
    assert_close(find_circle([padded]), moved(find_circle([padded[123:, 301:]]), 301, 123), 0.5)


@pytest.mark.parametrize(("light", "black"), [(0.02, 12), (0.03, 25), (0.06, 30)])
def test_a_dark_side_of_the_scene_is_inside_the_circle(light, black):
    circle = round_circle(400, 300, 370)
    rows, columns = np.mgrid[:600, :800]
    lighting = np.where(columns > 150 + 0.4 * abs(rows - 300), 1, light)
    scene = lens_picture(SIZE, circle) * lighting[..., None] + black
    found = find_circle([with_noise(cv2.GaussianBlur(scene, (0, 0), 4), 1)])
    assert_close(found, circle, 0.02 * circle.radius[0])


def test_the_lit_part_of_a_room_is_not_taken_for_a_squeezed_circle():
    room = Rig(lenses=1, fill=0.9, vignetting=0.7, supersampling=1).photograph(worlds.room())
    rows, columns = np.indices(room.shape[:2]) / len(room)
    lighting = np.where(columns > 0.22 + 0.4 * abs(rows - 0.5), 1, 0.03)
    picture = with_noise(cv2.GaussianBlur(room * lighting[..., None] + 15, (0, 0), 3), 1)
    assert_close(find_circle([picture]), round_circle(255.5, 255.5, 230.4), 7)


def test_a_rough_circle_is_centred_on_a_soft_rim_that_is_brighter_on_one_side():
    lighting = np.linspace(0.2, 1, SIZE[1])[:, None, None]
    picture = with_noise(cv2.GaussianBlur(lens_picture(SIZE, CIRCLE) * lighting + 60, (0, 0), 3), 1)
    found = center_on_soft_rim(small_mean([picture]), SIZE, moved(CIRCLE, 2, -5), [])
    assert_close(found, CIRCLE, 1.5)


def test_the_result_is_repeatable():
    picture = with_noise(lens_picture(SIZE, CIRCLE), 8)
    assert find_circle([picture]) == find_circle([picture])


@pytest.mark.parametrize(
    ("pictures", "message"),
    [
        ([], "at least one"),
        ([np.zeros((9, 9), np.uint8)], "three channels"),
        ([np.zeros((9, 9, 3), np.uint8), np.zeros((8, 9, 3), np.uint8)], "same size"),
    ],
)
def test_unusable_pictures_are_refused(pictures, message):
    with pytest.raises(ValueError, match=message):
        find_circle(pictures)


# Model-labelled from overlays, except that the centres in calib/ are the published calibrations'.
# The tolerance is a share of the radius, and wide where the rim fades out.
@pytest.mark.parametrize(
    ("name", "circle", "tolerance"),
    [
        ("single/ceiling_shop.jpg", round_circle(959.5, 959.5, 930), 0.002),
        ("single/allsky_aurora.jpg", round_circle(1419, 1447, 1392), 0.01),
        ("single/hall_grey_surround.jpg", round_circle(1761, 1786, 1696), 0.01),
        ("single/mono_overexposed_cropped.jpg", round_circle(359, 243, 292), 0.015),
        ("single/window_dark_rim.jpg", round_circle(1960, 1300, 1740), 0.04),
        ("calib/basalt_ds.jpg", round_circle(318.9, 235.7, 235), 0.015),
        ("calib/ocamcalib.jpg", round_circle(798.2, 794.3, 811), 0.015),
    ],
)
def test_real_circles_with_and_without_padding(footage, name, circle, tolerance):
    picture = cv2.imread(str(footage / name))
    radius = round(circle.radius[0])
    assert_close(find_circle([picture]), circle, tolerance * radius)
    padded = pad(picture, left=radius // 2, top=radius // 5)
    assert_close(find_circle([padded]), moved(circle, radius // 2, radius // 5), tolerance * radius)


@pytest.mark.parametrize(
    "name",
    [
        "single/allsky_moon_flare_fullframe.jpg",
        "single/allsky_night_cropped_text.jpg",
        "gopro_max/max_3k_track0.jpg",
    ],
)
def test_real_pictures_with_no_edge(footage, name):
    picture = cv2.imread(str(footage / name))
    assert find_circle([picture]) is None
    assert find_circle([pad(picture, left=300, bottom=200)]) is None
