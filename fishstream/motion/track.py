"""An orientation over time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array
from fishstream.motion import rotations
from fishstream.motion.sensors import Series


@dataclass(frozen=True, eq=False)
class Track:
    times: Array  # rising, in seconds; at least one
    turns: Array  # (n, 3, 3); each takes the camera's rays to a fixed world's

    @classmethod
    def from_steps(cls, times: Array, steps: Array) -> "Track":
        """The inverse of `steps`, starting unturned."""
        turns = rotations.from_vectors(np.vstack([np.zeros(3), steps]))
        return cls(times, rotations.running_product(turns))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "Track":
        return Track(self.times[frames], self.turns[frames])

    def at(self, times: ArrayLike) -> Array:
        """Between the samples it turns the short way; beyond them it holds still."""
        return rotations.from_quaternions(self._quaternions.at(times))

    @cached_property
    def _quaternions(self) -> Series:
        return Series(self.times, rotations.to_quaternions(self.turns))

    def steps(self, times: Array) -> Array:
        """The turn from each of these times to the next, as vectors in the camera's axes."""
        turns = self.at(times)
        return rotations.to_vectors(rotations.inverse(turns[:-1]) @ turns[1:])
