"""Runs that meet at one output, and runs that are stopped from outside."""

import signal
import subprocess
from pathlib import Path

import pytest
from support import FISHSTREAM, ffmpeg, frame_times, make_clip, posix_only, wait_for
from support.pipes import redirected

SAME = "--from", "equirect", "--to", "equirect", "--preset", "ultrafast"


@pytest.fixture
def clip(tmp_path):
    return make_clip(tmp_path / "clip.mp4", "-movflags", "faststart", seconds=0.5)


@pytest.fixture
def long_run(tmp_path, clip):
    """A conversion to out.mp4 that is under way."""
    ffmpeg("-stream_loop", 2000, "-i", clip, "-c", "copy", tmp_path / "long.mp4")
    command = [*FISHSTREAM, "convert", "long.mp4", "-o", "out.mp4", *SAME]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        wait_for(lambda: sum(part.stat().st_size for part in tmp_path.glob(".*.part")) > 50_000)
        yield process
        process.kill()


@posix_only("way to kill a launcher's child with it")
def test_a_second_run_fails_until_the_first_is_killed_and_then_clears_up(cli, clip, long_run):
    for batch in [], ["--json"]:
        second = cli("convert", clip, "-o", "out.mp4", *SAME, *batch, status=1)
        assert "another fishstream is making out.mp4" in second.err
    cli("convert", clip, "-o", "other.mp4", *SAME)
    assert list(Path().glob(".*.part"))
    long_run.kill()
    long_run.wait()
    cli("convert", clip, "-o", "out.mp4", *SAME)
    assert not list(Path().glob(".*"))


@posix_only("SIGHUP")
def test_a_closed_terminal_keeps_the_frames_so_far(tmp_path, long_run):
    long_run.stderr.close()
    long_run.send_signal(signal.SIGHUP)
    assert long_run.wait() != 0
    assert len(frame_times(tmp_path / "out.partial.mp4")) > 2
    assert not list(tmp_path.glob(".*"))


def test_a_run_ends_well_though_nobody_reads_its_messages(tmp_path, clip):
    command = [*FISHSTREAM, "convert", clip, "-o", tmp_path / "out.mp4", *SAME]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        process.stderr.close()
    assert process.returncode == 0
    assert len(frame_times(tmp_path / "out.mp4")) == len(frame_times(clip))


def test_a_file_on_standard_input_is_never_the_output(refused):
    clip = make_clip(Path("clip.mkv"), seconds=0.1, sound=False)
    with clip.open("rb") as file, redirected(file):
        assert "is the input" in refused("convert", "-", "-o", clip, "--overwrite", status=2)
