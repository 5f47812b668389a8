"""Stabilising and levelling for a session, on a thread of its own so that no key waits for it."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from fishstream.frames import Frame
from fishstream.motion.live import LiveSteadier
from fishstream.settings import Settings

Turn = tuple[float, ...]  # the rows of a rotation, as a value that can be compared


class Arrival(NamedTuple):
    frame: Frame
    number: int  # of frames so far
    turn: Turn | None = None  # that steadies it


class Steadier:
    """Takes the newest frame whenever it is free, and hands it on with its turn."""

    def __init__(self, on_steadied: Callable[[Arrival], None]) -> None:
        self.error: Exception | None = None
        self._on_steadied = on_steadied
        self._live = LiveSteadier()
        self._lock = threading.Lock()
        self._offered: tuple[Arrival, Settings] | None = None
        self._is_queued = False
        self._worker = ThreadPoolExecutor(1)

    @property
    def is_level(self) -> bool:
        return self._live.is_level

    def offer(self, arrival: Arrival, settings: Settings) -> None:
        """Never waits."""
        with self._lock, suppress(RuntimeError):  # closed meanwhile
            if (arrival, settings) != self._offered:
                self._offered = arrival, settings
                if not self._is_queued:
                    self._is_queued = True
                    self._worker.submit(self._steady)

    def forget(self) -> None:
        with self._lock:
            if self._offered:
                self._offered, self._live = None, LiveSteadier()

    def close(self) -> None:
        self._worker.shutdown()

    def _steady(self) -> None:
        with self._lock:
            offered, live, self._is_queued = self._offered, self._live, False
        if offered is None:
            return
        arrival, settings = offered
        try:
            turn = live.turn(arrival.frame, settings)
            if live is self._live:
                self._on_steadied(arrival._replace(turn=tuple(turn.ravel().tolist())))
        except Exception as error:
            self.error = error
