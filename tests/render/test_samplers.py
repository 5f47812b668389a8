"""Which sampler is used, and that the choice does not show."""

import threading

import numpy as np
import pytest
from support import ffmpeg, make_clip, wait_for

from fishstream.render import samplers


@pytest.mark.parametrize("view", [["--yaw", 33], ["--to", "quad", "--size", "98x54"]])
def test_both_samplers_give_the_same_video(cli, tmp_path, view):
    make_clip(tmp_path / "in.mp4", seconds=0.1, sound=False)
    planes = []
    for sampler in ("opencv", "numba"):
        options = ["--no-fit", "--codec", "ffv1", "--sampler", sampler, *view]
        cli("convert", "in.mp4", "-o", f"{sampler}.mkv", *options)
        planes.append(
            np.frombuffer(ffmpeg("-i", f"{sampler}.mkv", "-f", "rawvideo", "-"), np.uint8)
        )
    assert 0 < np.abs(planes[0].astype(int) - planes[1]).max() <= 2


def test_auto_takes_numba_only_where_it_wins(monkeypatch):
    monkeypatch.setattr(samplers, "beats_opencv", lambda: True)
    assert [samplers.sampler_for("auto", n) for n in (1, 100, None)] == ["opencv", "numba", "numba"]
    monkeypatch.setattr(samplers, "beats_opencv", lambda: False)
    assert [samplers.sampler_for(name, 100) for name in ("auto", "numba")] == ["opencv", "numba"]


def test_frames_never_wait_for_a_better_sampler(monkeypatch):
    monkeypatch.setattr(samplers, "SETTLED_SECONDS", 0)
    is_built = threading.Event()

    def build_slowly():
        is_built.wait()
        return lambda source, out: out.fill(2)

    sample = samplers.Upgrading(lambda source, out: out.fill(1), build_slowly)

    def level():
        out = np.zeros(1)
        sample(None, out)
        return out[0]

    assert {level() for _ in range(50)} == {1}
    is_built.set()
    assert wait_for(lambda: level() == 2)
