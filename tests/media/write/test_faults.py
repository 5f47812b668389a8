import itertools
import os
import re
import shutil
import signal
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
from support import (
    FISHSTREAM,
    IS_WINDOWS,
    OWN_GROUP,
    allow_holes,
    ffmpeg,
    frame_times,
    lettered_globe,
    linux_only,
    make_clip,
    posix_only,
    psnr,
    read,
    send,
    side_data,
    wait_for,
    write,
)
from support.camera_files import MAGIC, append, trailer

from fishstream.errors import FishstreamError
from fishstream.media.opening import open_file
from fishstream.media.tags.mp4 import make_box
from fishstream.media.write import muxing
from fishstream.media.write.outputs import check_file_output
from fishstream.options import values
from fishstream.profiles.files import parse_profile

SAME = "--from", "equirect", "--to", "equirect", "--preset", "ultrafast"


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / "clip.mp4"
    return make_clip(path, "-g", 10, "-movflags", "faststart", seconds=3)


def run_limited(limit, amount, *arguments):
    import resource  # not on Windows

    def restrict():
        resource.setrlimit(getattr(resource, limit), (amount, amount))

    command = [*FISHSTREAM, *map(str, arguments)]
    return subprocess.run(command, preexec_fn=restrict, capture_output=True, text=True)


@posix_only("limit on the size of a file")
@pytest.mark.parametrize("name", ["out.mp4", "out.png"])
def test_a_disk_that_fills_up_spares_the_old_file(cli, tmp_path, clip, name):
    cli("convert", clip, "-o", name, *SAME)  # this also compiles the kernels
    before = (tmp_path / name).read_bytes()
    arguments = "convert", clip, "-o", name, *SAME, "--overwrite", "--quiet"
    result = run_limited("RLIMIT_FSIZE", 5000, *arguments)
    assert result.returncode == 1
    assert result.stderr.endswith(f"cannot write {name}: file too large\n")
    assert len(result.stderr.splitlines()) == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@posix_only("limit on the size of a file")
@pytest.mark.parametrize("name", ["out.mp4", "out.mkv"])
def test_a_disk_that_fills_up_leaves_a_file_that_plays(cli, tmp_path, clip, name):
    import resource

    cli("convert", clip, "-o", name, *SAME)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / name).stat().st_size // 2, limits[1]))
    try:
        result = cli("convert", clip, "-o", name, *SAME, "--overwrite", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    partial = name.replace(".", ".partial.")
    assert f"file too large; the frames so far are in {partial}" in result.err
    ffmpeg("-xerror", "-i", partial, "-f", "null", "-")
    assert 20 < len(frame_times(partial)) < len(frame_times(name)) == 90
    assert "Spherical Mapping" in side_data(partial)


def test_a_full_disk_is_seen_before_the_work(refused, clip, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(used=usage.total, free=0))
    assert "no space left" in refused("convert", clip, "-o", "out.mp4", status=1)


def test_a_missing_folder(refused, clip):
    assert "does not exist" in refused("convert", clip, "-o", "nowhere/new/%04d.png", status=1)


@posix_only("mode bits on folders")
def test_no_permission(tmp_path, clip):
    (tmp_path / "locked").mkdir(0o500)
    source, user = open_file(clip).info, os.geteuid()
    os.seteuid(user or 65534)  # root may write anywhere
    try:
        with pytest.raises(FishstreamError, match="permission denied"):
            check_file_output(tmp_path / "locked/out.mp4", source, overwrite=False)
    finally:
        os.seteuid(user)


def test_the_input_is_never_the_output(refused, tmp_path, clip):
    link = os.link if IS_WINDOWS else os.symlink  # there, a symbolic one takes a privilege
    link(clip, tmp_path / "link.mp4")
    write(tmp_path / "0001.png", lettered_globe(256))
    for source, output in (clip, "link.mp4"), ("0001.png", "%04d.png"):
        assert "is the input" in refused("convert", source, "-o", output, "--overwrite", status=2)


@pytest.mark.parametrize(
    ("stop", "name", "kept"),
    [
        (signal.SIGINT, "out.mp4", "out.partial.mp4"),
        pytest.param(signal.SIGTERM, "out.mkv", "out.partial.mkv", marks=posix_only("SIGTERM")),
        (signal.SIGINT, "%04d.jpg", "%04d.jpg"),
    ],
)
def test_a_stopped_run_keeps_its_frames(tmp_path, clip, stop, name, kept):
    ffmpeg("-stream_loop", 200, "-i", clip, "-c", "copy", tmp_path / "long.mp4")
    command = [*FISHSTREAM, "convert", "long.mp4", "-o", name, *SAME]
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "encoding": "utf-8", **OWN_GROUP}
    with subprocess.Popen(command, **options) as process:
        wait_for(lambda: sum(part.stat().st_size for part in tmp_path.glob(".*.part")) > 50_000)
        send(process, stop)
        assert kept in process.stderr.read()
    assert process.returncode == 128 + stop
    assert not list(tmp_path.glob(".*"))
    assert ffmpeg("-xerror", "-i", tmp_path / kept, "-f", "framecrc", "-").count(b"\n0,") > 2
    assert "%" in name or "Spherical Mapping" in side_data(tmp_path / kept)


def test_ctrl_c_between_encoding_and_writing_loses_no_packet(cli, clip, monkeypatch):
    mux, calls = muxing.VideoTrack._mux, itertools.count()

    def interrupted_once(track, packet):
        if next(calls) == 10:
            signal.raise_signal(signal.SIGINT)
        mux(track, packet)

    monkeypatch.setattr(muxing.VideoTrack, "_mux", interrupted_once)
    cli("convert", clip, "-o", "out.mp4", *SAME, status=130)
    times = frame_times("out.partial.mp4")
    assert len(times) > 11
    assert np.diff(times) == pytest.approx(1 / 30, abs=0.001)


def test_ctrl_c_while_the_encoder_drains_keeps_the_frames(cli, clip, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(muxing.VideoTrack, "flush", interrupt)
    assert "out.partial.mp4" in cli("convert", clip, "-o", "out.mp4", *SAME, status=130).err
    assert len(frame_times("out.partial.mp4")) > 60


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts"])
@pytest.mark.parametrize("damage", ["cut", "hole"])
def test_a_damaged_video_gives_what_it_has_and_says_what_is_lost(
    cli, tmp_path, clip, suffix, damage
):
    path = tmp_path / f"in{suffix}"
    ffmpeg("-i", clip, "-c", "copy", *(["-movflags", "faststart"] * (suffix == ".mp4")), path)
    content = path.read_bytes()
    middle, hole = len(content) // 2 + 1, len(content) // 6
    rest = bytes(hole) + content[middle + hole :] if damage == "hole" else b""
    path.write_bytes(content[:middle] + rest)
    warnings = cli("convert", path, "-o", "out.mp4", *SAME).err
    times = frame_times("out.mp4")
    assert 35 < len(times) < 90
    assert times[-1] > 2.9 or damage == "cut"
    assert re.search("is damaged|is cut short", warnings)
    if (suffix, damage) != (".ts", "cut"):  # that format does not state its length
        said = sum(map(float, re.findall(r"(?:\(|the last )([\d.]+) s", warnings)))
        assert said == pytest.approx((90 - len(times)) / 30, abs=0.35)


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_a_truncated_still_gives_its_top(cli, tmp_path, suffix):
    path = write(tmp_path / f"in{suffix}", lettered_globe(512))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    (line,) = cli("convert", path, "-o", "out.png", *SAME, "--quiet").err.splitlines()
    assert 100 < int(re.search(r"the last (\d+) of 256 rows", line)[1]) < 150
    assert psnr(read("out.png")[:90], lettered_globe(512)[:90]) > 35


def png_chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def test_picture_libraries_do_not_chatter(cli, tmp_path):
    jpeg = write(tmp_path / "a.jpg", lettered_globe(256)).read_bytes()
    (tmp_path / "a.jpg").write_bytes(jpeg.replace(b"\xff\xc0", b"junk\xff\xc0", 1))
    png = write(tmp_path / "a.png", lettered_globe(256)).read_bytes()
    (tmp_path / "a.png").write_bytes(png[:33] + png_chunk(b"sRGB", b"\x09") + png[33:])
    for name in "a.jpg", "a.png":
        assert cli("convert", name, "-o", f"{name}.png", *SAME, "--quiet").err == ""


def test_inputs_that_hold_no_picture(refused, tmp_path, clip):
    ffmpeg("-i", clip, "-vn", "-c", "copy", "sound.mp4")
    content = clip.read_bytes()
    (tmp_path / "unknown.mp4").write_bytes(content.replace(b"avc1", b"zzzz"))
    (tmp_path / "head.jpg").write_bytes(b"\xff\xd8\xff\xe0 and no more")
    (tmp_path / "empty.insv").touch()
    (tmp_path / "notes.txt").write_text("a list of shots\n" * 200)
    causes = {
        "sound.mp4": "only sound",
        "unknown.mp4": "codec",
        "head.jpg": "damaged",
        "empty.insv": "empty",
        "notes.txt": "not a video",
    }
    for name, cause in causes.items():
        assert cause in refused("convert", name, "-o", "out.mp4", status=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "out.xyz"], "out.xyz"),
        (["-o", "out.mp4", "--codec", "prorez"], "prores"),
        (["-o", "out.webm", "--codec", "prores"], "cannot hold"),
        (["-o", "out.mp4", "--start", "nan"], "finite"),
        (["-o", "out.mp4", "--duration", "-1"], "--duration"),
        (["-o", "out.mp4", "--start", "9"], "past the end"),
    ],
)
def test_impossible_requests(refused, clip, options, cause):
    assert cause in refused("convert", clip, *SAME[:4], *options, status=2)


def absurd_png(path):
    header = struct.pack(">2I5B", 30000, 30000, 16, 6, 0, 0, 0)
    pixels = png_chunk(b"IDAT", zlib.compress(bytes(1000)))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + png_chunk(b"IHDR", header) + pixels)


def absurd_jpeg(path):
    content = write(path.with_suffix(".jpg"), lettered_globe(256)).read_bytes()
    path.write_bytes(
        content.replace(struct.pack(">BHH", 8, 128, 256), b"\x08" + b"\xfd\xe8" * 2, 1)
    )


def absurd_video(path):
    path.write_bytes(b"YUV4MPEG2 W40000 H400 F30:1 C420\nFRAME\n" + bytes(1000))


def absurd_trailer(path):
    make_clip(path, "-f", "mp4", seconds=0.1, sound=False)
    append(path, bytes(32) + struct.pack("<II", 2**32 - 1, 3) + MAGIC)


def absurd_metadata(path):
    append(make_clip(path, "-f", "mp4", seconds=0.1, sound=False), trailer(bytes(2**21)))


def absurd_nesting(path):
    depth = 100_000
    nest = b"".join(struct.pack(">I4s", 8 * (depth - level), b"udta") for level in range(depth))
    path.write_bytes(make_box(b"ftyp", b"isom", bytes(4)) + make_box(b"moov", nest))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (absurd_png, "30000x30000, over the limit"),
        (absurd_jpeg, "65000x65000, over the limit"),
        (absurd_video, "40000x400, over the limit"),
        (absurd_trailer, "the limit is"),
        (absurd_metadata, "over the limit"),
        (absurd_nesting, "not a video"),
    ],
)
def test_absurd_input_is_refused(refused, tmp_path, make, cause):
    make(tmp_path / "in.bin")
    assert cause in refused("convert", "in.bin", "-o", "out.mp4", status=1)


def test_an_absurd_profile_is_refused(refused, tmp_path, clip):
    with (tmp_path / "huge.toml").open("wb") as file:
        allow_holes(file)
        file.seek(2**33)
        file.write(b"\0")
    line = refused("convert", clip, "-o", "out.mp4", "--profile", "huge.toml", status=2)
    assert "too large" in line


@linux_only("an RLIMIT_DATA that counts mapped memory")
@pytest.mark.slow
def test_a_memory_cap_lets_a_16k_frame_through_and_stops_a_larger_one(tmp_path):
    write(tmp_path / "16k.jpg", np.full((7680, 15360), 200, np.uint8))
    absurd_png(tmp_path / "absurd.png")
    for name, status in ("16k.jpg", 0), ("absurd.png", 1):
        arguments = tmp_path / name, "-o", tmp_path / f"{name}.png", *SAME[:2], "--size", "64x36"
        result = run_limited("RLIMIT_DATA", 2**31, "convert", *arguments)
        assert result.returncode == status, result.stderr
    assert "over the limit" in result.stderr
    assert (read(tmp_path / "16k.jpg.png") == 200).all()


@pytest.mark.parametrize(
    "stem",
    [
        *("my trip", "日本 Ünï", "100%done", "a%20d", "[1] (2) {x}"),
        pytest.param("pipe:1", marks=posix_only("colons in names")),
        pytest.param("what?*", marks=posix_only("wildcards in names")),
    ],
)
def test_names_stay_plain(cli, tmp_path, clip, stem):
    shutil.copy(clip, tmp_path / f"{stem}.MP4")
    for source, output in (".MP4", ".MKV"), (".MKV", ".JPG"), (".JPG", ".PNG"):
        cli("convert", stem + source, "-o", stem + output, *SAME, "--duration", 0.1)
    assert {path.stem for path in tmp_path.iterdir()} == {stem}
    assert read(tmp_path / f"{stem}.PNG").shape == (128, 256, 3)


CLEAN = 'version = 1\nlayout = "dual-fisheye"\n\n[lens]\nfov = 190.0\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("190.0", "190").encode(),
        CLEAN.upper().encode(),
    ],
)
def test_a_profile_as_people_save_it(content):
    assert parse_profile(content) == parse_profile(CLEAN.encode())


def test_a_decimal_comma_is_named(refused, tmp_path, clip):
    (tmp_path / "a.toml").write_text(CLEAN.replace("190.0", "190,5"))
    line = refused("convert", clip, "-o", "out.mp4", "--profile", "a.toml", status=2)
    assert "line 5 has a decimal comma in 190,5" in line


def test_values_as_people_type_them():
    assert values.size("1920X1080") == values.size("1920 × 1080") == (1920, 1080)
    assert values.seconds("00:01:30") == values.seconds("1:30") == values.seconds("90s") == 90
    assert values.number("90°") == 90
    assert values.one_of(["eac"])("\uff25\uff21\uff23") == "eac"  # full-width letters
    assert values.text("👨\u200d🎨") == "👨\u200d🎨"


# In a virtual environment on Windows, the process that is started is only a launcher.
PEAK_ON_WINDOWS = """
import atexit, psutil, runpy
atexit.register(lambda: print(psutil.Process().memory_info().peak_wset))
runpy.run_module("fishstream", run_name="__main__")
"""


def peak_memory(*arguments):
    if IS_WINDOWS:
        return int(subprocess.check_output([sys.executable, "-c", PEAK_ON_WINDOWS, *arguments]))
    process = subprocess.Popen([*FISHSTREAM, *map(str, arguments)], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss


@pytest.mark.slow
def test_memory_does_not_grow_with_length(cli, tmp_path):
    make_clip(
        "short.mp4",
        "-map",
        0,
        "-map",
        0,
        "-map",
        1,
        "-preset",
        "ultrafast",
        size="256x256",
        seconds=2,
    )
    ffmpeg("-stream_loop", 9, "-i", "short.mp4", "-map", 0, "-c", "copy", "long.mp4")
    options = (
        "-o",
        "out.mp4",
        "--no-fit",
        "--overwrite",
        "--preset",
        "ultrafast",
        "--sampler",
        "opencv",
    )
    cli("convert", "short.mp4", *options)  # compiling the kernels would raise the first peak
    short, long = (peak_memory("convert", name, *options) for name in ("short.mp4", "long.mp4"))
    assert long < 1.1 * short
