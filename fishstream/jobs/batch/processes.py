"""Tasks on worker processes of this machine.

ProcessPoolExecutor will not do: it cannot stop a running task, and when a file crashes one
worker it fails the tasks of all. So each thread of a thread pool minds one process.
"""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import TYPE_CHECKING

from fishstream.errors import FishstreamError
from fishstream.jobs.batch.runners import Forwarder, Runner, as_failure, package_log
from fishstream.system.threads import THREADS_VARIABLE, thread_count

if TYPE_CHECKING:
    from fishstream.jobs.batch.tasks import Made, Task
    from fishstream.jobs.convert import Progress


class Processes(Runner):
    def __init__(self, count: int) -> None:
        self.files_at_once = 2 * count
        self._threads_each = max(thread_count() // count, 1)
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="minder")
        self._workers: dict[int, _Worker] = {}  # by the thread that minds each
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, task: "Task", progress: "Progress") -> "Future[Made]":
        return self._pool.submit(lambda: self._worker().run(task, progress))

    def _worker(self) -> "_Worker":
        thread = threading.get_ident()
        with self._lock:
            if self._is_closed:
                raise FishstreamError("stopped")
            if thread not in self._workers or not self._workers[thread].process.is_alive():
                self._workers[thread] = _Worker(self._threads_each)
            return self._workers[thread]

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for worker in self._workers.values():
                worker.process.kill()  # nothing that it has under way is of any use
        self._pool.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            worker.process.join()


class _Worker:
    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, threads), daemon=True)
        if sys.platform != "win32":
            # Ctrl-C reaches the whole group, and a starting worker would print a traceback.
            resource_tracker.ensure_running()  # it unblocks the signal, so it goes first
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        self.process.start()
        theirs.close()

    def run(self, task: "Task", progress: "Progress") -> "Made":
        with suppress(EOFError, OSError):
            # On Windows, the pipe of a worker that dies while starting never comes to an end.
            while self._pipe in wait([self._pipe, self.process.sentinel]):
                match self._pipe.recv():
                    case ("ready",):
                        self._pipe.send(task)
                    case "progress", done, expected:
                        progress(done, expected)
                    case "message", level, text:
                        package_log.log(level, "%s", text)
                    case "failed", error:
                        raise error
                    case "made", result:
                        made: Made = result
                        return made
        self.process.join()
        raise FishstreamError(
            f"the process that converted {task.source} died with status {self.process.exitcode};"
            " if memory ran out, try fewer --jobs"
        )


def _serve(pipe: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    os.environ[THREADS_VARIABLE] = os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
    import cv2

    from fishstream.jobs.batch.tasks import Tools

    cv2.setNumThreads(threads)
    tools = Tools()
    lock = threading.Lock()  # every stage of the pipeline may have something to say

    def send(*message: object) -> None:
        with lock, suppress(OSError):
            pipe.send(message)

    Forwarder(lambda level, text: send("message", level, text))
    with suppress(EOFError, OSError):
        while True:
            send("ready")
            task = pipe.recv()
            try:
                send("made", task.run(tools, lambda *counts: send("progress", *counts)))
            except Exception as error:
                send("failed", as_failure(error))


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
