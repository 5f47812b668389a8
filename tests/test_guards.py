"""A test that lacks a program skips, and the last line of the run says how to get the program."""

import os
import subprocess
import sys

import pytest
from support import ROOT, posix_only
from support.programs import NO_FOOTAGE, need, need_python, skip_summary

SAMPLE = """
import pytest
from support.programs import need

@pytest.mark.parametrize("case", ["one", "and two"])
def test_lacking(case):
    need("xdotool")

def test_elsewhere():
    pytest.skip("needs Windows")
"""


@posix_only("shell scripts")
@pytest.mark.parametrize(
    ("required", "outcome"), [("", pytest.skip.Exception), ("1", pytest.fail.Exception)]
)
def test_a_program_that_is_there_but_fails_is_missing(tmp_path, monkeypatch, required, outcome):
    for name in "xdotool", "python3":
        (tmp_path / name).write_text("#!/bin/sh\necho 'Namespace Gst not available' >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("FISHSTREAM_REQUIRE_PROGRAMS", required)
    with pytest.raises(outcome, match="needs xdotool: Namespace Gst"):
        need("xdotool")
    with pytest.raises(outcome, match="needs GStreamer: Namespace Gst"):
        need_python("GStreamer", "server.py")


def test_the_summary_counts_each_cause_and_gives_one_command():
    reasons = ["needs Chromium: gone"] * 2 + ["needs mediamtx: gone", NO_FOOTAGE, "needs Windows"]
    assert skip_summary(reasons, "linux") == (
        "Skipped 5: 2 for want of Chromium; 1 for want of mediamtx;"
        " 1 for want of the real footage, which is not public;"
        " 1 for another system or another build of a library. To get the programs:"
        " sudo apt install chromium && conda install --channel conda-forge mediamtx"
    )
    assert skip_summary(reasons[:1], "darwin").endswith("-m playwright install chromium")


def test_a_parallel_run_ends_with_the_summary_and_lists_the_tests(tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    changed = {"PYTHONPATH": str(ROOT / "tests"), "FISHSTREAM_REQUIRE_PROGRAMS": ""}
    environment = os.environ | changed | {"PATH": str(tmp_path)}
    options = ["-p", "support.skips", "--numprocesses", "1", "--list-missing", "missing.txt"]
    command = [sys.executable, "-m", "pytest", *options]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert output.splitlines()[-1].startswith("Skipped 3: 2 for want of xdotool; 1 for another")
    assert (tmp_path / "missing.txt").read_text().splitlines() == [
        "test_sample.py::test_lacking[and two]",
        "test_sample.py::test_lacking[one]",
    ]
