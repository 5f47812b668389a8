"""The camera's orientation from the picture alone, frame by frame.

Two measurements are kept. Steps between neighbouring frames catch the shake, but add up to drift
and take travel for a turn. Ties to a key frame are rarer, and do neither.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.atlas import CELL, Atlas
from fishstream.motion.picture import fitting
from fishstream.motion.picture.matching import NO_RAYS, Pairs, Sight
from fishstream.motion.rotations import IDENTITY, angle_of, nearest_turn

PIXELS = 200_000  # in the atlas
NOISE = 0.15  # pixels by which a good corner may be off
SMALL_TURN = math.radians(2)  # corners are followed through this much without redrawing
AGREEMENT = 12  # in `NOISE`: a corner this near to where it should be supports a turn
FEWEST_PAIRS = 12
PLENTY_PAIRS, PLENTY_SHARE = 100, 0.8  # with fewer followed, new corners are sought at once
LEAST_SHARE = 0.12  # of a frame's corners, that must support a turn

POLE_WEIGHT = 0.2

TIE_FRAMES = 6  # corners are topped up as often
KEY_SHARE = 0.35  # a key frame is kept while this share of its corners is found
KEY_PARALLAX = 3.0  # and while travel has moved the typical one by fewer pixels

LEARNING = 0.15  # how much one frame changes the opinion of a cell
TELLING_SHIFT = 4  # in `NOISE`: from this turn on, a corner that stays put rides with the camera
CLEAR_TURN = 8  # in `NOISE`: and from this one on, one frame is enough to tell
LEAST_TRUST = 0.02


class Reading(NamedTuple):
    """Both turns take the frame's upright rays to those of the first frame."""

    chained: Array  # all the steps so far
    tied: Array | None  # by way of the key frames, where this frame was tied to one
    age: int  # how many key frames have been given up
    is_lost: bool = False  # nothing could be followed into this frame, so `chained` stood still
    starts_shot: bool = False  # nothing links this frame to those before the last loss


class Tracker:
    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._size: Size | None = None
        self._chained = IDENTITY
        self._drift = IDENTITY  # from the chain to the latest tie
        self._age = 0
        self.jerk = 0.0  # radians by which the latest step differs from the one before
        self.pairs: Pairs | None = None  # that the latest step rests on

    def _start(self, frame: Frame) -> Reading:
        self._size = frame.size
        self._atlas = Atlas(self._camera, frame.size, PIXELS)
        self._noise = NOISE / self._atlas.density
        # For each cell, how much it seems to show something fixed to the camera, from 0 to 1.
        self._riding = np.zeros(math.prod(self._atlas.shape) // CELL**2)
        self._previous = self._key = Sight(self._atlas, frame)
        self._key.choose_corners(NO_RAYS)
        self._key_turn: Array = self._drift @ self._chained
        self._step = IDENTITY
        self.jerk = 0.0
        self._untied = 0  # frames
        self._is_adrift = False
        return Reading(self._chained, self._key_turn, self._age, starts_shot=True)

    def follow(self, frame: Frame) -> Reading:
        if frame.size != self._size:
            return self._start(frame)
        sight = Sight(self._atlas, frame)
        step = self._step_between(self._previous, sight)
        self._previous = sight
        self.jerk = 0.0 if step is None else float(angle_of(self._step.T @ step))
        self._step = IDENTITY if step is None else step
        self._chained = self._chained @ self._step
        self._is_adrift |= step is None
        self._untied += 1
        if self._untied < TIE_FRAMES and not self._is_adrift:
            return Reading(self._chained, None, self._age)
        return self._tie(sight, has_stepped=step is not None)

    def _step_between(self, previous: Sight, sight: Sight) -> Array | None:
        guesses = [self._step, None] if angle_of(self._step) > SMALL_TURN else [None]
        for guess in guesses:
            pairs, turn = self._apparent(previous, sight, guess)
            if (
                turn is not None
                and angle_of(turn if guess is None else guess.T @ turn) > SMALL_TURN
            ):
                pairs, turn = self._apparent(previous, sight, turn)
            if turn is not None:
                self.pairs = pairs
                self._learn(pairs, turn)
                is_plenty = len(pairs.cells) > max(PLENTY_SHARE * pairs.sought, PLENTY_PAIRS)
                is_due = self._untied + 1 >= TIE_FRAMES or self._is_adrift or not is_plenty
                (sight.choose_corners if is_due else sight.keep_corners)(pairs.after)
                return turn
        sight.choose_corners(NO_RAYS)
        return None

    def _apparent(
        self, first: Sight, second: Sight, guess: Array | None
    ) -> tuple[Pairs, Array | None]:
        pairs = first.find_in(second, guess)
        if len(pairs.cells) < FEWEST_PAIRS:
            return pairs, None
        trust = self._trust(pairs)
        turn = fitting.likeliest_turn(pairs, trust, self._noise)
        # Amid parallax, some corners stay put by chance. Only a clear turn tells the mount.
        if angle_of(turn) > CLEAR_TURN * self._noise:
            trust = trust * (1 - self._stay_put(pairs, turn)) ** 2
        # People look near the horizon, so that is where the picture should be stillest.
        weights = trust * np.maximum(np.hypot(pairs.before[:, 0], pairs.before[:, 2]), POLE_WEIGHT)
        turn = fitting.apparent_turn(pairs, weights, turn, self._noise)
        return pairs, turn if self._is_supported(pairs, fitting.misses(pairs, turn)) else None

    def _trust(self, pairs: Pairs) -> Array:
        return np.asarray(np.maximum((1 - self._riding[pairs.cells]) ** 2, LEAST_TRUST))

    def _is_supported(self, pairs: Pairs, errors: Array) -> bool:
        support = self._trust(pairs)[errors < AGREEMENT * self._noise].sum()
        return bool(support >= max(FEWEST_PAIRS, LEAST_SHARE * pairs.sought))

    def _stay_put(self, pairs: Pairs, turn: Array) -> Array:
        """For each corner, from 0 to 1: this turn should clearly have moved it, and did not."""
        moved, missed = (fitting.misses(pairs, each) / self._noise for each in (IDENTITY, turn))
        return np.asarray(missed**4 / (missed**4 + TELLING_SHIFT**4) / (1 + moved**4))

    def _learn(self, pairs: Pairs, turn: Array) -> None:
        """Where the turn should have moved a corner, see whether it moved."""
        expected = np.linalg.norm(pairs.before @ turn - pairs.before, axis=1)
        rides = fitting.misses(pairs, IDENTITY) < fitting.misses(pairs, turn) / 2
        rate = LEARNING * np.minimum(expected / (TELLING_SHIFT * self._noise), 1) ** 2
        self._riding[pairs.cells] += rate * (rides - self._riding[pairs.cells])

    def _tie(self, sight: Sight, has_stepped: bool) -> Reading:
        expected = self._key_turn.T @ self._drift @ self._chained
        pairs = self._key.find_in(sight, expected)
        turn = self._from_key(pairs, expected)
        if turn is None and not has_stepped:
            return Reading(self._chained, None, self._age, is_lost=True)
        was_adrift, self._is_adrift, self._untied = self._is_adrift, False, 0
        tied = nearest_turn(self._key_turn @ (expected if turn is None else turn))
        if was_adrift:  # the chain has missed what happened meanwhile
            self._chained = nearest_turn(self._drift.T @ tied)
        self._drift = tied @ self._chained.T
        if turn is None or self._is_worn(pairs, turn):
            self._key, self._key_turn = sight, tied
            self._age += 1
        return Reading(self._chained, tied, self._age, starts_shot=was_adrift and turn is None)

    def _from_key(self, pairs: Pairs, expected: Array) -> Array | None:
        if len(pairs.cells) < FEWEST_PAIRS:
            return None
        trust = self._trust(pairs)
        if self._is_adrift:
            expected = fitting.likeliest_turn(pairs, trust, self._noise)
        turn, errors = fitting.true_turn(pairs, trust, expected, self._noise)
        return turn if self._is_supported(pairs, errors * 3) else None

    def _is_worn(self, pairs: Pairs, turn: Array) -> bool:
        parallax = np.median(fitting.misses(pairs, turn)) * self._atlas.density
        return bool(len(pairs.cells) < KEY_SHARE * pairs.sought or parallax > KEY_PARALLAX)
