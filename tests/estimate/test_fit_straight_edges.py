import cv2
import numpy as np
import pytest
from support.fit_pictures import lens_picture, round_circle

from fishstream.estimate.edge_fov import estimate_fov
from fishstream.estimate.ellipse import Circle

SIDE = 800
CIRCLE = round_circle((SIDE - 1) / 2, (SIDE - 1) / 2, SIDE / 2)


def equidistant(fraction, fov):
    return fraction * np.radians(fov) / 2


def equisolid(fraction, fov):
    return 2 * np.arcsin(fraction * np.sin(np.radians(fov) / 4))


def photograph(scene, fov, off_axis=equidistant):
    """A fisheye picture of `scene`, a function from unit rays to colours."""
    y, x = (np.mgrid[:SIDE, :SIDE].astype(np.float32) - (SIDE - 1) / 2) / (SIDE / 2)
    reach = np.hypot(x, y)
    angle = off_axis(np.minimum(reach, 1), fov).astype(np.float32)
    rays = np.dstack([np.sin(angle) * x / reach, np.sin(angle) * y / reach, np.cos(angle)])
    return (scene(rays) * (reach < 1)[..., None]).astype(np.uint8)


def cut_by_planes(offset):
    """A scene whose edges are straight for an offset of 0, and otherwise curved."""

    def scene(rays):
        normals = np.random.default_rng(0).normal(size=(14, 3)).astype(np.float32)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        sides = np.clip((rays @ normals.T - offset) * 150, -1, 1)
        return np.dstack([128 + 90 * sides.prod(axis=2)] * 3)

    return scene


def assert_covers(estimate, fov, widest):
    assert estimate is not None
    assert abs(estimate.fov - fov) <= estimate.uncertainty <= widest


@pytest.mark.parametrize(
    ("fov", "off_axis"),
    [(120, equidistant), (187, equidistant), (250, equidistant), (190, equisolid)],
)
def test_straight_edges_give_the_field_of_view(fov, off_axis):
    estimate = estimate_fov([photograph(cut_by_planes(0), fov, off_axis)], CIRCLE, off_axis)
    assert_covers(estimate, fov, widest=12)
    assert estimate.fov == pytest.approx(fov, abs=1.5)


def test_a_squeezed_picture():
    picture = cv2.resize(photograph(cut_by_planes(0), 200), (600, SIDE))
    estimate = estimate_fov([picture], Circle((299.5, 399.5), (300, 400)), equidistant)
    assert estimate.fov == pytest.approx(200, abs=1.5)


def test_a_lens_that_fills_the_frame():
    picture = photograph(cut_by_planes(0), 150)[160:640, 80:720]
    estimate = estimate_fov([picture], round_circle(319.5, 239.5, 400), equidistant)
    assert estimate.fov == pytest.approx(150, abs=2)
    assert estimate.overrules(180)
    assert not estimate.overrules(152)


def test_repeating_a_frame_adds_no_confidence():
    picture = photograph(cut_by_planes(0), 180)
    once = estimate_fov([picture], CIRCLE, equidistant)
    thrice = estimate_fov([picture] * 3, CIRCLE, equidistant)
    assert thrice.fov == once.fov
    assert thrice.uncertainty == pytest.approx(once.uncertainty)


def test_scenes_without_straight_edges_give_none():
    black = np.zeros((SIDE, SIDE, 3), np.uint8)
    blotches = lens_picture((SIDE, SIDE), CIRCLE)
    for picture in (black, blotches, photograph(cut_by_planes(0.8), 180)):
        assert estimate_fov([picture], CIRCLE, equidistant) is None


@pytest.mark.parametrize("fov", [140, 185, 230])
def test_a_real_room_through_a_known_lens(footage, fov):
    path = footage / "equirect" / "theta_s_jobsite_5k.jpg"
    room = cv2.imread(str(path), cv2.IMREAD_REDUCED_COLOR_2)
    height, width = room.shape[:2]

    def scene(rays):
        x, y, z = np.moveaxis(rays, -1, 0)
        columns = (np.arctan2(x, z) / (2 * np.pi) + 0.5) * width - 0.5
        rows = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * height - 0.5
        return cv2.remap(room, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)

    assert_covers(estimate_fov([photograph(scene, fov)], CIRCLE, equidistant), fov, widest=12)


# Each field of view is what the published calibration gives at that radius.
@pytest.mark.parametrize(
    ("name", "circle", "fov"),
    [
        ("ocamcalib.jpg", round_circle(798.2, 794.3, 812.2), 189.0),
        ("board_a_8x6/Fisheye1_1.jpg", round_circle(544.0, 377.6, 537.0), 191.0),
    ],
)
def test_calibrated_lenses(footage, name, circle, fov):
    picture = cv2.imread(str(footage / "calib" / name))
    assert_covers(estimate_fov([picture], circle, equidistant), fov, widest=12)


def test_a_real_sky_gives_none(footage):
    picture = cv2.imread(str(footage / "single" / "allsky_aurora.jpg"))
    assert estimate_fov([picture], round_circle(1419, 1447, 1392), equidistant) is None
