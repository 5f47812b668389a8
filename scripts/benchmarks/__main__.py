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
from fishstream.geometry.threads import thread_count

NOT_TOPICS = ("__main__", "common")
ONLY_ON_REQUEST = ("soak",)


def machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpu_info.read_text() if cpu_info.exists() else "")
    libraries = ", ".join(f"{each} {version(each)}" for each in ("opencv-python", "numba", "av"))
    cpu = name[1] if name else platform.machine()
    return (
        f"{cpu}, {thread_count()} cores; {libraries}; ffmpeg {imageio_ffmpeg.get_ffmpeg_version()}"
    )


def main() -> None:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    topics = [module.name for module in modules if module.name not in NOT_TOPICS]
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("topics", nargs="*", help=f"any of: {', '.join(topics)}")
    parser.add_argument("--runs", type=int, default=5, help="of each contender, interleaved")
    parser.add_argument("--folder", type=Path, help="keeps the test clips for the next run")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(topics):
        parser.error(f"there is no topic called {', '.join(unknown)}")

    compileall.compile_dir(Path(fishstream.__file__).parent, quiet=1)  # as pip does on installing
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for topic in arguments.topics or [each for each in topics if each not in ONLY_ON_REQUEST]:
            print(
                f"\n### {topic}\n\n| Measure | Result | Target | Met | Detail |\n"
                + "|---" * 5
                + "|"
            )
            for row in importlib.import_module(f"benchmarks.{topic}").measure(
                folder, arguments.runs
            ):
                verdict = {True: "yes", False: "**no**", None: ""}[row.met]
                cells = row.measure, row.result, row.target, verdict, row.detail
                print(f"| {' | '.join(cells)} |", flush=True)


main()
