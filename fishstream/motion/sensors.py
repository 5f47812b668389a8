"""Time series, and the readings of a camera's motion sensors in a form common to all formats."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array

MAX_VALUE = 1e12  # above any real reading or time, and still safe to square


@dataclass(frozen=True, eq=False)
class Series:
    """Holds samples in order of time. A series with no samples is false."""

    times: Array = field(default_factory=lambda: np.empty(0))  # seconds on the video's clock
    values: Array = field(default_factory=lambda: np.empty((0, 0)))  # a row for each time

    @classmethod
    def of(cls, times: ArrayLike, values: ArrayLike) -> "Series":
        """Build a series from raw samples: sort them, and drop repeated times and invalid rows."""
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
        """Interpolate linearly at `times`. Beyond the ends, the end values are repeated."""
        columns = [np.interp(np.asarray(times), self.times, column) for column in self.values.T]
        return np.stack(columns, axis=-1)


@dataclass(frozen=True, eq=False)
class Sensors:
    """Holds the logs of a camera's motion sensors, in the sensors' own axes.

    The relation of those axes to the picture is estimated for each clip, in `gyro_sync.py`.
    """

    gyro: Series = field(default_factory=Series)  # radians a second about x, y and z
    # What an accelerometer reads, in g. It points up at rest, and has the gyro's axes.
    acceleration: Series = field(default_factory=Series)
    # Quaternions x, y, z, w that take the camera's rays to a fixed world's, level or not.
    orientation: Series = field(default_factory=Series)
    gravity: Series = field(default_factory=Series)  # points down, in the orientation's axes
    readout: float | None = None  # seconds from the sensor's first row to its last

    def __bool__(self) -> bool:
        return any((self.gyro, self.acceleration, self.orientation, self.gravity))
