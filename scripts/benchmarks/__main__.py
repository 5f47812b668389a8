"""Runs the topics and prints one Markdown table for each."""

import argparse
import compileall
import importlib
import pkgutil
import platform
import re
import tempfile
from importlib.metadata import version
from pathlib import Path

import imageio_ffmpeg

import benchmarks
import fishstream
from benchmarks import quality
from fishstream.system.threads import thread_count

NOT_TOPICS = ("__main__", "common", "contest")
ONLY_ON_REQUEST = ("soak", "keys", "colmap", *(f"quality.{part}" for part in quality.PARTS))
QUICK = ("whole", "keys", "warp", "start")
TABLE_HEAD = "| Measure | Result | Target | Met | Detail |\n|---|---|---|---|---|"
VERDICTS = {True: "yes", False: "**no**", None: ""}
KERNEL_STATISTICS = Path("/proc/stat")


def machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpu_info.read_text() if cpu_info.exists() else "")
    libraries = ", ".join(f"{each} {version(each)}" for each in ("opencv-python", "numba", "av"))
    cpu = name[1] if name else platform.machine()
    return (
        f"{cpu}, {thread_count()} cores; {libraries}; ffmpeg {imageio_ffmpeg.get_ffmpeg_version()}"
    )


def cpu_ticks() -> tuple[int, int]:
    """Those used so far, and those that a virtual machine wanted but its host withheld."""
    if not KERNEL_STATISTICS.exists():
        return 0, 0
    user, nice, system, *_, stolen = map(int, KERNEL_STATISTICS.read_text().split()[1:9])
    return user + nice + system, stolen


def report(topic: str, folder: Path, runs: int) -> None:
    print(f"\n### {topic}\n\n{TABLE_HEAD}")
    before = cpu_ticks()
    name, _, part = topic.partition(".")
    measure = importlib.import_module(f"benchmarks.{name}").measure
    for row in measure(folder, runs, (part,)) if part else measure(folder, runs):
        cells = row.measure, row.result, row.target, VERDICTS[row.met], row.detail
        print(f"| {' | '.join(cells)} |", flush=True)
    used, stolen = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
    if stolen:
        print(f"\nThe host withheld {stolen / (used + stolen):.0%} of the CPU time.", flush=True)


def main() -> None:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    topics = [module.name for module in modules if module.name not in NOT_TOPICS]
    topics += [f"quality.{part}" for part in quality.PARTS]
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("topics", nargs="*", help=f"any of: {', '.join(topics)}")
    parser.add_argument("--runs", type=int, help="of each contender, interleaved; 5 by default")
    parser.add_argument("--quick", action="store_true", help=f"one run of: {', '.join(QUICK)}")
    parser.add_argument("--folder", type=Path, help="keeps the test clips for the next run")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(topics):
        parser.error(f"there is no topic called {', '.join(unknown)}")

    compileall.compile_dir(Path(fishstream.__file__).parent, quiet=1)  # as pip does on installing
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        usual = [each for each in topics if each not in ONLY_ON_REQUEST]
        for topic in arguments.topics or (QUICK if arguments.quick else usual):
            report(topic, folder, arguments.runs or (1 if arguments.quick else 5))


main()
