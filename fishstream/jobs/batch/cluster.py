"""Tasks on a Dask cluster. Dask decides where each runs, and runs it again if a worker is lost."""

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
from fishstream.jobs.batch.runners import Forwarder, Runner, as_failure, package_log
from fishstream.jobs.batch.tasks import Made, Task, Tools
from fishstream.jobs.convert import Progress
from fishstream.media.read.filenames import first_file

log = logging.getLogger(__name__)

Messages = list[tuple[int, str]]  # each with its level

RETRIES = 2  # for errors, such as a share that is away for a moment
CLOSE_SECONDS = 1
WATCH_SECONDS = 1
FILES_AT_ONCE = 200  # each holds a lock, and macOS allows a process 256 open files

_kept = threading.local()  # on a worker: the tools of each of its threads


class Cluster(Runner):
    files_at_once = FILES_AT_ONCE

    def __init__(self, address: str, timeout: float) -> None:
        self._address = address
        self._client = _connect(address, timeout)
        self._run = secrets.token_hex(8)
        self._entry = _entry_point()
        self._is_closed = threading.Event()
        has_workers = bool(self._client.nthreads())
        if not has_workers:
            log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        threading.Thread(target=self._watch, args=(has_workers,), daemon=True).start()

    def _watch(self, has_workers: bool) -> None:
        with suppress(Exception):  # a scheduler that is lost fails the tasks
            while not self._is_closed.wait(WATCH_SECONDS):
                had_workers, has_workers = has_workers, bool(self._client.nthreads())
                if had_workers and not has_workers:
                    message = "the scheduler at %s has lost its last worker; waiting for another"
                    log.warning(message, self._address)

    def submit(self, task: Task, progress: Progress) -> "Future[Made]":
        future: Future[Made] = Future()
        try:
            remote = self._client.submit(
                self._entry,
                __version__,
                pickle.dumps((self._run, task)),
                key=f"fishstream-{secrets.token_hex(8)}",
                retries=RETRIES,
            )
        except Exception:
            raise self._lost() from None

        def settle(_: object) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._result(remote, task))
                except Exception as error:
                    future.set_exception(as_failure(error))

        def withdraw(_: object) -> None:
            if future.cancelled():
                with suppress(Exception):
                    remote.cancel()

        future.add_done_callback(withdraw)
        remote.add_done_callback(settle)
        return future

    def _result(self, remote: Any, task: Task) -> Made:
        from distributed import KilledWorker

        if remote.status == "cancelled":
            raise self._lost()
        try:
            answer = remote.result()
        except KilledWorker:
            raise FishstreamError(f"every worker that took up {task.source} died") from None
        except ImportError as error:
            raise FishstreamError(str(error)) from None
        made, messages = cast("tuple[Made, Messages]", pickle.loads(answer))
        for level, text in messages:
            package_log.log(level, "%s", text)
        return made

    def _lost(self) -> FishstreamError:
        return FishstreamError(f"the scheduler at {self._address} stopped answering")

    def close(self) -> None:
        self._is_closed.set()
        with suppress(Exception):  # the scheduler drops a client's tasks once it is gone
            self._client.close(timeout=CLOSE_SECONDS)


def _connect(address: str, timeout: float) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise FishstreamError("--scheduler needs Dask: install fishstream[cluster]") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError("--scheduler needs an address, such as tcp://HOST:8786")
    for name in ("distributed", "distributed.client"):  # failures are told once, in one line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        asyncio.run(asyncio.wait_for(_greet(address, timeout), timeout))
        return Client(address, timeout=timeout, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, TimeoutError):
        raise FishstreamError(
            f"no Dask scheduler answered at {address} within {timeout:g} s"
        ) from None
    except (ValueError, TypeError) as error:
        raise UsageError(f"--scheduler cannot be {address!r}: {reason(error)}") from None


async def _greet(address: str, timeout: float) -> None:
    """A client would wait for ever on a port that is open but silent."""
    from distributed.comm.core import connect
    from distributed.security import Security

    options = Security().get_connection_args("client")  # type: ignore[no-untyped-call]
    connection = await connect(address, timeout, **options)  # type: ignore[no-untyped-call]
    connection.abort()


def _entry_point() -> Callable[[str, bytes], bytes]:
    """A nested function travels as code, so it runs on a worker with any fishstream, or none.

    The task stays in bytes until the versions are known to match.
    """

    def convert(version: str, payload: bytes) -> bytes:
        from distributed import get_worker

        try:
            from fishstream import __version__ as own
        except ImportError:
            own = "not installed"
        if own != version:
            raise ImportError(
                f"fishstream is {version} here but {own} on the worker {get_worker().address};"
                " install the same version on every worker"
            )
        from fishstream.jobs.batch.cluster import work

        return work(payload)

    return convert


def work(payload: bytes) -> bytes:
    """Run a task on a Dask worker."""
    from distributed import get_worker

    worker = get_worker()
    run, task = pickle.loads(payload)
    _check_storage(task, worker.address)
    if getattr(_kept, "run", None) != run:  # files may have changed since another run's fits
        _kept.run, _kept.tools = run, Tools()
    state = worker.state.tasks[worker.get_current_task()]

    def stop_if_unwanted(done: int, expected: int | None) -> None:
        if state.state == "cancelled":  # Dask cannot stop a running task
            raise FishstreamError("stopped")

    messages: Messages = []
    forwarder = Forwarder(lambda level, text: messages.append((level, text)))
    try:
        return pickle.dumps((task.run(_kept.tools, stop_if_unwanted), messages))
    finally:
        package_log.removeHandler(forwarder)


def _check_storage(task: Task, worker: str) -> None:
    advice = "every worker needs the same storage at the same path"
    source = first_file(task.source)
    for path in (source, task.workspace):
        if not path.exists():
            shown = task.source if path == source else task.output.parent
            raise FishstreamError(f"the worker {worker} cannot see {shown}; {advice}")
    if not task.identity.is_in(source):
        raise FishstreamError(f"the worker {worker} sees another file at {task.source}; {advice}")
