"""What Windows does in its own way: wildcards, quoting, code pages, held files and Ctrl-C."""

import json
import os
import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path
from queue import Queue
from types import SimpleNamespace

import numpy as np
import pytest
from support import FISHSTREAM, IS_WINDOWS, posix_only, read, write
from support.segments import ENVIRONMENT, SMALL

from fishstream.cli import shell
from fishstream.errors import FishstreamError
from fishstream.jobs.batch import record
from fishstream.jobs.batch.inputs import BatchItem
from fishstream.system.interrupts import call_interruptibly, get_interruptibly
from fishstream.system.outputs import replacing

windows_only = pytest.mark.skipif(not IS_WINDOWS, reason="only Windows does this")


def stills(*names):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        write(name, np.full((32, 64, 3), 99, np.uint8))


@pytest.fixture
def planned(cli):
    """The inputs that `convert` would take."""

    def call(*inputs):
        report = json.loads(cli("convert", *inputs, "-o", "out/", "--dry-run", "--json").out)
        return [Path(entry["input"]).as_posix() for entry in report["files"]]

    return call


@pytest.fixture
def cmd(monkeypatch):
    """Arguments are taken as on Windows, wherever the test runs."""
    monkeypatch.setattr(shell, "sys", SimpleNamespace(platform="win32"))


def test_wildcards_are_expanded_and_brackets_are_not(cmd, planned):
    stills("B.jpg", "a.jpg", "c.png", "1.png", "[1].png", "day [2]/d.jpg", "day 2/e.jpg")
    assert planned("*.jpg", "?.png") == ["a.jpg", "B.jpg", "1.png", "c.png"]
    assert planned("[1].png") == planned("[1].*") == ["[1].png"]
    assert planned("day [2]/*") == ["day [2]/d.jpg"]


def test_wildcards_in_the_other_commands(cmd, cli, refused):
    stills("a.jpg", "b.jpg")
    assert "a.jpg" in cli("info", "a.*", *SMALL).out
    assert "matches 2 files" in refused("info", "*.jpg", status=2)
    assert "no file matches *.png" in refused("convert", "*.png", "-o", "out", status=1)
    expanded = shell.with_wildcards_expanded({"inputs": [Path("*.jpg")], "output": "a.*"})
    assert expanded == {"inputs": [Path("a.jpg"), Path("b.jpg")], "output": "a.*"}
    camera = {"source": "http://127.0.0.1/video?size=2"}
    assert shell.with_wildcards_expanded(camera) == camera


@posix_only("wildcards in names")
def test_other_shells_have_expanded_what_they_wanted_to(planned):
    stills("a.jpg", "*.jpg")
    assert planned("*.jpg") == ["*.jpg"]


def test_a_printed_command_means_the_same_to_the_shell():
    words = ["my trip.mp4", "rtsp://cam/1?a=1&b=2", "C:\\my clips\\", "-12.5", "1,2", "a^b|c", ""]
    words += ["it's", 'a "b&c" d']
    echo = [sys.executable, "-c", "import sys; print(ascii(sys.argv[1:]))"]
    line = shell.command_line([*echo, *words])
    assert subprocess.check_output(line, shell=True, text=True).strip() == ascii(words)
    assert IS_WINDOWS or line == shlex.join([*echo, *words])


def test_names_reach_a_pipe_as_they_are(tmp_path):
    stills(tmp_path / "море 日本.png")
    command = [*FISHSTREAM, "convert", ".", "нет.png", "-o", "out", "--dry-run"]
    result = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True)
    assert "convert море 日本.png" in result.stdout.decode()
    assert "cannot read нет.png" in result.stderr.decode()


@windows_only
def test_an_output_that_a_player_holds_is_refused_before_the_work(cli, refused):
    stills("a.png", "out/a.png")
    with Path("out/a.png").open("rb"):
        line = refused("convert", "a.png", "-o", "out/a.png", "--overwrite", status=1)
        plan = cli("convert", "a.png", "-o", "out", "--overwrite", "--dry-run", status=1)
    assert "open in another program" in line
    assert "open in another program" in plan.err
    cli("convert", "a.png", "-o", "out/a.png", "--overwrite", *SMALL, "--size", "16x8")
    assert read("out/a.png").shape == (8, 16, 3)


@windows_only
def test_an_output_that_is_opened_meanwhile_costs_neither_file(tmp_path):
    path = tmp_path / "out.mp4"
    path.write_bytes(b"old")
    failure = pytest.raises(FishstreamError, match=r"the new file is .*out-2\.mp4")
    with path.open("rb"), failure, replacing(path) as temporary:
        temporary.write_bytes(b"new")
    left = {each.name: each.read_bytes() for each in tmp_path.iterdir()}
    assert left == {"out.mp4": b"old", "out-2.mp4": b"new"}


@windows_only
def test_a_virus_scanner_is_waited_for(tmp_path, monkeypatch):
    with replacing(tmp_path / "out.mp4") as temporary:
        temporary.write_bytes(b"new")
        scanner = temporary.open("rb")
        monkeypatch.setattr(
            "fishstream.system.outputs.time", SimpleNamespace(sleep=lambda _: scanner.close())
        )
    assert (tmp_path / "out.mp4").read_bytes() == b"new"


@windows_only
@pytest.mark.parametrize("name", ["at 12:30.png", "*.png"])
def test_a_name_that_windows_forbids_is_refused_before_the_work(refused, name):
    stills("a.png")
    assert "Windows allows no" in refused("convert", "a.png", "-o", name, status=2)


@windows_only
def test_the_lenses_of_a_pair_may_be_on_two_drives(monkeypatch):
    monkeypatch.setattr(record.FileFingerprint, "of", lambda path: path.name)
    item = BatchItem(Path("D:/DCIM/front.mp4"), Path("out.mp4"))
    partners = record._partner_fingerprints(item, [item.source, Path("E:/DCIM/back.mp4")])
    assert partners == ((os.path.normpath("E:/DCIM/back.mp4"), "back.mp4"),)


@pytest.mark.parametrize("wait", [get_interruptibly, lambda items: call_interruptibly(items.get)])
def test_a_wait_hears_a_ctrl_c_that_another_thread_receives(wait):
    """That is how Windows delivers it."""
    items, is_late = Queue(), threading.Event()
    ctrl_c = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    rescue = threading.Timer(30, lambda: items.put(is_late.set()))
    rescue.start()
    with pytest.raises(KeyboardInterrupt):
        ctrl_c.start()
        wait(items)
    assert not is_late.is_set()
    rescue.cancel()
    items.put("ends the thread that waits")


BREAK_AT_THE_FIRST_FRAME = """
import runpy, signal
from fishstream.media.write.stills import StillSink
StillSink.write = lambda *_: signal.raise_signal(signal.SIGBREAK)
runpy.run_module("fishstream", run_name="__main__")
"""


@windows_only
def test_ctrl_break_stops_a_run_as_ctrl_c_does(tmp_path):
    stills(tmp_path / "a.png")
    command = [sys.executable, "-c", BREAK_AT_THE_FIRST_FRAME, "convert", "a.png", "-o", "b.png"]
    result = subprocess.run([*command, *SMALL], cwd=tmp_path, env=ENVIRONMENT, capture_output=True)
    assert result.returncode == 128 + signal.SIGBREAK
    assert result.stderr.splitlines()[-1] == b"stopped"
