import numpy as np
import pytest
from support import positions_in, ramp

from fishstream import Dewarper, FishstreamError
from fishstream.profiles.files import built_in_profiles, format_profile, load_profile, parse_profile
from fishstream.profiles.resolve import profile_of, resolve_settings

# Users have files like this one. It must keep its meaning in every release.
VERSION_1 = """
version = 1
layout = "fisheye"
mount = "ceiling"
interp = "cubic"

[lens]
model = "equisolid"
fov = 200.0
center = [0.45, 0.55]
radius = [0.3, 0.4]
roll = 10.0

[view]
projection = "perspective"
fov = 70.0
yaw = 30.0
pitch = -90.0
"""


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(VERSION_1)
    return path


@pytest.mark.parametrize("size", [(400, 300), (1200, 900)])
def test_a_profile_holds_at_any_resolution(saved, size):
    x, y, _ = positions_in(Dewarper(profile=saved, size=(401, 401))(ramp(*size)))
    assert x[200, 200] == pytest.approx(0.45 * size[0] - 0.5, abs=0.1)
    assert y[200, 200] == pytest.approx(0.55 * size[1] - 0.5, abs=0.1)
    off_axis = np.arctan(np.tan(np.radians(35)) * 400 / 401)
    radius = 0.3 * size[0] * np.sin(off_axis / 2) / np.sin(np.radians(50))
    assert np.hypot(x[200, 400] - x[200, 200], y[200, 400] - y[200, 200]) == pytest.approx(
        radius, abs=0.1
    )


def test_a_profile_copied_from_a_page():
    assert parse_profile(f"```toml{VERSION_1}```".encode()) == parse_profile(VERSION_1.encode())


@pytest.mark.parametrize("terms", ["[0, 1]", "[0.0,1.0]", "[0,0]", "[0,1.5]"])
def test_two_coefficients_are_not_taken_for_a_decimal_comma(terms):
    profile = parse_profile(f"version = 1\n[lens]\ncoefficients = {terms}".encode())
    assert len(profile.lenses[0]["coefficients"]) == 2


def test_flags_beat_the_profile(saved):
    x, y, _ = positions_in(
        Dewarper(profile=saved, center=(222, 111), size=(401, 401))(ramp(400, 300))
    )
    assert (x[200, 200], y[200, 200]) == pytest.approx((222, 111), abs=0.1)


@pytest.mark.parametrize("name", built_in_profiles())
def test_built_in_profiles_are_listed_and_survive_saving(cli, name):
    assert name in cli("profiles").out
    assert parse_profile(cli("profiles", name).out.encode()) == load_profile(name)
    settings = resolve_settings(load_profile(name), (1920, 1080))
    saved = format_profile(profile_of(settings))
    again = resolve_settings(parse_profile(saved.encode()), (1920, 1080))
    assert again.views == settings.views
    assert format_profile(profile_of(again)) == saved


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("center", "centre", "unknown key 'lens.centre'; did you mean 'lens.center'"),
        ("mount", "mont", "did you mean 'mount'"),
        ("interp", "radius", r"belongs under \[lens\]"),
        ("200.0", "400", "lens.fov must be from 1 to 360"),
        ("200.0", "nan", "lens.fov must be a finite number"),
        ("200.0", "200,5", "line 9 has a decimal comma"),
        ("200.0", "190,195", "line 9 takes one number"),
        ("roll = 10.0", "coefficients = [0,12]", "line 12 seems to have decimal commas"),
        ("roll = 10.0", "coefficients = [-0,05; 0,1]", "line 12 seems to have decimal commas"),
        pytest.param("roll", "a." * 30000 + "a", "line 12 .* limit of 16", id="long key"),
        pytest.param("[lens]", "[" + "'=' . " * 9000 + "a]", "limit of 16", id="long header"),
        ("[0.45, 0.55]", "[960, 540]", "lens.center"),
        ("equisolid", "equisold", "did you mean equisolid"),
        ("version = 1", "", "version key is missing"),
        ("version = 1", "version = 99", "newer fishstream"),
    ],
)
def test_mistakes_are_refused_by_name(saved, old, new, message):
    saved.write_text(VERSION_1.replace(old, new))
    with pytest.raises(FishstreamError, match=message):
        Dewarper(profile=saved)
