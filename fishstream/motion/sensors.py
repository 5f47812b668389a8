"""What a camera's sensors recorded, whichever file format carried it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array

MAX_VALUE = 1e12  # above any reading or time, and still safe to square


@dataclass(frozen=True, eq=False)
class Series:
    """Samples in order of time. It is false when it has none."""

    times: Array = field(default_factory=lambda: np.empty(0))  # seconds on the video's clock
    values: Array = field(default_factory=lambda: np.empty((0, 0)))  # a row for each time

    @classmethod
    def of(cls, times: ArrayLike, values: ArrayLike) -> "Series":
        """Sorted, without repeated times and without rows that are not numbers."""
        with np.errstate(invalid="ignore"):  # a signalling NaN in a damaged file
            times, values = np.asarray(times, np.float64), np.asarray(values, np.float64)
        if not times.size:
            return cls()
        is_valid = (np.abs(times) < MAX_VALUE) & (np.abs(values) < MAX_VALUE).all(axis=1)
        times, order = np.unique(times[is_valid], return_index=True)
        return cls(times, values[is_valid][order])

    def __len__(self) -> int:
        return len(self.times)

    def at(self, times: ArrayLike) -> Array:
        """Straight lines between the samples, and the end values beyond them."""
        columns = [np.interp(np.asarray(times), self.times, column) for column in self.values.T]
        return np.stack(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Sensors:
    """The axes are the sensors' own. How they sit in the picture is found for each clip."""

    gyro: Series = field(default_factory=Series)  # radians a second about x, y and z
    # What an accelerometer reads, in g. It points up at rest, and has the gyro's axes.
    acceleration: Series = field(default_factory=Series)
    # Quaternions x, y, z, w that take the camera's rays to a fixed world's, level or not.
    orientation: Series = field(default_factory=Series)
    gravity: Series = field(default_factory=Series)  # points down, in the orientation's axes
    readout: float | None = None  # seconds from the sensor's first row to its last

    def __bool__(self) -> bool:
        return any((self.gyro, self.acceleration, self.orientation, self.gravity))
