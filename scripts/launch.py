"""Behind scripts/run, test and bench, on every system: makes .venv, then runs in it.

PYTHON names the interpreter to make it from. With FISHSTREAM_OWN_ENVIRONMENT set, that
interpreter is used as it is. For the tests, ExifTool goes into .tools if the system has none.
"""

from __future__ import annotations  # an old Python must get as far as finding a newer one

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
EXIFTOOL = ROOT / ".tools/exiftool"
IS_WINDOWS = sys.platform == "win32"
VENV_PYTHON = VENV / "Scripts/python.exe" if IS_WINDOWS else VENV / "bin/python"
OTHER_PYTHONS = [f"python3.{minor}" for minor in range(15, 10, -1)]
VERSION_CHECK = "import sys; sys.exit(sys.version_info < (3, 11))"
TEST_WORKERS = min((os.cpu_count() or 1) + 1, 4)  # one more than the cores, as many tests wait
PARALLEL = ["--numprocesses", str(TEST_WORKERS), "--dist", "worksteal"]
# For each task: the extra that it needs, and the module that it runs.
TASKS = {
    "run": ("", ["fishstream"]),
    "test": ("dev", ["pytest", *PARALLEL]),
    "bench": ("bench", ["benchmarks"]),
}


def find_python() -> str:
    for name in [os.environ.get("PYTHON", sys.executable), *OTHER_PYTHONS]:
        path = shutil.which(name)
        if path and subprocess.call([path, "-c", VERSION_CHECK], stderr=subprocess.DEVNULL) == 0:
            return path
    sys.exit("fishstream needs Python 3.11 or newer; name one in PYTHON")


def installed_python(extra: str) -> str:
    """The Python of .venv. It installs again only when pyproject.toml has changed."""
    if not VENV_PYTHON.exists():
        set_up([find_python(), "-m", "venv", str(VENV)])
    wanted = (ROOT / "pyproject.toml").read_bytes()
    stamp = VENV / f"installed-{extra}"
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {VENV}", file=sys.stderr, flush=True)
        project = f"{ROOT}[{extra}]" if extra else str(ROOT)
        pip = [str(VENV_PYTHON), "-m", "pip", "--disable-pip-version-check"]
        set_up([*pip, "install", "--quiet", "--editable", project])
        stamp.write_bytes(wanted)
    return str(VENV_PYTHON)


def set_up(command: list[str]) -> None:
    status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
    if status:
        sys.exit(status)


def provide_exiftool(python: str) -> None:
    """Puts ExifTool on the PATH if it can. Without it, some tests skip and say so."""
    if IS_WINDOWS or shutil.which("exiftool"):  # conda-forge has no build for Windows
        return
    stamp = EXIFTOOL / "installed"
    if not stamp.exists():
        print(f"Installing ExifTool into {EXIFTOOL}", file=sys.stderr, flush=True)
        command = [python, str(ROOT / "scripts/install_exiftool.py"), str(EXIFTOOL)]
        result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if result.returncode:
            cause = result.stderr.strip().rpartition("\n")[2]
            print(f"ExifTool could not be installed: {cause}", file=sys.stderr, flush=True)
            return
        stamp.touch()
    put_first_on_path(EXIFTOOL / "bin")  # it needs the Perl beside it


def put_first_on_path(folder: Path) -> None:
    os.environ["PATH"] = str(folder) + os.pathsep + os.environ.get("PATH", "")


def hand_over(command: list[str]) -> None:
    if not IS_WINDOWS:
        os.execv(command[0], command)
    # Windows cannot replace a process. Ctrl-C reaches both, and is the child's to deal with.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    sys.exit(subprocess.call(command))


def main(task: str, arguments: list[str]) -> None:
    extra, module = TASKS[task]
    has_own = os.environ.get("FISHSTREAM_OWN_ENVIRONMENT")
    python = find_python() if has_own else installed_python(extra)
    if task == "bench":
        os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])
    if task == "test":
        os.chdir(ROOT)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
        provide_exiftool(python)
    put_first_on_path(Path(python).parent)
    hand_over([python, "-m", *module, *arguments])


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
