"""Down over time, from what the scene showed now and then, and from the track in between.

A track can drift or slip. It is believed between two looks at the scene that agree with each other
through it. Elsewhere it may tilt the picture no further than the nearest looks did.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.rotations import DOWN, angle_between, applied, unit
from fishstream.motion.sensors import Series
from fishstream.motion.smoothing import averaged, running_median
from fishstream.motion.track import Track

LOOK_SECONDS = 2.0  # between looks for the vertical
QUICKEST_LOOKS = 0.5  # seconds between them, while the camera turns or travels fast
AGREEMENT = math.radians(4)
ROUNDS = 3
REACH = 15.0  # of `age`: the drift within this is less than the error of one sighting
FADE = 300.0  # of `age`: this far from any sighting, a track may have drifted anywhere
SURE = math.radians(3)  # a sighting with less doubt needs no other to confirm it
USUAL_SECONDS = 10.0  # over which a camera is taken to be level, where nothing tells otherwise
TILT_SIGMA = 5.0  # seconds over which a tilt is compared with its doubt
NOTABLE_TILT = math.radians(2)


class Vote(NamedTuple):
    time: float
    age: float  # the tracker's measure of how far it may have drifted since the start
    down: Array  # in the track's world
    doubt: float  # radians by which it may be off


class Levelling(NamedTuple):
    downs: Array  # in the track's world, at each of its times
    is_distrusted: Array  # where the track asked for more tilt than it was allowed


def is_look_due(seconds: float, ageing: float) -> bool:
    """Whether to look at the scene again, this long and this much `age` after the last look."""
    return seconds >= LOOK_SECONDS or (seconds >= QUICKEST_LOOKS and ageing >= REACH)


def is_confirmed(vote: Vote, neighbours: Sequence[Vote | None]) -> bool:
    """Texture now and then looks like a horizon by chance, but seldom twice in the same place.

    `neighbours` are what the looks just before and after it showed, if there were any.
    """
    if vote.doubt < SURE or not neighbours:
        return True
    return any(each and angle_between(vote.down, each.down) < AGREEMENT for each in neighbours)


def agreed_down(votes: Sequence[Vote], age: float) -> Array:
    """What most of the votes near `age` say. A few may have taken a wall for the floor."""
    _, ages, downs, doubts = (np.array(each) for each in zip(*votes, strict=True))
    distances = ((ages - age) / REACH) ** 2
    weights = np.exp((distances.min() - distances) / 2) / doubts**2
    heard = weights > weights.max() / 1000
    downs, weights = downs[heard], weights[heard]

    def support(candidates: Array) -> Array:
        return np.asarray(weights / (1 + 2 * (1 - candidates @ downs.T) / AGREEMENT**2) ** 2)

    down = downs[np.argmax(support(downs).sum(axis=1))]
    for _ in range(ROUNDS):
        down = unit(support(down) @ downs)
    return np.asarray(down)


def usual_downs(track: Track) -> Array:
    """The camera's own down without its wobble.

    A median follows a drift or a slip of the track exactly, so neither of them tilts the picture.
    """
    own = Series(track.times, applied(track.turns, DOWN))
    return unit(running_median(own, USUAL_SECONDS).at(track.times))


def levelling(votes: Sequence[Vote], track: Track, ages: Array) -> Levelling:
    """For the frames of one shot, which `track` and `ages` describe."""
    times, usual = track.times, usual_downs(track)
    told, told_ages, told_downs, doubts = (
        np.array(each) for each in zip(*_consensus(votes), strict=True)
    )
    tilts = unit(Series(told, told_downs).at(times)) - usual
    sizes = np.maximum(np.linalg.norm(tilts, axis=1), 1e-9)

    before = np.maximum(np.searchsorted(told, times, side="right") - 1, 0)
    after = np.minimum(np.searchsorted(told, times), len(told) - 1)
    is_borne_out = (before < after) & (
        angle_between(told_downs[before], told_downs[after]) < AGREEMENT
    )
    gaps = np.minimum(np.abs(ages - told_ages[before]), np.abs(ages - told_ages[after]))
    allowed = np.interp(times, told, np.interp(told, times, sizes)) * np.exp(-((gaps / FADE) ** 2))
    shares = np.where(is_borne_out, 1, np.minimum(allowed / sizes, 1))
    downs = unit(usual + tilts * shares[:, None])
    downs = _beyond_doubt(downs, track, np.interp(times, told, doubts))
    return Levelling(downs, sizes * (1 - shares) > NOTABLE_TILT)


def _consensus(votes: Sequence[Vote]) -> list[Vote]:
    """Each vote as its neighbours correct it, without those that they outvote."""
    agreed = [vote._replace(down=agreed_down(votes, vote.age)) for vote in votes]
    pairs = zip(votes, agreed, strict=True)
    return [new for old, new in pairs if angle_between(old.down, new.down) < AGREEMENT] or agreed


def _beyond_doubt(downs: Array, track: Track, doubts: Array) -> Array:
    """Where the camera is as level as the scene can tell, only its wobble is taken out."""
    tilts = downs - applied(track.turns, DOWN)
    squares = np.sum(tilts**2, axis=1)
    slow = averaged(Series(track.times, np.column_stack([tilts, squares, doubts])), TILT_SIGMA)
    *mean_tilt, mean_square, mean_doubt = slow.at(track.times).T
    sure = np.interp(np.sqrt(mean_square) / mean_doubt, (1, 1.25), (0, 1))
    return unit(downs - (1 - sure[:, None]) * np.transpose(mean_tilt))


def tilt_drift(votes: Sequence[Vote], times: Array) -> tuple[Array, Array]:
    """Down at the first vote, and where the track has surely carried it by each of `times`."""
    told, _, downs, doubts = (np.array(each) for each in zip(*_consensus(votes), strict=True))
    drifts = downs - downs[0]
    sizes = np.maximum(np.linalg.norm(drifts, axis=1), 1e-9)
    sure = np.maximum(1 - np.hypot(doubts, doubts[0]) / sizes, 0)
    slow = averaged(Series(times, Series(told, drifts * sure[:, None]).at(times)), 1.0)
    return downs[0], unit(downs[0] + slow.at(times))
