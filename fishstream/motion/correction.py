"""The turn to add to every view, over time."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self
from zipfile import BadZipFile

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size, euler_angles, rotation
from fishstream.motion import inside, rotations, shutter, smoothing
from fishstream.motion.track import Track
from fishstream.settings import Settings, StabilizationOptions


@dataclass(frozen=True, eq=False)
class Correction:
    """The default changes nothing."""

    times: Array = field(default_factory=lambda: np.zeros(1))  # rising, in seconds
    vectors: Array = field(default_factory=lambda: np.zeros((1, 3)))  # axes, as long as the angles
    # Of a rolling shutter, where there is one to correct: see `shutter.py`.
    sweeps: Array = field(default_factory=lambda: np.empty(0))
    scan: Array = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def of(cls, track: Track, options: StabilizationOptions, downs: Array | None = None) -> Self:
        """For a camera that turned as `track` says. With `downs`, in its world, it also levels."""
        if downs is None:
            target = _course(track, options)
        else:
            levellers = rotations.shortest_turn(downs, np.broadcast_to(rotations.DOWN, downs.shape))
            headings = smoothing.headings(Track(track.times, levellers @ track.turns))
            target = rotations.inverse(levellers) @ _course(headings, options)
        return cls(track.times, rotations.to_vectors(rotations.inverse(track.turns) @ target))

    def at(self, time: float) -> Array:
        """A view is steady when it looks along this times its own rotation."""
        place = float(np.interp(time, self.times, np.arange(len(self.times))))
        first = rotations.from_vectors(self.vectors[int(place)])
        if place == int(place):
            return first
        step = cv2.Rodrigues(first.T @ rotations.from_vectors(self.vectors[int(place) + 1]))[0]
        return np.asarray(first @ rotations.from_vectors(step.ravel() * (place % 1)))

    def kept_inside(self, settings: Settings, frame_size: Size) -> Self:
        """Held back wherever it would bring black into a view that has none."""
        vectors = inside.held_back(self.times, self.vectors, self.sweeps, settings, frame_size)
        return replace(self, vectors=vectors)

    def unrolled(self, frame: Frame, camera: Camera) -> Frame:
        """The frame without its rolling shutter."""
        if not len(self.sweeps):
            return frame
        index = min(int(np.searchsorted(self.times, float(frame.time))), len(self.times) - 1)
        return shutter.unrolled(frame, camera, self.sweeps[index], self.scan)

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, **vars(self))

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """None if it is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return cls(**arrays)
        except (OSError, ValueError, TypeError, EOFError, BadZipFile):
            return None


def steadied(settings: Settings, turn: Array) -> Settings:
    """With every view aimed anew. Keyframes must be settled first, by `Settings.at`."""
    if np.array_equal(turn, rotations.IDENTITY):
        return settings
    views = []
    for view in settings.views:
        yaw, pitch, roll = euler_angles(turn @ rotation(view.yaw, view.pitch, view.roll))
        views.append(replace(view, yaw=yaw, pitch=pitch, roll=roll))
    return replace(settings, views=tuple(views))


def _course(track: Track, options: StabilizationOptions) -> Array:
    """Where the steady camera looks."""
    if options.lock_direction:
        return np.broadcast_to(track.turns[0], track.turns.shape)
    return smoothing.smoothed(track, options.sigma) if options.stabilize else track.turns
