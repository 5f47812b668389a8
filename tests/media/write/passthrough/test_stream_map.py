"""Positions, subtitles, chapters, tags and HDR10 data, as ExifTool and ffmpeg read them."""

import json
import re
import struct
import subprocess

import numpy as np
import pytest
from support import ffmpeg, first_frame, frame_times, make_clip, need, probe, psnr, side_data
from support.camera_files import MAGIC, append
from support.probing import first_frame_info
from support.telemetry_files import add_data_track, camm, gpmf, gpmf_payload, gpmf_stream

SAME = "--from", "equirect", "--to", "equirect", "--preset", "ultrafast"
WHOLE_OR_IN_SEGMENTS = pytest.mark.parametrize("segments", [(), ("--segment", 1)])
PLACE = "+48.8584+002.2945+035.000/"
NOON_IN_GPS_TIME = 1399032018
CUES = """1
00:00:00,200 --> 00:00:00,600
before

2
00:00:00,800 --> 00:00:01,500
across

3
00:00:02,000 --> 00:00:02,400
GPS(2.2945, 48.8584, 19)
"""
CHAPTERS = """;FFMETADATA1
[CHAPTER]
TIMEBASE=1/10
START=0
END=5
title=one
[CHAPTER]
TIMEBASE=1/10
START=5
END=20
title=två
[CHAPTER]
TIMEBASE=1/10
START=20
END=30
title=three
"""
DISPLAY = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
LIGHT_DATA = "Mastering display", "Content light level"
# Red's x, green's y, white's x, the least and the most luminance, and the brightest frame's mean.
BEFORE_LIGHT_VALUES = r"r\(", r"g\([\d.]+,", r"wp\(", "min_luminance=", "max_luminance=", "MaxFALL="


def exiftool(path, *tags):
    """The values of the tags, in the order in which they are found."""
    command = [need("ExifTool"), "-ee", "-n", "-a", "-s3", *(f"-{tag}" for tag in tags), path]
    return subprocess.check_output(command, text=True).splitlines()


def cues_of(path):
    lines = ffmpeg("-copyts", "-i", path, "-map", "0:s", "-f", "srt", "-").decode().splitlines()
    return [line for line in lines if line and not line.isdecimal()]


@pytest.fixture(scope="module")
def phone(tmp_path_factory):
    """Three seconds with subtitles, chapters, a timecode and tags."""
    folder = tmp_path_factory.mktemp("phone")
    (folder / "cues.srt").write_text(CUES)
    (folder / "chapters.txt").write_text(CHAPTERS, encoding="utf-8")
    tags = {"com.apple.quicktime.location.ISO6709": PLACE, "title": "Tour", "mood": "fine"}
    options = [word for key, text in tags.items() for word in ("-metadata", f"{key}={text}")]
    options += ["-movflags", "use_metadata_tags", "-timecode", "01:00:59:10", "-c:s", "mov_text"]
    inputs = "-i", folder / "cues.srt", "-i", folder / "chapters.txt"
    return make_clip(folder / "phone.mov", *inputs, *options, "-g", 15, size="64x32", seconds=3)


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """Three seconds with a gyro, and five fixes a second that go north by 0.001 degrees each."""
    path = tmp_path_factory.mktemp("drive") / "drive.mp4"
    make_clip(path, "-g", 15, size="64x32", seconds=3, sound=False)
    samples = []
    for step in range(15):
        fix = NOON_IN_GPS_TIME + step / 5, 3, 10 + step / 1000, 20, 35, *[0] * 6
        samples += [(step / 5, camm(6, "di2d7f", *fix)), (step / 5 + 0.1, camm(2, "3f", 1, 2, 3))]
    return add_data_track(path, b"camm", samples)


@WHOLE_OR_IN_SEGMENTS
@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.webm"])
def test_subtitles_chapters_and_tags_are_cut_with_the_picture(cli, phone, name, segments):
    span = "--start", 1, "--duration", 1.5
    assert cli("convert", phone, "-o", name, *SAME, *span, *segments, "--quiet").err == ""
    assert cues_of(name)[:3] == [
        "00:00:00,000 --> 00:00:00,500",
        "across",
        "00:00:01,000 --> 00:00:01,400",
    ]
    found = probe(name)
    chapters = [(each["tags"]["title"], float(each["end_time"])) for each in found["chapters"]]
    assert chapters == [("två", 1), ("three", 1.5)]
    tags = found["format"]["tags"] | found["streams"][0]["tags"]
    tags = {key.lower(): text for key, text in tags.items()}
    expected = {"title": "Tour", "mood": "fine", "location": PLACE, "timecode": "01:01:00:10"}
    assert {key: tags.get(key) for key in expected} == expected
    assert "Spherical Mapping" in side_data(name)
    if name == "out.mp4":
        assert exiftool(name, "GPSLatitude") == ["48.8584"]


@WHOLE_OR_IN_SEGMENTS
def test_a_gps_track_is_cut_and_timed_and_the_gyro_is_named(cli, drive, segments):
    result = cli(
        "convert", drive, "-o", "out.mp4", *SAME, "--start", 0.9, "--duration", 1.8, *segments
    )
    times, latitudes = (
        np.array(exiftool("out.mp4", tag), float) for tag in ("SampleTime", "Track2:GPSLatitude")
    )
    assert times == pytest.approx([0, *np.arange(0.1, 1.8, 0.2)], abs=0.001)
    assert latitudes == pytest.approx(10 + (times + 0.9) / 200, abs=1e-6)
    assert exiftool("out.mp4", "GPSDateTime")[1] == "2024:05:06 12:00:01Z"
    assert exiftool("out.mp4", "AngularVelocity") == []
    (warning,) = [line for line in result.err.splitlines() if "left out" in line]
    assert "motion data (gyro)" in warning
    assert len(frame_times("out.mp4")) == 54


def test_the_gps_record_of_an_insta360(cli, tmp_path):
    fixes = b"".join(
        struct.pack("<QHcdcdc3d", 1714996800 + step, 0, b"A", 10 + step, b"S", 20, b"E", 0, 0, 5)
        for step in range(3)
    )
    record = fixes + struct.pack("<BBI", 0, 7, len(fixes))
    clip = make_clip(tmp_path / "in.mp4", size="64x32", seconds=2, sound=False)
    append(clip, record + bytes(32) + struct.pack("<II", len(record) + 72, 3) + MAGIC)
    cli("convert", clip, "-o", "out.mov", *SAME, "--start", 0.5)
    assert exiftool("out.mov", "GPSLatitude") == ["-10.5", "-11"]


def test_the_gps_track_of_a_gopro(cli, tmp_path):
    def payload(second):
        date = gpmf(b"GPSU", b"U", 16, b"24050612000%d.000" % second)
        fixes = [[10 + second + half, 20, 5, 0, 0] for half in (0, 0.5)]
        return gpmf_payload([date, *gpmf_stream(b"GPS5", fixes, 100)])

    clip = make_clip(tmp_path / "in.mp4", size="64x32", seconds=3, sound=False)
    add_data_track(clip, b"gpmd", [(second, payload(second)) for second in range(3)])
    cli("convert", clip, "-o", "out.mp4", *SAME, "--start", 1.2, "--duration", 1)
    latitudes = np.array(exiftool("out.mp4", "GPSLatitude"), float)
    assert latitudes == pytest.approx([11.2, 11.5, 12], abs=1e-6)


def test_the_gps_track_of_a_real_gopro(cli, footage):
    source = footage / "motion/gopro_max_heromode.mp4"
    cli("convert", source, "-o", "out.mp4", *SAME, "--size", "64x32", "--start", 2, "--duration", 1)
    before, after = (
        np.array(exiftool(path, tag), float)
        for path, tag in ((source, "Track4:GPSLatitude"), ("out.mp4", "Track4:GPSLatitude"))
    )
    first = round(2 / 10.5 * len(before))
    assert len(after) == pytest.approx(18, abs=2)
    assert set(after[1:].round(7)) <= set(before[first - 3 : first + 22].round(7))


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv"])
def test_no_location_strips_every_position(cli, tmp_path, phone, drive, name):
    for source in drive, phone:
        cli("convert", source, "-o", name, *SAME, "--no-location", "--overwrite")
        assert exiftool(name, "GPS*", "Location*") == []
        assert b"48.8584" not in (tmp_path / name).read_bytes()
    assert "across" in cues_of(name)


def test_one_warning_names_all_that_is_left_out(cli, drive):
    assert "CAMM GPS track" in cli("convert", drive, "-o", "out.mkv", *SAME).err
    attachment = "-attach", drive, "-metadata:s:t", "mimetype=video/mp4"
    attachment += "-metadata:s:t", "filename=drive.mp4"
    clip = make_clip(
        "in.mkv",
        *attachment,
        "-pix_fmt",
        "yuva420p",
        "-c:v",
        "ffv1",
        size="64x32",
        seconds=0.2,
        sound=False,
    )
    (warning,) = cli("convert", clip, "-o", "out.mp4", *SAME, "--quiet").err.splitlines()
    assert "transparency" in warning
    assert "attachment drive.mp4" in warning


def test_info_shows_the_stream_map_before_a_run(cli, phone, drive):
    def fates(path):
        account = json.loads(cli("info", path, *SAME[:2], "--json").out)["account"]
        return {entry["item"]: entry["fate"] for entry in account}

    assert fates(drive) == {
        "video track 0 (64x32)": "transformed",
        "CAMM GPS track": "transformed",
        "CAMM motion data (gyro)": "left out",
    }
    kept = {item for item, fate in fates(phone).items() if fate == "kept"}
    assert {"sound track 1 (aac, mono)", "3 chapters", "timecode", "tag title"} <= kept
    assert "CAMM motion data (gyro)" in cli("info", drive, *SAME[:2]).out


@pytest.fixture(scope="module")
def hdr10(tmp_path_factory):
    tags = "setparams=colorspace=bt2020nc:color_primaries=bt2020:color_trc=smpte2084:range=tv"
    parameters = f"log-level=error:keyint=30:master-display={DISPLAY}:max-cll=1000,400"
    options = "-vf", f"gblur=3,eq=contrast=0.5:saturation=0.3,format=yuv420p10le,{tags}"
    encoding = "-c:v", "libx265", "-preset", "ultrafast", "-x265-params", parameters
    path = tmp_path_factory.mktemp("hdr10") / "hdr10.mp4"
    return make_clip(path, *options, *encoding, size="128x64", seconds=1.5, sound=False)


def light_data(path):
    """From the container if it holds it, else from the first frame."""
    found = first_frame_info(path) | side_data(path)
    text = " ".join(value for name, value in found.items() if name.startswith(LIGHT_DATA))
    matches = (re.search(rf"\b{before}([\d.]+)", text) for before in BEFORE_LIGHT_VALUES)
    return [float(match[1]) for match in matches if match]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.mp4", ["--codec", "hevc"]),
        ("out.mkv", ["--codec", "hevc", "--segment", 1]),
        ("out.webm", ["--codec", "av1", "--duration", 0.1]),
        ("out.mkv", ["--codec", "ffv1"]),
        ("out.mov", ["--codec", "prores"]),
        ("out.mp4", []),
    ],
)
def test_hdr10_data_is_kept(cli, hdr10, name, options):
    advice = cli("convert", hdr10, "-o", name, *SAME, *options, "--quiet").err
    assert light_data(name) == pytest.approx([0.68, 0.69, 0.3127, 0.005, 1000, 400], rel=0.01)
    assert ("--codec hevc" in advice and "--pixel-format yuv420p" in advice) == (not options)


@WHOLE_OR_IN_SEGMENTS
def test_hdr_going_to_8_bits_is_tone_mapped(cli, hdr10, segments):
    options = "--pixel-format", "yuv420p", "--crf", 5, *segments
    assert "tone-mapped" in cli("convert", hdr10, "-o", "out.mp4", *SAME, *options).err
    curve = f"tonemap=mobius:param=0.5:peak={10000 / 203}:desat=0"
    light = "zscale=t=linear:npl=203:agamma=0,format=gbrpf32le,zscale=p=bt709"
    expected = first_frame(hdr10, f"{light},{curve},zscale=t=bt709:r=full,format=gbrp")
    assert psnr(first_frame("out.mp4"), expected, blur=2) > 33
    assert probe("out.mp4")["streams"][0]["color_transfer"] == "bt709"
    assert light_data("out.mp4") == []
