"""A real Dask scheduler and worker processes, all on the loopback interface."""

import ctypes
import json
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
from support import IS_WINDOWS, linux_only, make_clip, read, wait_for, write
from support.segments import ENVIRONMENT, SMALL, checksums, manifests, start

from fishstream.jobs.batch.cluster import DaskExecutor

if IS_WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version"):
    pytest.skip("Dask waits for ever for Windows's coarse clock", allow_module_level=True)

DASK = [sys.executable, "-m", "dask"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
LOSSLESS = [*SMALL, "--codec", "ffv1"]


def launch(stack, folder, *arguments, **environment):
    process = subprocess.Popen(
        [*DASK, *arguments, *LOCAL],
        cwd=folder,
        env=ENVIRONMENT | {"DASK_TEMPORARY_DIRECTORY": str(folder)} | environment,
        stderr=subprocess.DEVNULL,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheduler")
    contact = folder / "contact.json"
    with ExitStack() as stack:
        launch(stack, folder, "scheduler", "--port", "0", "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        yield stack.enter_context(distributed.Client(address, set_as_default=False))


@pytest.fixture
def add_workers(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    command = ["worker", client.scheduler.address, "--nthreads", "1", "--no-nanny"]

    def add(count, **environment):
        workers = [launch(stack, folder, *command, **environment) for _ in range(count)]
        wait_for(lambda: len(client.nthreads()) == count)
        return workers

    with ExitStack() as stack:
        yield add
    wait_for(lambda: not client.nthreads())


def suspend(process):
    """With its children, since on Windows a virtual environment's Python is only a launcher."""
    parent = psutil.Process(process.pid)
    for each in parent, *parent.children():
        each.suspend()


def still(path):
    Path(path).parent.mkdir(exist_ok=True)
    return write(path, np.random.default_rng(1).integers(0, 255, (32, 64, 3), np.uint8))


@pytest.mark.slow
def test_a_worker_killed_in_mid_job_changes_nothing(cli, client, add_workers, tmp_path):
    make_clip(tmp_path / "clip.mp4", "-g", 30, "-preset", "ultrafast", seconds=8)
    cli("convert", "clip.mp4", "-o", "single.mkv", *LOSSLESS)  # compiles the kernels too
    workers = add_workers(2)
    on_cluster = ["--scheduler", client.scheduler.address]
    process = start(tmp_path, "clip.mp4", "-o", "out.mkv", *LOSSLESS, "--segment", 1, *on_cluster)
    wait_for(lambda: all(client.processing().values()))
    suspend(workers[0])  # so that the job cannot end before the kill
    wait_for(lambda: manifests(tmp_path), seconds=120)
    assert process.poll() is None
    workers[0].kill()
    messages = process.communicate(timeout=120)[1]
    assert process.returncode == 0, messages
    assert checksums("out.mkv") == checksums("single.mkv")
    assert not list(tmp_path.glob(".*"))

    # The worker that is left converts a folder, with a bad file in it.
    still("in/good.png")
    Path("in/bad.png").write_bytes(b"\x89PNG?")
    assert (
        "bad.png is a damaged"
        in cli("convert", "in", "-o", "out", *SMALL, *on_cluster, status=1).err
    )
    cli("convert", "in/good.png", "-o", "good.png", *SMALL)
    assert np.array_equal(read("out/good.png"), read("good.png"))


def test_the_loss_of_the_last_worker_is_told(client, add_workers, caplog):
    (worker,) = add_workers(1)
    with closing(DaskExecutor(client.scheduler.address, timeout=30)):
        assert not caplog.messages
        worker.kill()
        wait_for(lambda: "lost its last worker; waiting for another" in caplog.text)


def test_a_worker_with_another_version(refused, client, add_workers, tmp_path, tmp_path_factory):
    package = tmp_path_factory.mktemp("old") / "fishstream"
    package.mkdir()
    (package / "__init__.py").write_text('__version__ = "0.0.1"')
    add_workers(1, PYTHONPATH=str(package.parent))
    arguments = [still("a.png"), "-o", "b.png", "--scheduler", client.scheduler.address]
    assert "but 0.0.1 on the worker tcp://127.0.0.1" in refused("convert", *arguments, status=1)


@linux_only("/proc")
def test_a_worker_that_cannot_see_the_input(refused, client, add_workers):
    add_workers(1)
    still("a.png")
    only_ours = "/proc/self/cwd/a.png"  # each process has its own working folder
    arguments = [only_ours, "-o", "b.png", "--scheduler", client.scheduler.address]
    assert f"cannot see {only_ours}" in refused("convert", *arguments, status=1)


def test_a_scheduler_that_does_not_answer(refused):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        arguments = [still("a.png"), "-o", "b.png", "--scheduler", address, "--timeout", 0.3]
        assert f"no Dask scheduler answered at {address}" in refused(
            "convert", *arguments, status=1
        )


def test_without_dask_the_extra_is_named(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    arguments = [still("a.png"), "-o", "b.png", "--scheduler", "unused"]
    assert "fishstream[cluster]" in refused("convert", *arguments, status=1)
