"""Folders of files into a folder."""

import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import cv2
import numpy as np
import pytest
from support import first_frame, lettered_globe, make_clip, probe, read, wait_for, write
from support.segments import ENVIRONMENT, SMALL

from fishstream.jobs.batch import shared_fits
from fishstream.jobs.batch.tasks import StagingFolder
from fishstream.render.warper import Renderer

TWO_LENSES = "v360=e:dfisheye:h_fov=190:v_fov=190:w=512:h=256"


def still(path, level=99):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return write(path, np.full((32, 64, 3), level, np.uint8))


def visible(folder):
    files = (path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.as_posix() for path in files if not path.name.startswith("."))


@pytest.fixture
def batch(cli):
    """Runs `convert` and returns each input's status."""

    def call(*arguments, status=0):
        report = json.loads(cli("convert", *arguments, *SMALL, "--json", status=status).out)
        return {Path(entry["input"]).as_posix(): entry["status"] for entry in report["files"]}

    return call


@pytest.fixture
def card(tmp_path):
    still(tmp_path / "card" / "a.JPG")
    still(tmp_path / "card" / "day 2" / "b.png")
    clip = make_clip(tmp_path / "card" / "clip.mov", seconds=0.2)
    for name in ("clip.LRV", "clip.THM", "notes.txt", "._clip.mov"):
        shutil.copy(clip, clip.with_name(name))


def test_the_output_mirrors_the_input_without_proxies_and_sidecars(batch, card):
    batch("card", "-o", "flat")
    assert visible("flat") == ["a.JPG", "clip.mp4"]
    batch("card", "-o", "card/out", "-r")
    assert visible("card/out") == ["a.JPG", "clip.mp4", "day 2/b.png"]
    assert set(batch("card", "-o", "card/out", "-r").values()) == {"skipped"}
    batch("card", "card/day 2", "-o", "both", "--format", "tif", "--format", ".MKV")
    assert visible("both") == ["card/a.tif", "card/clip.mkv", "day 2/b.tif"]
    batch("card/clip.mov", "-o", "one/", "--codec", "prores")
    assert probe("one/clip.mov")["streams"][0]["codec_name"] == "prores"


def test_each_named_file_is_converted_or_fails(batch, card):
    make_clip("card/raw.mjpeg", seconds=0.2, sound=False)
    shutil.copy("card/clip.mov", "card/video.dat")
    good = dict.fromkeys(["card/clip.mov", "card/raw.mjpeg", "card/video.dat"], "converted")
    Path("card/notes.txt").write_text("not a video")
    bad = dict.fromkeys(["card/clip.LRV", "card/notes.txt"], "failed")
    assert batch(*bad, *good, "-o", "out", status=1) == good | bad
    assert visible("out") == ["clip.mp4", "raw.mp4", "video.mp4"]


def test_the_report_has_what_was_passed_over_and_each_file_s_warnings(cli, card):
    clip = make_clip(Path("card/cut.mkv"), "-g", 5, sound=False)
    os.truncate(clip, clip.stat().st_size // 2)
    result = cli("convert", "card", "-o", "out", *SMALL, "--json")
    report = json.loads(result.out)
    assert "3 converted, 4 passed over" in result.err
    others = {Path(name).name for name in report["passed_over"]}
    assert others == {"clip.LRV", "clip.THM", "notes.txt", "day 2"}
    assert [bool(entry["warnings"]) for entry in report["files"]] == [False, False, True]
    assert all(f"warning: {line}" in result.err for line in report["files"][2]["warnings"])


def test_a_lens_pair_is_one_job_and_a_late_half_counts_as_a_change(batch):
    front, back = "card/100GFRNT/GPFR0001.JPG", "card/100GBACK/GPBK0001.JPG"
    still(front)
    batch("card", "-o", "out", "-r")
    still(back)
    assert batch("card", "-o", "out", "-r") == {front: "converted"}
    assert batch("card", "-o", "out", "-r") == {front: "skipped"}
    still(back, 5)
    assert list(batch(back, "-o", "out/100GFRNT").values()) == ["converted"]
    assert visible("out") == ["100GFRNT/GPFR0001.JPG"]


def test_six_faces_are_one_output(batch):
    still("in/a.png")
    faces = ["in", "-o", "out", "--to", "cubemap", "--faces", "files"]
    batch(*faces)
    assert len(visible("out")) == 6
    assert batch(*faces) == {"in/a.png": "skipped"}
    assert batch(*faces, "--yaw", 5) == {"in/a.png": "converted"}


def test_a_dry_run_shows_the_plan_and_writes_nothing(cli, card):
    lines = cli("convert", "card", "-o", "out", "--dry-run").out.splitlines()
    plan = ["convert card/a.JPG -> out/a.JPG", "convert card/clip.mov -> out/clip.mp4"]
    assert lines == [line.replace("/", os.sep) for line in plan]
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["card", "card/day 2/A.jpg", "-o", "out"], "would both become"),
        (["card/a.JPG", "-o", "card", "--overwrite"], "would replace the input"),
        (["card", "-o", "card"], "is an input too"),
        (["card", "-o", "out.mp4"], "names a file"),
        (["card", "-o", "card/notes.txt"], "is a file"),
        (["card", "-o", "out", "--format", "gif"], "mkv"),
        (["card", "-o", "out", "--codec", "prorez"], "prores"),
        (["card", "-o", "out", "--jobs", "0"], "--jobs"),
        (["card", "-o", "out", "--segment", "0"], "--segment"),
        (["card", "-o", "out", "--back", "card/a.JPG"], "--back"),
        (["card", "-", "-o", "out"], "not a file"),
    ],
)
def test_mistakes_are_caught_before_any_work(refused, tmp_path, arguments, cause):
    for name in ("a.JPG", "day 2/A.jpg"):
        still(tmp_path / "card" / name)
    for name in ("clip.mp4", "notes.txt"):
        (tmp_path / "card" / name).touch()
    assert cause in refused("convert", *arguments, status=2)


def test_a_bad_file_does_not_stop_the_rest(cli, card):
    Path("card/bad.mp4").write_text("no video")
    lines = cli("convert", "card", "gone.mp4", "-o", "out", *SMALL, status=1).err.splitlines()
    assert str(Path("card/bad.mp4")) in lines[-3]
    assert "gone.mp4" in lines[-2]
    assert re.fullmatch(r"2 converted, 2 failed, 4 passed over \([^()]+\)", lines[-1])
    left = sorted(path.name for path in Path("out").iterdir())
    assert left == [".fishstream-finished.jsonl", "a.JPG", "clip.mp4"]


def test_a_worker_that_dies_fails_only_its_own_file(batch, tmp_path, monkeypatch):
    monkeypatch.setenv("FISHSTREAM_THREADS", "2")
    for number in range(5):
        still(f"in/{number}.png")
    killer = threading.Thread(target=lambda: wait_for(multiprocessing.active_children)[0].kill())
    killer.start()
    statuses = batch("in", "-o", "out", "--jobs", 2, status=1)
    killer.join()
    assert sorted(statuses.values()) == ["converted"] * 4 + ["failed"]
    assert not multiprocessing.active_children()


def test_finished_means_the_same_input_and_settings(batch):
    for name in "abcd":
        still(f"in/{name}.png")
    batch("in", "-o", "out")
    Path("out/b.png").unlink()
    os.utime("in/c.png", (0, 0))
    with Path("out/.fishstream-finished.jsonl").open("a") as record:
        record.write('{"format": 1, "outp')  # as a full disk leaves it
    assert list(batch("in", "-o", "out").values()) == ["skipped", *["converted"] * 2, "skipped"]
    assert set(batch("in", "-o", "out").values()) == {"skipped"}
    assert set(batch("in", "-o", "out", "--size", "16x8").values()) == {"converted"}
    assert read("out/a.png").shape == (8, 16, 3)
    assert set(batch("in", "-o", "out").values()) == {"converted"}


def test_only_overwrite_replaces_what_cannot_be_made_again(batch):
    for name in ("edited", "foreign", "reused"):
        still(f"in/{name}.png")
    batch("in/edited.png", "in/reused.png", "-o", "out")
    still("out/edited.png", 1)
    still("out/foreign.png", 2)
    still("in/reused.png", 3)  # the next card's file of the same name
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert set(batch("in", "-o", "out", "--yaw", 9, status=1).values()) == {"failed"}
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert set(batch("in", "-o", "out", "--overwrite").values()) == {"converted"}


def test_a_record_of_the_first_format_is_still_understood(batch):
    """Later releases must read this line, and come to the same digests."""
    for folder in ("in", "out"):
        Path(folder).mkdir()
        Path(folder, "a.png").write_text(folder)
    os.utime("in/a.png", (1, 1))
    Path("out/.fishstream-finished.jsonl").write_text(
        '{"format": 1, "output": "a.png", "made": [["a.png", ["c7d0460f83400b043777dba3", 0]]],'
        ' "source": ["dc0345bc51f6f2fd1f5c7d0e", 1000000000], "partners": [],'
        ' "order": "e35ce753f07144577ed2db21"}\n'
    )
    assert batch("in", "-o", "out") == {"in/a.png": "skipped"}


def test_two_runs_do_not_make_the_same_output_at_once(cli):
    still("in/a.png")
    other_run = StagingFolder(Path("out/a.png"))
    assert "another fishstream" in cli("convert", "in", "-o", "out", *SMALL, status=1).err
    other_run.release()


def fisheye(path, centre, turn):
    picture = np.roll(lettered_globe(), 40 * turn, axis=1)[100:400, :400]
    circle = cv2.circle(np.zeros_like(picture), centre, 120, (1, 1, 1), -1)
    Path(path).parent.mkdir(exist_ok=True)
    write(path, picture * circle)


def test_each_camera_is_fitted_once_and_keeps_its_own_fit(cli, monkeypatch):
    for number in range(6):
        fisheye(f"in/{number}.png", (200, 150) if number < 3 else (170, 140), number)
    calls = []

    def counting(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or original(*given))

    counting(shared_fits, "make_plan")
    counting(Renderer, "__init__")
    cli("convert", "in", "-o", "out")
    assert sorted(calls) == ["__init__"] * 2 + ["make_plan"] * 2
    cli("convert", "in/3.png", "-o", "alone.png")
    assert np.array_equal(read("out/3.png"), read("alone.png"))
    first_time = read("out/2.png")
    Path("out/2.png").unlink()
    cli("convert", "in", "-o", "out")
    assert np.array_equal(read("out/2.png"), first_time)


def test_one_still_has_no_say_in_the_exposure_of_the_next(cli, tmp_path):
    Path("in").mkdir()
    lenses = first_frame(write("globe.png", lettered_globe()), TWO_LENSES)
    for name, gain in (("a", 0.7), ("b", 1.0)):
        picture = np.hstack([lenses[:, :256] * gain, lenses[:, 256:]])
        write(f"in/{name}.png", picture.astype(np.uint8))
    Path("match.toml").write_text("version = 1\nmatch_exposure = true")
    options = [*SMALL, "--profile", "match.toml", "--parallax"]
    cli("convert", "in", "-o", "out", *options)
    cli("convert", "in/b.png", "-o", "alone.png", *options)
    assert np.array_equal(read("out/b.png"), read("alone.png"))


def test_one_file_loads_none_of_this(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "fishstream", "convert", *SMALL]
    files = [still(tmp_path / "a.png"), "-o", tmp_path / "b.png"]
    result = subprocess.run([*command, *files], capture_output=True, env=ENVIRONMENT, check=True)
    assert b"fishstream.jobs.convert" in result.stderr
    assert b"fishstream.jobs.batch" not in result.stderr
