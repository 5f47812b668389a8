"""Bad input gets one line, a status, and no output."""

import subprocess
import sys
import threading
from fractions import Fraction

import numpy as np
import pytest
from support import ROOT, linux_only, make_clip, write

from fishstream import pipeline
from fishstream.frames import Frame
from fishstream.render.warper import Warper


@pytest.fixture
def still(tmp_path):
    return write(tmp_path / "in.png", np.full((64, 64, 3), 99, np.uint8))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (b"words " * 99, "not a video"),
        (b"\x89PNG?", "damaged"),
    ],
)
def test_unreadable_input(refused, tmp_path, content, cause):
    if content is not None:
        (tmp_path / "in.mp4").write_bytes(content)
    line = refused("convert", "in.mp4", "-o", "out.mp4", status=1)
    assert "in.mp4" in line
    assert cause in line.replace("file not found", "no such file")  # Windows words it so


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--lens-fov", "400"], "--lens-fov"),
        (["--lens-fov", "nan"], "finite"),
        (["--radius", "-5"], "--radius"),
        (["--center", "5"], "--center"),
        (["--center", "0.5,0.5"], "takes pixels"),
        (["--radius", "0.48"], "takes pixels"),
        (["--lens-fov", "190,195"], "takes one number"),
        (["--fov", "90, 60"], "takes one number"),
        (["--lens-fov", "190,25"], "write 190.25"),
        (["--fov", "180"], "at most 175"),
        (["--to", "equirec"], "did you mean equirect"),
        (["--size", "0x10"], "--size"),
        (["--size", "40000x10"], "32766"),
        (["--lens", "orthographic", "--lens-fov", "200"], "at most 180"),
        (["--lens-fov", "180", "--lens-fov", "190"], "fisheye has 1"),
        (["--profile", "theta"], "theta-s"),
        (["--codec", "prorez"], "prores"),
        (["--preset", "quick"], "veryfast"),
        (["--crf", "60"], "at most 51"),
        (["--frobnicate"], "--frobnicate"),
    ],
)
def test_bad_option(refused, still, options, cause):
    assert cause in refused("convert", still, "-o", "out.mp4", *options, status=2)


def test_all_of_a_fisheye_does_not_fit_a_flat_view(cli, still):
    command = "convert", still, "--no-fit", "--fov", "all", "--overwrite", "-o", "out.png"
    assert "--to stereographic" in cli(*command).err
    assert "warning" not in cli(*command, "--to", "stereographic").err
    assert "warning" not in cli(*command, "--lens-fov", 100).err


@linux_only("desktops without a display")
def test_no_display_says_what_to_do(refused, still, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert "fishstream convert" in refused("preview", still, status=1)


def test_no_camera_says_what_to_do(refused, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert "fishstream demo" in refused("preview", "63", status=1)


@linux_only("a DISPLAY to name")
def test_a_display_that_does_not_work(refused, still, monkeypatch):
    monkeypatch.setenv("DISPLAY", "no-such-display")
    assert "no window can be opened" in refused("preview", still, status=1)


def test_an_error_in_the_render_thread_ends_the_run(cli, tmp_path, monkeypatch):
    clip = make_clip(tmp_path / "in.mp4")
    warp = Warper.warp

    def fail_midway(self, frame, settings):
        if frame.time > 0.5:
            raise MemoryError
        return warp(self, frame, settings)

    monkeypatch.setattr(Warper, "warp", fail_midway)
    assert "memory" in cli("convert", clip, "-o", "out.mp4", "--no-fit", status=1).err
    assert list(tmp_path.iterdir()) == [clip]


def test_a_stage_runs_only_a_little_ahead_and_stops_with_its_reader():
    made = []
    closed = threading.Event()

    def endless():
        try:
            while True:
                made.append(Frame.of(np.zeros((2, 2), np.uint8), Fraction(len(made))))
                yield made[-1]
        finally:
            closed.set()

    frames = pipeline.prefetch(endless())
    assert [next(frames).time for _ in range(3)] == [0, 1, 2]
    frames.close()
    assert closed.wait(30)
    assert len(made) <= 3 + pipeline.QUEUE_DEPTH + 1


@pytest.mark.parametrize("command", [["--help"], ["convert", "--help"]])
def test_help_loads_no_heavy_library(command):
    run = [sys.executable, "-X", "importtime", "-m", "fishstream", *command]
    result = subprocess.run(run, capture_output=True, encoding="utf-8", cwd=ROOT, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "cv2", "av", "numpy"}
