"""A batch record stores a digest of the options, which every later release must reproduce.

The digests here are those of version 0.1.0. Never change one.
"""

from pathlib import Path
from typing import get_type_hints

import pytest

from fishstream.config import ConvertConfig
from fishstream.jobs.batch.record import config_digest
from fishstream.options.table import ConvertOptions

FLIGHT = Path(__file__).parents[2] / "released" / "flight.toml"
LENSES = {
    "lens": "equisolid",
    "lens_fov": [190, 195.5],
    "center": "959.5,539.5",
    "radius": 500,
    "lens_rotation": (1, 2, 3),
}
CAMERA = {"mount": "floor", "stacked": True, "swap_lenses": True, "mirror": True, "fit": False}
STEREO = {"layout": "equirect", "stereo": "top-bottom", "eye": "left"}
VIEW = {"to": "cubemap", "faces": "files", "size": "60x10", "yaw": 1, "pitch": 2, "roll": 3}
SAMPLING = {"interp": "cubic", "seam": "cut", "match_exposure": False, "parallax": True}
MOTION = {"stabilize": True, "smoothness": 2, "lock_direction": True, "level": True}
ENCODING = {"codec": "hevc", "crf": 20, "bitrate": "5M", "preset": "fast", "location": False}
PINNED = [
    ({}, "e10808d43975dc4007310533"),
    (LENSES, "9cffe75790846045abd7b494"),
    (CAMERA, "cc9fb6c2aa5ee30354e769c3"),
    (STEREO, "a5e0f6f43230c48791429f90"),
    (VIEW, "8e8bc89403ac4527347b4452"),
    (SAMPLING | {"sampler": "opencv", "fov": "fit"}, "a3e642f10429c0576bafd9bc"),
    (MOTION | {"motion": "picture"}, "a9d8329fde9c9f5676a9bbdc"),
    (ENCODING | {"pixel_format": "yuv444p", "fps": "30000/1001"}, "4894281f7eb8bba74afbc8e4"),
    ({"every": 2, "colmap": True, "roll_over": 5}, "198abcbe6cbce10207a7c4a9"),
    ({"start": "0.1"}, "4df0ac5275d6d42125f1ef6e"),
    ({"duration": 2}, "d8b6b8bede51706785fcb28f"),
    ({"back": "card/back.mp4"}, "d4c33e22e30fa29f20db23b5"),
    ({"join": True}, "87115916d5f743ef947c0475"),
    ({"profile": "gear-360"}, "3b36b42ac1cdcd9acf8cb03e"),
    ({"profile": FLIGHT, "camera": None}, "339e9583c1a10a1928569caf"),
]
# These options have no effect on the output, so a finished file stays finished.
IGNORED = {
    "overwrite": True,
    "capture_size": "640x480",
    "capture_rate": 5,
    "capture_format": "mjpeg",
    "transport": "udp",
    "timeout": 3,
    "verify_tls": True,
    "hwaccel": "auto",
}


@pytest.mark.parametrize(("options", "expected"), PINNED)
def test_options_keep_their_released_digest(options, expected):
    assert config_digest(ConvertConfig.from_options(options)) == expected
    assert config_digest(ConvertConfig.from_options(options | IGNORED)) == expected


def test_every_option_is_pinned_or_ignored():
    """A new option that changes the output must reach the digest, and gets a row above."""
    pinned = {name for options, _ in PINNED for name in options}
    assert pinned | set(IGNORED) == set(get_type_hints(ConvertOptions))
    assert len({digest for _, digest in PINNED}) == len(PINNED)
