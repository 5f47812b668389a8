"""Runs tasks on a Dask cluster, which places each task and repeats it if its worker is lost."""

import asyncio
import logging
import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, cast

from fishstream import __version__
from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.jobs.batch.executors import (
    LogForwarder,
    TaskExecutor,
    as_fishstream_error,
    package_log,
)
from fishstream.jobs.batch.tasks import Task, TaskResult, WorkerCache
from fishstream.jobs.convert import Progress
from fishstream.media.read.filenames import first_file

log = logging.getLogger(__name__)

RETRIES = 2  # after an error, since a network share may be unavailable for a moment
CLOSE_TIMEOUT_SECONDS = 1
WORKER_POLL_SECONDS = 1
MAX_ACTIVE_ITEMS = 200  # each holds a lock file, and macOS allows a process 256 open files

LogMessages = list[tuple[int, str]]  # the level and text of each

_worker_thread = threading.local()  # on a Dask worker: each thread's WorkerCache and its run's ID


class DaskExecutor(TaskExecutor):
    """Submits tasks to the scheduler at `address`, which must answer within `timeout` seconds."""

    max_active_items = MAX_ACTIVE_ITEMS

    def __init__(self, address: str, timeout: float) -> None:
        self._address = address
        self._client = _connect(address, timeout)
        self._run_id = secrets.token_hex(8)
        self._entry_point = _make_entry_point()
        self._is_closed = threading.Event()
        has_workers = bool(self._client.nthreads())
        if not has_workers:
            log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        threading.Thread(target=self._watch_workers, args=(has_workers,), daemon=True).start()

    def _watch_workers(self, has_workers: bool) -> None:
        """Warn whenever the cluster loses its last worker."""
        with suppress(Exception):  # a lost scheduler is reported by the tasks that it fails
            while not self._is_closed.wait(WORKER_POLL_SECONDS):
                had_workers = has_workers
                has_workers = bool(self._client.nthreads())
                if had_workers and not has_workers:
                    message = "the scheduler at %s has lost its last worker; waiting for another"
                    log.warning(message, self._address)

    def submit(self, task: Task, progress: Progress) -> "Future[TaskResult]":
        future: Future[TaskResult] = Future()
        try:
            remote = self._client.submit(
                self._entry_point,
                __version__,
                pickle.dumps((self._run_id, task)),
                key=f"fishstream-{secrets.token_hex(8)}",
                retries=RETRIES,
            )
        except Exception:
            raise self._scheduler_lost() from None

        def copy_result(_: object) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._fetch_result(remote, task))
                except Exception as error:
                    future.set_exception(as_fishstream_error(error))

        def forward_cancellation(_: object) -> None:
            if future.cancelled():
                with suppress(Exception):
                    remote.cancel()

        future.add_done_callback(forward_cancellation)
        remote.add_done_callback(copy_result)
        return future

    def _fetch_result(self, remote: Any, task: Task) -> TaskResult:
        """Return the result of a finished Dask future, and log its worker's messages here."""
        from distributed import KilledWorker

        if remote.status == "cancelled":
            raise self._scheduler_lost()
        try:
            pickled = remote.result()
        except KilledWorker:
            raise FishstreamError(f"every worker that began {task.source} died") from None
        except ImportError as error:  # the worker has another version of fishstream
            raise FishstreamError(str(error)) from None
        result, messages = cast("tuple[TaskResult, LogMessages]", pickle.loads(pickled))
        for level, text in messages:
            package_log.log(level, "%s", text)
        return result

    def _scheduler_lost(self) -> FishstreamError:
        return FishstreamError(f"the scheduler at {self._address} stopped answering")

    def close(self) -> None:
        self._is_closed.set()
        with suppress(Exception):  # the scheduler drops a client's tasks once it has disconnected
            self._client.close(timeout=CLOSE_TIMEOUT_SECONDS)


def _connect(address: str, timeout: float) -> Any:
    """Return a Dask client."""
    try:
        from distributed import Client
    except ImportError:
        raise FishstreamError("--scheduler needs Dask: install fishstream[cluster]") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError("--scheduler needs an address, such as tcp://HOST:8786")
    for name in ("distributed", "distributed.client"):  # we report each failure once, in one line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        asyncio.run(asyncio.wait_for(_handshake(address, timeout), timeout))
        return Client(address, timeout=timeout, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, TimeoutError):
        message = f"no Dask scheduler answered at {address} within {timeout:g} s"
        raise FishstreamError(message) from None
    except (ValueError, TypeError) as error:
        raise UsageError(f"--scheduler cannot be {address!r}: {reason(error)}") from None


async def _handshake(address: str, timeout: float) -> None:
    """Check that a scheduler answers. A client would wait for ever on an open but silent port."""
    from distributed.comm.core import connect
    from distributed.security import Security

    options = Security().get_connection_args("client")  # type: ignore[no-untyped-call]
    connection = await connect(address, timeout, **options)  # type: ignore[no-untyped-call]
    connection.abort()


def _make_entry_point() -> Callable[[str, bytes], bytes]:
    """Return the function that workers call, which first checks their version of fishstream.

    Dask sends a nested function as code, so it runs on a worker with any version, or with none.
    The task stays pickled until the versions are known to match.
    """

    def convert(version: str, payload: bytes) -> bytes:
        from distributed import get_worker

        try:
            from fishstream import __version__ as installed
        except ImportError:
            installed = "not installed"
        if installed != version:
            raise ImportError(
                f"fishstream is {version} here but {installed} on the worker"
                f" {get_worker().address}; install the same version on every worker"
            )
        from fishstream.jobs.batch.cluster import run_on_worker

        return run_on_worker(payload)

    return convert


def run_on_worker(payload: bytes) -> bytes:
    """Run a pickled task on a Dask worker, and return its result and log messages, pickled."""
    from distributed import get_worker

    worker = get_worker()
    run_id, task = pickle.loads(payload)
    _check_shared_storage(task, worker.address)
    if getattr(_worker_thread, "run_id", None) != run_id:
        _worker_thread.run_id = run_id
        _worker_thread.cache = WorkerCache()  # files may have changed since another run's fits
    dask_task = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(frames: int, expected: int | None) -> None:
        if dask_task.state == "cancelled":  # Dask itself cannot stop a running task
            raise FishstreamError("the batch was stopped")

    messages: LogMessages = []
    forwarder = LogForwarder(lambda level, text: messages.append((level, text)))
    try:
        return pickle.dumps((task.run(_worker_thread.cache, stop_if_cancelled), messages))
    finally:
        package_log.removeHandler(forwarder)


def _check_shared_storage(task: Task, worker: str) -> None:
    """Fail unless this worker sees the same input and the same staging folder as the client."""
    advice = "every worker needs the same storage at the same path"
    source = first_file(task.source)
    for path, shown in ((source, task.source), (task.staging_folder, task.output.parent)):
        if not path.exists():
            raise FishstreamError(f"the worker {worker} cannot see {shown}; {advice}")
    if not task.fingerprint.matches_content(source):
        raise FishstreamError(f"the worker {worker} sees another file at {task.source}; {advice}")
