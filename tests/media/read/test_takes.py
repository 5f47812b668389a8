"""The files of one take, joined with no gap in picture, sound, position or motion."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ffmpeg, frame_times, make_clip
from support.segments import checksums
from support.telemetry_files import add_data_track, camm

import fishstream
from fishstream.config import InputOptions
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import group_chapters
from fishstream.media.telemetry.reading import read_source_telemetry

SAME = "--from", "equirect", "--to", "equirect"
LOSSLESS = *SAME, "--codec", "ffv1"
PARTS = "0.mp4", "1.mp4", "2.mp4"


def sound(path):
    return np.frombuffer(ffmpeg("-i", path, "-vn", "-f", "f32le", "-"), np.float32)


def pictures(path):
    return [line.split(",")[-1] for line in checksums(path) if line.startswith("0,")]


def test_parts_as_a_camera_cuts_them_give_the_whole_recording(cli):
    whole = make_clip("whole.mov", "-g", 15, "-bf", 0, "-c:a", "pcm_s16le", size="64x32", seconds=3)
    cutting = "-f", "segment", "-segment_time", 1, "-reset_timestamps", 1
    ffmpeg("-i", whole, "-c", "copy", *cutting, "%d.mov")
    parts = sorted(Path().glob("?.mov"))
    assert len(parts) == 3
    for index, span in enumerate([[], ["--start", 0.7, "--duration", 1.5]]):
        cli("convert", whole, *LOSSLESS, *span, "-o", f"expected{index}.mkv")
        for name, how in (f"one{index}.mkv", []), (f"pieces{index}.mkv", ["--segment", 0.4]):
            cli("convert", *parts, "--join", *LOSSLESS, *span, *how, "-o", name)
            assert pictures(name) == pictures(f"expected{index}.mkv")
            assert frame_times(name) == pytest.approx(frame_times(f"expected{index}.mkv"), abs=2e-3)
    assert np.array_equal(sound("one0.mkv"), sound(whole))
    assert np.array_equal(sound("pieces0.mkv"), sound(whole))


@pytest.mark.parametrize(("suffix", "codec"), [(".mp4", "aac"), (".mkv", "libopus")])
def test_parts_that_were_encoded_apart_have_no_gap_in_their_sound(tmp_path, suffix, codec):
    part = make_clip(tmp_path / f"0{suffix}", "-c:a", codec, size="64x32", seconds=0.5)
    parts = [part, *(shutil.copy(part, part.with_stem(stem)) for stem in "12")]
    fishstream.convert(parts, tmp_path / "out.mp4", layout="equirect", join=True)
    assert frame_times(tmp_path / "out.mp4") == pytest.approx(np.arange(45) / 30, abs=2e-3)
    samples = sound(tmp_path / "out.mp4")
    assert len(samples) == pytest.approx(72000, abs=1024)
    tone = np.sin(2 * np.pi * 440 * np.arange(71000) / 48000) / 8  # each part has whole periods
    loudness = np.sqrt(np.mean(samples[:71000].reshape(-1, 200) ** 2, axis=1))
    assert loudness[5:].min() > 0.6 * tone.std()
    assert codec != "aac" or np.corrcoef(samples[:71000], tone)[0, 1] > 0.99


def test_position_and_motion_run_on_across_a_join(cli):
    for index, name in enumerate(PARTS):
        samples = []
        for time in np.arange(12) / 10:  # it logs a little past the end of each file
            now = index + time
            samples.append((time, camm(2, "3f", 0, now, 0)))
            samples.append((time + 0.01, camm(5, "3d", 50 + now / 1000, 8, 100)))
            samples.append((time + 0.02, camm(0, "3f", 0, time / 2, 0)))  # from 0 in each
        add_data_track(make_clip(Path(name), size="64x32", sound=False), b"camm", samples)
    with open_source(
        PARTS[0], InputOptions(join=True, following=tuple(map(Path, PARTS[1:])))
    ) as take:
        sensors = read_source_telemetry(take.info).sensors
    assert sensors.gyro.times == pytest.approx(np.arange(32) / 10, abs=1e-3)
    assert np.abs(sensors.gyro.values).max(axis=1) == pytest.approx(sensors.gyro.times, abs=1e-3)
    turned = 2 * np.arccos(np.abs(sensors.orientation.values[:, 3]))
    assert np.diff(turned) == pytest.approx(0.05, abs=0.051)
    cli("convert", *PARTS, "--join", *SAME, "-o", "out.mp4")
    with open_source("out.mp4") as result:
        times, latitudes = np.transpose(
            [fix[:2] for fix in read_source_telemetry(result.info).fixes]
        )
    assert times[:30] == pytest.approx(np.arange(30) / 10 + 0.01, abs=0.011)
    assert latitudes == pytest.approx(50 + times / 1000, abs=2e-5)


@pytest.mark.parametrize(
    ("making", "cause"),
    [
        (["-s", "32x16"], "its size is 32x16, not 64x32"),
        (["-r", 25], "its frame rate is 25, not 30"),
        (["-an"], "is none, not aac"),
        (["-ar", 44100], "44100 Hz"),
    ],
)
def test_a_file_that_does_not_match_is_refused_by_name(refused, tmp_path, making, cause):
    make_clip(tmp_path / "a.mp4", size="64x32", seconds=0.2)
    make_clip(tmp_path / "b.mp4", *making, size="64x32", seconds=0.2)
    line = refused("convert", "a.mp4", "b.mp4", "--join", "-o", "out.mp4", status=1)
    assert "b.mp4 cannot be joined to a.mp4" in line
    assert cause in line


def test_no_part_is_overwritten_or_used_twice(refused, tmp_path):
    shutil.copy(make_clip(tmp_path / "a.mp4", size="64x32", seconds=0.1), "b.mp4")
    joining = "convert", "--join", "--overwrite", "a.mp4"
    assert "is the input" in refused(*joining, "b.mp4", "-o", "b.mp4", status=2)
    assert "given twice" in refused(*joining, "a.mp4", "-o", "c.mp4", status=2)


def test_names_tell_the_takes():
    takes = [
        ["GS010007.360", "GS020007.360"],
        ["GS010008.360"],
        ["GOPR0007.MP4", "GP010007.MP4", "GP020007.MP4"],
        ["GPFR0007.MP4", "GF010007.MP4"],
        ["GF010009.JPG"],
        ["GF020009.JPG"],
        ["VID_20250102_101500_00_009.insv", "VID_20250102_101500_00_010.insv"],
        ["VID_20250102_111500_00_011.insv"],
        ["other/GS030007.360"],
    ]
    names = sorted((Path(name) for take in takes for name in take), reverse=True)
    assert sorted([path.as_posix() for path in take] for take in group_chapters(names)) == sorted(
        takes
    )


def test_a_batch_joins_chapters_and_sees_a_late_one(cli):
    Path("card").mkdir()
    clip = make_clip("card/GX010001.MP4", size="64x32", seconds=0.1, sound=False)
    for name in "GX020001", "GX010002":
        shutil.copy(clip, f"card/{name}.MP4")

    def results(*options):
        report = json.loads(cli("convert", "card", *SAME, *options, "--json", "-o", "out").out)
        return {Path(each["output"]).stem: each["frames"] for each in report["files"]}

    assert results("--join") == {"GX010001": 6, "GX010002": 3}
    shutil.copy(clip, "card/GX030001.MP4")
    assert results("--join") == {"GX010001": 9, "GX010002": None}
    Path("card/GX020001.MP4").unlink()
    said = cli("convert", "card/GX030001.MP4", "--join", *SAME, "-o", "alone.mp4").err
    assert "is not the chapter after" in said
    assert len(frame_times("alone.mp4")) == 6
