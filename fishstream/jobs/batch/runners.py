"""Where tasks run. This file loads no heavy library: a worker must set its threads first."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING

from fishstream.errors import FishstreamError, reason

if TYPE_CHECKING:
    from fishstream.jobs.batch.tasks import Made, Task
    from fishstream.jobs.convert import Progress

package_log = logging.getLogger("fishstream")


class Runner(ABC):
    """A task's future gives what it made, or raises a FishstreamError."""

    files_at_once = 1  # how many are worth having under way

    @abstractmethod
    def submit(self, task: "Task", progress: "Progress") -> "Future[Made]": ...

    def close(self) -> None:  # noqa: B027 (there may be nothing to stop)
        """Stop all work at once."""


class ThisProcess(Runner):
    def __init__(self) -> None:
        from fishstream.jobs.batch.tasks import Tools

        self._tools = Tools()

    def submit(self, task: "Task", progress: "Progress") -> "Future[Made]":
        future: Future[Made] = Future()
        try:
            future.set_result(task.run(self._tools, progress))
        except Exception as error:
            future.set_exception(as_failure(error))
        return future


def as_failure(error: BaseException) -> FishstreamError:
    """Whatever goes wrong with one file must not stop the rest."""
    if isinstance(error, FishstreamError):
        return error
    if isinstance(error, MemoryError):
        return FishstreamError("there is not enough memory; try a smaller --size or fewer --jobs")
    return FishstreamError(f"{type(error).__name__}: {reason(error)}")


class Forwarder(logging.Handler):
    """Hands a worker's messages on, for the process that the user is looking at."""

    def __init__(self, forward: Callable[[int, str], object]) -> None:
        super().__init__()
        self._forward = forward
        package_log.setLevel(logging.INFO)
        package_log.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._forward(record.levelno, record.getMessage())
