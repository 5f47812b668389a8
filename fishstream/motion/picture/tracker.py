"""The camera's orientation from the picture alone, frame by frame.

Two measurements are kept. Steps between neighbouring frames catch the shake, but add up to drift
and take a little travel for a turn. Ties to a key frame are rarer, and do neither.

What rides with the camera is never learnt from an apparent turn that is mostly travel. Trees that
stream past make the picture seem to turn, and the sky would then seem to ride along.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.atlas import CELL, Atlas
from fishstream.motion.picture import fitting, travel
from fishstream.motion.picture.matching import NO_RAYS, Pairs, Sight
from fishstream.motion.rotations import IDENTITY, angle_of, from_vectors, nearest_turn, to_vectors

PIXELS = 200_000  # in the atlas
NOISE = 0.15  # pixels by which a good corner may be off
SMALL_TURN = math.radians(2)  # corners are followed through this much without redrawing
AGREEMENT = 12  # in `NOISE`: a corner this near to where it should be supports a turn
FEWEST_PAIRS = 12
PLENTY_PAIRS, PLENTY_SHARE = 100, 0.8  # with fewer followed, new corners are sought at once
LEAST_SHARE = 0.12  # of a frame's corners, that must support a turn

POLE_WEIGHT = 0.2
# In `NOISE`: how much travel a step may take for a turn. A little hides the bob of a walk.
BOB = 8
BIAS_FRAMES = 30  # over which that is averaged

TIE_FRAMES = 6  # corners are topped up as often
KEY_SHARE = 0.35  # a key frame is kept while this share of its corners is found
KEY_PARALLAX = 3.0  # and while travel has moved the typical one by fewer pixels
AGEING_TURN = math.radians(2)  # a lens that is off mismeasures this by a key frame's own error

LEARNING = 0.15  # how much one frame changes the opinion of a cell
# In `NOISE`: from these turns on, one step or one tie is enough to tell the mount.
CLEAR_STEP, CLEAR_TIE = 14, 6
LEAST_TRUST = 0.02


class Reading(NamedTuple):
    """Both turns take the frame's upright rays to those of the first frame."""

    chained: Array  # all the steps so far
    tied: Array | None  # by way of the key frames, where this frame was tied to one
    age: float  # grows with the likely drift: by 1 for each key frame, and more if it turned
    is_lost: bool = False  # nothing could be followed into this frame, so `chained` stood still
    starts_shot: bool = False  # nothing links this frame to those before the last loss


class _Step(NamedTuple):
    """Both turns take a frame's rays to those of the frame before."""

    own: Array  # how the camera turned
    apparent: Array  # what leaves the picture stillest


class Tracker:
    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._size: Size | None = None
        self._chained = IDENTITY
        self._drift = IDENTITY  # from the chain to the latest tie
        self._age = 0.0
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
        self._since_key = IDENTITY  # the last tie to it, and the own steps after that
        self._step = IDENTITY
        self.jerk = 0.0
        self._bias, self._steps = np.zeros(3), 0
        self._untied = 0  # frames
        self._is_adrift = False
        return Reading(self._chained, self._key_turn, self._age, starts_shot=True)

    def follow(self, frame: Frame) -> Reading:
        if frame.size != self._size:
            return self._start(frame)
        sight = Sight(self._atlas, frame)
        step = self._step_between(self._previous, sight)
        self._previous = sight
        self.jerk = 0.0 if step is None else float(angle_of(self._step.T @ step.apparent))
        self._step = IDENTITY if step is None else step.apparent
        self._chained = self._chained @ self._step
        if step is not None:
            self._since_key = self._since_key @ step.own
        self._is_adrift |= step is None
        self._untied += 1
        if self._untied < TIE_FRAMES and not self._is_adrift:
            return Reading(self._chained, None, self._age)
        return self._tie(sight, has_stepped=step is not None)

    @property
    def orientation(self) -> Array:
        """Of the latest frame: the last tie, and the camera's own steps since then."""
        return np.asarray(self._key_turn @ self._since_key)

    def trust_at(self, rays: Array) -> Array:
        """From 1 where upright rays show the world, to 0 where they show the camera's mount."""
        return self._trust(self._atlas.cells(self._atlas.points(rays)))

    def _step_between(self, previous: Sight, sight: Sight) -> _Step | None:
        guesses = [self._step, None] if angle_of(self._step) > SMALL_TURN else [None]
        for guess in guesses:
            pairs = previous.find_in(sight, guess)
            rough = self._rough_turn(pairs)
            if rough is None:
                continue
            if angle_of(rough if guess is None else guess.T @ rough) > SMALL_TURN:
                pairs = previous.find_in(sight, rough)
                rough = self._rough_turn(pairs)
            step = None if rough is None else self._fitted_step(pairs, rough)
            if step is not None:
                self.pairs = pairs
                is_plenty = len(pairs.cells) > max(PLENTY_SHARE * pairs.sought, PLENTY_PAIRS)
                is_due = self._untied + 1 >= TIE_FRAMES or self._is_adrift or not is_plenty
                (sight.choose_corners if is_due else sight.keep_corners)(pairs.after)
                return step
        sight.choose_corners(NO_RAYS)
        return None

    def _rough_turn(self, pairs: Pairs) -> Array | None:
        if len(pairs.cells) < FEWEST_PAIRS:
            return None
        weights = travel.moving_weights(pairs, self._trust(pairs.cells), self._noise)
        return fitting.likeliest_turn(pairs, weights, self._noise)

    def _fitted_step(self, pairs: Pairs, rough: Array) -> _Step | None:
        own = travel.true_turn(pairs, self._trust(pairs.cells), rough, self._noise).turn
        trust = self._trust_given(pairs, own, CLEAR_STEP)
        # People look near the horizon, so that is where the picture should be stillest.
        weights = trust * np.maximum(1 - pairs.before[:, 1] ** 2, POLE_WEIGHT)
        apparent = fitting.apparent_turn(pairs, weights, own, self._noise)
        excess = to_vectors(apparent @ own.T)
        share = 1 / (1 + (np.linalg.norm(excess) / (BOB * self._noise)) ** 4)
        missed = fitting.misses(pairs, from_vectors(share * excess) @ own)
        if not _is_supported(pairs, trust, missed / self._noise):
            return None
        is_mostly_turn = 2 * np.linalg.norm(excess) < angle_of(own)
        self._learn(pairs, apparent if is_mostly_turn else own)
        # What lasts is steady travel, which must not add up to a turn.
        self._steps += 1
        self._bias += (share * excess - self._bias) / min(self._steps, BIAS_FRAMES)
        return _Step(own, from_vectors(share * excess - self._bias) @ own)

    def _trust(self, cells: Array) -> Array:
        return np.asarray(np.maximum((1 - self._riding[cells]) ** 2, LEAST_TRUST))

    def _trust_given(self, pairs: Pairs, turn: Array, clear: float) -> Array:
        """Amid parallax, some corners stay put by chance. Only a clear turn tells the mount."""
        trust = self._trust(pairs.cells)
        if angle_of(turn) < clear * self._noise:
            return trust
        return travel.without_riders(pairs, trust, turn, self._noise)

    def _learn(self, pairs: Pairs, turn: Array) -> None:
        """Where the turn should have moved a corner, see whether it moved."""
        expected = np.linalg.norm(pairs.before @ turn - pairs.before, axis=1)
        rides = fitting.misses(pairs, IDENTITY) < fitting.misses(pairs, turn) / 2
        # A small error in the turn must teach nothing, however long it lasts.
        rate = LEARNING * np.minimum(expected / (travel.TELLING_SHIFT * self._noise), 1) ** 4
        self._riding[pairs.cells] += rate * (rides - self._riding[pairs.cells])

    def _tie(self, sight: Sight, has_stepped: bool) -> Reading:
        pairs = self._key.find_in(sight, self._since_key)
        turn = self._from_key(pairs, self._since_key)
        if turn is None and not has_stepped:
            return Reading(self._chained, None, self._age, is_lost=True)
        was_adrift, self._is_adrift, self._untied = self._is_adrift, False, 0
        if turn is not None:
            self._since_key = turn
        tied = nearest_turn(self.orientation)
        if was_adrift:  # the chain has missed what happened meanwhile
            self._chained = nearest_turn(self._drift.T @ tied)
        self._drift = tied @ self._chained.T
        if turn is None or self._is_worn(pairs, turn):
            self._age += 1 + float(angle_of(self._since_key)) / AGEING_TURN
            self._key, self._key_turn, self._since_key = sight, tied, IDENTITY
        return Reading(self._chained, tied, self._age, starts_shot=was_adrift and turn is None)

    def _from_key(self, pairs: Pairs, expected: Array) -> Array | None:
        start = self._rough_turn(pairs) if self._is_adrift else expected
        if start is None or len(pairs.cells) < FEWEST_PAIRS:
            return None
        # As travel wears a key frame, what rides along may be most of what is still found.
        trust = self._trust_given(pairs, start, CLEAR_TIE)
        fit = travel.true_turn(pairs, trust, start, self._noise)
        # Travel explains many a chance match, so after a loss the turn alone must explain them.
        errors = fitting.misses(pairs, fit.turn) if self._is_adrift else fit.errors * 3
        return fit.turn if _is_supported(pairs, trust, errors / self._noise) else None

    def _is_worn(self, pairs: Pairs, turn: Array) -> bool:
        trust = self._trust(pairs.cells)
        is_moved = fitting.misses(pairs, turn) * self._atlas.density > KEY_PARALLAX
        return bool(len(trust) < KEY_SHARE * pairs.sought or trust @ is_moved > trust.sum() / 2)


def _is_supported(pairs: Pairs, trust: Array, errors: Array) -> bool:
    """Whether enough of the corners that show the world agree. `errors` are in `NOISE`."""
    riders = len(trust) - trust.sum()
    least = max(FEWEST_PAIRS, LEAST_SHARE * (pairs.sought - riders))
    return bool(trust[errors < AGREEMENT].sum() >= least)
