"""A first, coarse shift across the seam, for things too near for optical flow to catch.

A near thing's shift reads each lens further out, where it may see its barrel or the camera's body.
The edges of the two barrels look alike, so a match of fine detail is not enough:

- The plain levels must correlate too. Two barrels mirror each other, and so theirs do not.
- A large shift must rest on detail that changes along the seam. A barrel's edges run along it.
"""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import TINY, ramp, smoothed_around
from fishstream.render.stitch.path import path_probabilities

# In rows of the belt. Near things shift one way, but the fit may have settled on a middle distance.
SHIFTS = np.arange(-40, 11)
LARGE_SHIFTS = (-8, -24)  # edges along the seam count fully at the first, and not at the second
COMPARED_ROWS = 24
SECTOR_COLUMNS = 16
CHANCE = 0.07  # noise alone scores this well, and must move nothing
# In units of the score: the cost of each row of shift, and of each row of change between sectors.
SHIFT_COST, CHANGE_COST = 0.001, 0.007
# An edge that crosses the seam matches at every shift, and noise would choose among them. So each
# shift also costs a share of the sector's mean score, and more in the direction that is rare.
AMBIGUITY_COSTS = np.maximum(-0.002 * SHIFTS, 0.04 * SHIFTS)
TEMPERATURE = 0.014  # paths whose costs differ by less than this are averaged
SMOOTHING = 0.5  # sectors
NOISE_VARIANCE = 2.0  # in levels of 255, squared


def sweep(greys: list[Array], details: list[Array], masks: list[Array], places: int) -> Array:
    """For pairs of belts: how many rows further on the back lens sees, at so many places."""
    scores = _detail_scores(*details) * _level_correlations(greys, masks).clip(0, 1)
    costs = SHIFT_COST * np.abs(SHIFTS[:, None]) - np.maximum(scores, CHANCE)
    costs += np.outer(AMBIGUITY_COSTS, scores.mean(axis=0).clip(0))
    probabilities = path_probabilities(costs / TEMPERATURE, CHANGE_COST / TEMPERATURE)
    expected = smoothed_around((SHIFTS @ probabilities).astype(np.float32), SMOOTHING)
    return cv2.resize(expected[None], (places, 1))


def _detail_scores(front: Array, back: Array) -> Array:
    """The correlation for each shift and sector. Detail has a power of 1 unless it is faint."""
    front_rows, back_rows = _compared_rows(len(front))
    whole = _row_products(front, back).mean(axis=1)
    along = (_row_means(front)[front_rows] * _row_means(back)[back_rows]).mean(axis=1)
    return np.asarray(whole - np.maximum(along, 0) * ramp(SHIFTS[:, None], LARGE_SHIFTS))


def _level_correlations(greys: list[Array], masks: list[Array]) -> Array:
    """Zero-mean normalised cross-correlation, over the rows that both lenses see."""
    compared = _compared_rows(len(greys[0]))
    front_seen, back_seen = (np.floor(_row_means(mask)) for mask in masks)
    weights = front_seen[compared[0]] * back_seen[compared[1]]
    weights /= weights.sum(axis=1, keepdims=True) + TINY

    def mean(by_row: Array) -> Array:
        return np.asarray(np.einsum("srn,srn->sn", by_row, weights))

    means, variances = [], []
    for grey, rows in zip(greys, compared, strict=True):
        means.append(mean(_row_means(grey)[rows]))
        variance = mean(_row_means(grey * grey)[rows]) - means[-1] ** 2
        variances.append(np.abs(variance) + NOISE_VARIANCE)
    covariance = mean(_row_products(*greys)) - means[0] * means[1]
    return np.asarray(covariance / np.sqrt(variances[0] * variances[1]))


def _row_means(belt: Array) -> Array:
    """For each row and sector."""
    size = belt.shape[1] // SECTOR_COLUMNS, len(belt)
    return cv2.resize(belt, size, interpolation=cv2.INTER_AREA)


def _row_products(front: Array, back: Array) -> Array:
    """The mean product of two rows that meet, for each shift, compared row and sector."""
    by_sector = len(front), -1, SECTOR_COLUMNS
    # In each sector, the product of every row of one belt with every row of the other.
    products = front.reshape(by_sector).swapaxes(0, 1) @ back.reshape(by_sector).transpose(1, 2, 0)
    meeting = np.ravel_multi_index(_compared_rows(len(front)), products.shape[1:])
    chosen = products.reshape(len(products), -1).take(meeting, axis=1)
    return np.asarray(np.moveaxis(chosen, 0, -1) / SECTOR_COLUMNS)


def _compared_rows(height: int) -> tuple[Array, Array]:
    """For each shift, the rows of the front belt and of the back one that meet around the seam."""
    rows = (height - COMPARED_ROWS - SHIFTS[:, None]) // 2 + np.arange(COMPARED_ROWS)
    return rows, rows + SHIFTS[:, None]
