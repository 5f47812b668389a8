"""The two promises: what was released keeps working, and what it stored keeps opening.

Everything in released/ was written by version 0.1.0 (commit 439ef79). Never write it again; a
later release adds to it.
"""

import json
import os
import re
import shutil
from pathlib import Path
from typing import get_type_hints

import cv2
import numpy as np
import pytest
from support import boards, ffmpeg, psnr, read, write
from support.serving import serving

import fishstream

RELEASED = Path(__file__).with_name("released")
SURFACE = json.loads((RELEASED / "surface.json").read_text(encoding="utf-8"))
CLIP = RELEASED / "card" / "clip.mp4"
MAP_FLAGS = ("--profile", "gear-360", "--no-fit", "--size", "48x24", "--yaw", 30)
BATCH_FLAGS = ("--profile", "gear-360", "--no-fit", "--size", "48x24", "--crf", 30)


def fields(data, prefix=""):
    """The path of every field, such as lenses.origin.fov."""
    if isinstance(data, list):
        return {path for item in data for path in fields(item, prefix)}
    if not isinstance(data, dict):
        return set()
    below = (fields(value, f"{prefix}{key}.") for key, value in data.items())
    return {prefix + key for key in data}.union(*below)


def missing(name, found):
    return set(SURFACE[name]) - set(found)


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "200")
    text = re.sub(r"\x1b\[[\d;]*m", "", cli(*command.split(), "--help").out)
    assert set(SURFACE["flags"][command]) <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text))


def keywords(function):
    (options,) = get_type_hints(function)["options"].__args__
    return get_type_hints(options)


def test_the_library():
    assert not missing("names", fishstream.__all__)
    assert not missing("convert keywords", keywords(fishstream.convert))
    assert not missing("Dewarper keywords", keywords(fishstream.Dewarper.__init__))


def test_the_library_takes_every_keyword(tmp_path):
    nothing = dict.fromkeys(SURFACE["convert keywords"]) | {"fit": False}
    fishstream.convert(source=CLIP, output=tmp_path / "out.png", **nothing)
    dewarp = fishstream.Dewarper(**dict.fromkeys(SURFACE["Dewarper keywords"]) | {"fit": False})
    assert dewarp(frame=read(tmp_path / "out.png")).ndim == 3


def test_built_in_profiles(cli):
    assert not missing("profiles", cli("profiles").out.split())


def test_routes():
    with serving() as client:
        for route in SURFACE["routes"]:
            assert client.status(route.replace("NAME", "door")) == 200, route
        assert not missing("/health", fields(json.loads(client.get("/health"))))
        assert not missing("/state.json", fields(client.state()))
        for name, value in SURFACE["/control"].items():
            assert not missing("/state.json", fields(client.control(**{name: value})))


def test_json_fields(cli, tmp_path):
    described = cli("info", CLIP, "--from", "dual-fisheye", "--json").out
    assert not missing("info --json", fields(json.loads(described)))
    converted = cli("convert", CLIP, *BATCH_FLAGS, "--json", "-o", "out.mp4").out
    assert not missing("convert --json", fields(json.loads(converted)))
    for index, picture in enumerate(boards.board_pictures(boards.varied_poses())):
        write(tmp_path / f"board{index}.png", picture)
    calibrated = cli("calibrate", *tmp_path.glob("board*.png"), "--board", "8x6", "--json").out
    assert not missing("calibrate --json", fields(json.loads(calibrated)))


def test_a_profile_with_keyframes_gives_the_same_flight(cli):
    cli("convert", CLIP, "--profile", RELEASED / "flight.toml", "-o", "%d.png")
    frames = sorted(Path().glob("*.png"))
    flight = read(RELEASED / "flight.png")
    assert len(frames) == 5
    for frame, expected in zip(frames, np.hsplit(flight, 5), strict=True):
        assert psnr(read(frame), expected) > 38


def test_exported_maps_keep_their_format_and_meaning(cli):
    cli("export", CLIP, *MAP_FLAGS, "-o", "maps.npz")
    cli("export", CLIP, *MAP_FLAGS, "-o", "maps.pgm")
    with np.load(RELEASED / "maps.npz") as released, np.load("maps.npz") as present:
        for name, values in released.items():
            assert present[name].dtype == values.dtype
            np.testing.assert_allclose(present[name], values, atol=0.05)
    for path in RELEASED.glob("maps_*.pgm"):
        step = 0.05 * 65535 if "weight" in path.name else 1
        assert cv2.absdiff(read(path.name), read(path)).max() <= step


def test_released_maps_still_dewarp(cli):
    ffmpeg("-i", CLIP, "-frames:v", 1, "first.png")
    cli("convert", "first.png", *MAP_FLAGS, "--seam", "cut", "--no-match-exposure", "-o", "a.png")
    with np.load(RELEASED / "maps.npz") as maps:
        remapped = cv2.remap(read("first.png"), maps["map_x"], maps["map_y"], cv2.INTER_LINEAR)
    assert psnr(remapped, read("a.png"), blur=1) > 25


def test_a_batch_record_still_tells_what_is_finished(cli):
    shutil.copytree(RELEASED / "card", "card")
    shutil.copytree(RELEASED / "converted", "converted")
    os.utime("card/clip.mp4", (1_700_000_000, 1_700_000_000))  # git keeps no dates

    command = "convert", "card", *BATCH_FLAGS, "--json", "-o", "converted"
    assert [file["status"] for file in json.loads(cli(*command).out)["files"]] == ["skipped"]
    assert "already exists" in cli(*command, "--yaw", 10, status=1).err  # its date is another

    # With the date that the record holds, the output is untouched and may be replaced.
    record, date = Path("converted/.fishstream-finished.jsonl"), "1798039871194879103"
    now = Path("converted/clip.mp4").stat().st_mtime_ns
    record.write_bytes(record.read_bytes().replace(date.encode(), str(now).encode()))
    (file,) = json.loads(cli(*command, "--yaw", 10).out)["files"]
    assert file["status"] == "converted"
