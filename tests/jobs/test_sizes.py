import json

import pytest
from support import make_clip, probe, read

from fishstream.jobs.convert import video_size
from fishstream.profiles.resolve import resolve_settings
from fishstream.profiles.schema import Profile

FLIGHT = ({"time": 0}, {"time": 1, "yaw": 9})


@pytest.mark.parametrize(
    ("profile", "frame", "expected"),
    [
        (Profile({"layout": "equirect"}), (1280, 640), (1280, 720)),
        (Profile({"layout": "equirect"}), (5760, 2880), (1920, 1080)),
        (Profile({"layout": "equirect"}), (7680, 3840), (2560, 1440)),
        (Profile({"layout": "equirect"}, views=({"fov": 170},)), (7680, 3840), (3840, 2160)),
        (Profile(keyframes=FLIGHT), (1280, 720), (1280, 720)),
        (Profile(keyframes=FLIGHT), (720, 1280), (720, 1280)),
        (Profile({"layout": "equirect", "size": (320, 200)}), (1280, 640), (320, 200)),
        (Profile({"layout": "dual-fisheye"}), (1280, 640), None),
        (Profile({"layout": "equirect"}, views=({"projection": "quad"},)), (1280, 640), None),
        (Profile({"layout": "equirect"}), (256, 128), None),
        (Profile(), (1280, 720), None),
    ],
)
def test_only_a_reframed_video_gets_a_standard_size(profile, frame, expected):
    settings = resolve_settings(profile, frame)
    assert video_size(settings, frame) == (expected or settings.output_size(frame))


def test_videos_get_it_alone_and_in_a_batch_and_pictures_do_not(cli, tmp_path):
    (tmp_path / "card").mkdir()
    clip = make_clip(tmp_path / "card" / "in.mp4", size="640x320", seconds=0.05, sound=False)
    for source, output in (clip, "out.mp4"), (clip, "out.png"), ("card", "converted"):
        cli("convert", source, "--from", "equirect", "-o", output)
    for path in "out.mp4", *tmp_path.glob("converted/*.mp4"):
        assert probe(path)["streams"][0]["height"] == 720
    assert read("out.png").shape[1] == 204
    described = json.loads(cli("info", clip, "--from", "equirect", "--json").out)
    assert described["output"]["size"] == [1280, 720]
