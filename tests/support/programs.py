"""The programs that some tests need, and the last line of a run, which counts what was skipped.

A guard starts the program and does not only look for its file. When that fails the test skips,
or fails if FISHSTREAM_REQUIRE_PROGRAMS is set, as it is in CI.
"""

import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import pytest

TRIAL_SECONDS = 120
NO_FOOTAGE = "the real footage is not part of the repository"
MISSING = "needs "
GSTREAMER_PACKAGES = (
    "python3-gi gir1.2-gst-rtsp-server-1.0 gstreamer1.0-plugins-base gstreamer1.0-plugins-good"
    " gstreamer1.0-plugins-ugly"
)
WINDOW_PACKAGES = "libsm6 openbox xdotool xvfb"
DEBIAN_PACKAGES = {
    "Chromium": "chromium",
    "ExifTool": "libimage-exiftool-perl",
    "GStreamer": GSTREAMER_PACKAGES,
    "Openbox": WINDOW_PACKAGES,
    "xdotool": WINDOW_PACKAGES,
    "Xvfb": WINDOW_PACKAGES,
}
# These serve where there is no Debian package.
COMMANDS = {
    "Chromium": f"{sys.executable} -m playwright install chromium",
    "ExifTool": "winget install OliverBetz.ExifTool"
    if sys.platform == "win32"
    else "brew install exiftool",
    "mediamtx": "conda install --channel conda-forge mediamtx",
}
VERSION_OPTIONS = {"ExifTool": "-ver"}
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]


def give_up(program, why):
    stop = pytest.fail if os.environ.get("FISHSTREAM_REQUIRE_PROGRAMS") else pytest.skip
    stop(f"{MISSING}{program}: {why}")


def problem_with(*command, **options):
    """Runs a command. Returns None if it succeeds, and otherwise its last line of errors."""
    options |= {"stdin": subprocess.DEVNULL, "capture_output": True, "timeout": TRIAL_SECONDS}
    try:
        result = subprocess.run(command, text=True, errors="replace", **options)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    lines = [f"it ends with status {result.returncode}", *result.stderr.strip().splitlines()]
    return lines[-1] if result.returncode else None


_tried_once = cache(problem_with)


def need(program):
    """The path of a program that starts."""
    path = shutil.which(program.lower())
    if path is None:
        give_up(program, "it is not installed")
    if problem := _tried_once(path, VERSION_OPTIONS.get(program, "--version")):
        give_up(program, problem)
    return path


def need_python(program, *trial):
    """The first python3 on the PATH that runs `trial`. System bindings are in no virtual one."""
    problem = "no python3 is installed"
    for folder in os.get_exec_path():
        if python := shutil.which("python3", path=folder):
            problem = _tried_once(python, *trial)
            if problem is None:
                return python
    return give_up(program, problem)


@contextmanager
def chromium():
    """The system's browser, or else the one that Playwright has installed."""
    from playwright.sync_api import Error, sync_playwright

    with sync_playwright() as playwright:
        problem = "it is not installed"
        for path in shutil.which("chromium"), playwright.chromium.executable_path:
            if not (path and Path(path).exists()):
                continue
            try:
                browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
            except Error as error:
                problem = error.message.splitlines()[0]
                continue
            with closing(browser):
                yield browser
            return
    give_up("Chromium", problem)


def missing_program(reason):
    """The program that the reason of a skip names, if any."""
    program = reason.removeprefix(MISSING).partition(":")[0]
    return program if program in DEBIAN_PACKAGES | COMMANDS else None


def install_command(programs, system):
    """On Linux it names the packages of Debian and Ubuntu."""
    has_apt = system == "linux"
    packaged = [
        each for each in programs if each in DEBIAN_PACKAGES and (has_apt or each not in COMMANDS)
    ]
    packages = sorted({name for each in packaged for name in DEBIAN_PACKAGES[each].split()})
    commands = [f"sudo apt install {' '.join(packages)}"] if packages else []
    return " && ".join([*commands, *(COMMANDS[each] for each in programs if each not in packaged)])


def skip_summary(reasons, system=sys.platform):
    """One line, from the reason of each skipped test."""
    programs = Counter(filter(None, map(missing_program, reasons)))
    footage = reasons.count(NO_FOOTAGE)
    others = len(reasons) - programs.total() - footage
    counts = [f"{count} for want of {program}" for program, count in sorted(programs.items())]
    if footage:
        counts.append(f"{footage} for want of the real footage, which is not public")
    if others:
        counts.append(f"{others} for another system or another build of a library")
    line = f"Skipped {len(reasons)}: {'; '.join(counts)}." if reasons else "No test was skipped."
    if programs:
        line += f" To get the programs: {install_command(sorted(programs), system)}"
    return line
