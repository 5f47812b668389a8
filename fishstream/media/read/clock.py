"""A time for each decoded frame, whose own timestamp may be missing or shuffled."""

from fractions import Fraction


class FrameClock:
    """Some files stamp frames in the order of decoding; then the packets' own stamps are better."""

    def __init__(self, time_base: Fraction, rate: Fraction) -> None:
        self._time_base, self._step = time_base, 1 / rate
        self._latest: Fraction | None = None
        self._last: list[int | None] = [None, None]
        self._faults = [0, 0]

    def time_of(self, pts: int | None, dts: int | None) -> Fraction:
        for index, (stamp, last) in enumerate(zip((pts, dts), self._last, strict=True)):
            if stamp is not None:
                self._faults[index] += last is not None and stamp <= last
                self._last[index] = stamp
        stamp = pts if pts is not None and self._faults[0] <= self._faults[1] else dts
        if stamp is not None:
            time = stamp * self._time_base
        else:
            time = Fraction(0) if self._latest is None else self._latest + self._step
        self._latest = time if self._latest is None else max(time, self._latest)
        return self._latest
