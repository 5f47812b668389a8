"""Times that run forwards, from timestamps that may be missing, shuffled or restarted."""

from fractions import Fraction

LONGEST_STEP_BACK = 1  # seconds; a longer one is a second recording appended to the first


class Timeline:
    """Lets time go on where a track's timestamps start again."""

    def __init__(self) -> None:
        self.shift = Fraction(0)
        self.latest: Fraction | None = None

    def place(self, time: Fraction, step: Fraction) -> Fraction:
        if self.latest is not None and time + self.shift < self.latest - LONGEST_STEP_BACK:
            self.shift = self.latest + step - time
        time += self.shift
        self.latest = time if self.latest is None else max(time, self.latest)
        return time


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
