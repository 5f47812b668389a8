"""Runs tasks in this process, or in worker processes on this machine.

This module loads no heavy library, since a worker process must set its thread counts first.
"""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import TYPE_CHECKING

from fishstream.errors import FishstreamError, reason
from fishstream.system.threads import THREADS_VARIABLE, thread_count

if TYPE_CHECKING:
    from fishstream.jobs.batch.tasks import Task, TaskResult
    from fishstream.jobs.convert import Progress

package_log = logging.getLogger("fishstream")


class TaskExecutor(ABC):
    """Runs tasks somewhere."""

    max_active_items = 1  # how many items must be in progress to keep it busy

    @abstractmethod
    def submit(self, task: "Task", progress: "Progress") -> "Future[TaskResult]":
        """Return a future that gives the task's result, or raises a FishstreamError."""

    def close(self) -> None:  # noqa: B027 (there may be nothing to stop)
        """Stop all work at once."""


class InlineExecutor(TaskExecutor):
    """Runs each task on the calling thread, before `submit` returns."""

    def __init__(self) -> None:
        from fishstream.jobs.batch.tasks import WorkerCache

        self._cache = WorkerCache()

    def submit(self, task: "Task", progress: "Progress") -> "Future[TaskResult]":
        future: Future[TaskResult] = Future()
        try:
            future.set_result(task.run(self._cache, progress))
        except Exception as error:
            future.set_exception(as_fishstream_error(error))
        return future


class ProcessExecutor(TaskExecutor):
    """Runs tasks in `count` worker processes, each supervised by one thread of a thread pool.

    ProcessPoolExecutor is not used, because it cannot stop a running task, and because it fails
    every task when one file crashes one worker.
    """

    def __init__(self, count: int) -> None:
        self.max_active_items = 2 * count
        self._threads_per_worker = max(thread_count() // count, 1)
        self._supervisors = ThreadPoolExecutor(count, thread_name_prefix="supervisor")
        self._workers: dict[int, _WorkerProcess] = {}  # by the ID of the supervising thread
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, task: "Task", progress: "Progress") -> "Future[TaskResult]":
        return self._supervisors.submit(lambda: self._own_worker().run(task, progress))

    def _own_worker(self) -> "_WorkerProcess":
        """Return the calling thread's worker, and start one if it has none that is alive."""
        thread = threading.get_ident()
        with self._lock:
            if self._is_closed:
                raise FishstreamError("the batch was stopped")
            if thread not in self._workers or not self._workers[thread].process.is_alive():
                self._workers[thread] = _WorkerProcess(self._threads_per_worker)
            return self._workers[thread]

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for worker in self._workers.values():
                worker.process.kill()  # an unfinished task has nothing worth saving
        self._supervisors.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            worker.process.join()


class _WorkerProcess:
    """Starts a process that runs `_worker_main`, and talks to it through a pipe."""

    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, child_end = context.Pipe()
        self.process = context.Process(target=_worker_main, args=(child_end, threads), daemon=True)
        if sys.platform != "win32":
            # Ctrl-C reaches the whole process group, and a starting worker would print a
            # traceback. The resource tracker unblocks the signal, so it must start first.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        self.process.start()
        child_end.close()

    def run(self, task: "Task", progress: "Progress") -> "TaskResult":
        """Send a task, and relay its progress and log messages until it ends."""
        with suppress(EOFError, OSError):
            # On Windows, the pipe of a worker that dies while starting is never closed.
            while self._pipe in wait([self._pipe, self.process.sentinel]):
                match self._pipe.recv():
                    case ("ready",):
                        self._pipe.send(task)
                    case "progress", frames, expected:
                        progress(frames, expected)
                    case "log", level, text:
                        package_log.log(level, "%s", text)
                    case "error", error:
                        raise error
                    case "result", value:
                        result: TaskResult = value
                        return result
        self.process.join()
        raise FishstreamError(
            f"the process that converted {task.source} died with status {self.process.exitcode};"
            " if memory ran out, try fewer --jobs"
        )


def _worker_main(pipe: Connection, threads: int) -> None:
    """Run the tasks that arrive through the pipe, until it is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.environ[THREADS_VARIABLE] = os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
    import cv2

    from fishstream.jobs.batch.tasks import WorkerCache

    cv2.setNumThreads(threads)
    cache = WorkerCache()
    lock = threading.Lock()  # every thread of the pipeline may log

    def send(*message: object) -> None:
        with lock, suppress(OSError):
            pipe.send(message)

    LogForwarder(lambda level, text: send("log", level, text))
    with suppress(EOFError, OSError):
        while True:
            send("ready")
            task = pipe.recv()
            try:
                send("result", task.run(cache, lambda *counts: send("progress", *counts)))
            except Exception as error:
                send("error", as_fishstream_error(error))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


class LogForwarder(logging.Handler):
    """Installs itself in a worker, and passes the level and text of each message to `forward`."""

    def __init__(self, forward: Callable[[int, str], object]) -> None:
        super().__init__()
        self._forward = forward
        package_log.setLevel(logging.INFO)
        package_log.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._forward(record.levelno, record.getMessage())


def as_fishstream_error(error: BaseException) -> FishstreamError:
    """Turn any error into a message about one file, so that the rest of the batch continues."""
    if isinstance(error, FishstreamError):
        return error
    if isinstance(error, MemoryError):
        return FishstreamError("there is not enough memory; try a smaller --size or fewer --jobs")
    return FishstreamError(f"{type(error).__name__}: {reason(error)}")
