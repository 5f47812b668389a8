import os
import re
import signal
from pathlib import Path
from typing import NamedTuple

import cv2  # noqa: F401 (before anything loads PyAV)
import pytest
from hypothesis import settings
from support import IS_LINUX, ROOT
from support.programs import NO_FOOTAGE
from support.screen import x_server

from fishstream.cli.app import run, tune_process

FOOTAGE = Path(__file__).parents[2] / "shared" / "footage"

os.environ["PYTHONPATH"] = str(ROOT)  # child processes run this checkout too
tune_process()  # as the command line does
# A shell starts a command in the background with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):  # under nohup, child processes would ignore it too
    signal.signal(signal.SIGHUP, signal.SIG_DFL)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def footage():
    if not (FOOTAGE / "SOURCES.tsv").is_file():
        pytest.skip(NO_FOOTAGE)
    return FOOTAGE


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Runs a command line in this process, in tmp_path, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FISHSTREAM_DEBUG", "1")

    def call(*arguments, status=0):
        capfd.readouterr()
        returned = run([str(each) for each in arguments])
        out, err = capfd.readouterr()
        # Whichever test happens to run first is told of the compiling.
        result = Result(returned, out, re.sub(r"compiling for this CPU.*\n", "", err))
        assert result.status == status, result.err
        return result

    return call


@pytest.fixture
def refused(cli, tmp_path):
    """Runs a command line that must fail with one line and leave no file. Returns the line."""

    def call(*arguments, status):
        before = set(tmp_path.rglob("*"))
        lines = cli(*arguments, status=status).err.splitlines()
        assert len(lines) == 1, lines
        assert set(tmp_path.rglob("*")) == before
        return lines[0]

    return call


@pytest.fixture(scope="module")
def display():
    """The name of an X display with no window manager."""
    if not IS_LINUX:
        pytest.skip("only on Linux is the window an X window")
    with x_server() as name:
        yield name
