"""A first, coarse shift across the seam, for things too near for optical flow to catch."""

import cv2
import numpy as np

from fishstream.geometry.space import Array

# In rows of the belt. Near things shift one way, but the fit may have settled on a middle distance.
SHIFTS = np.arange(-24, 11)
COMPARED_ROWS = 24
SECTOR_COLUMNS = 16
# In units of correlation: the cost of each row of shift, and of each row of change between sectors.
SHIFT_COST, CHANGE_COST = 0.001, 0.01
CHANCE = 0.1  # noise alone correlates this well, and must move nothing
SMOOTHING = 0.7  # sectors


def sweep(front: Array, back: Array) -> Array:
    """For belts of detail: how many rows further on the back lens sees each column."""
    rows, columns = front.shape
    sectors = columns // SECTOR_COLUMNS, 1
    scores = []
    for shift in SHIFTS:
        top = (rows - COMPARED_ROWS - shift) // 2
        products = front[top:][:COMPARED_ROWS] * back[top + shift :][:COMPARED_ROWS]
        scores.append(cv2.resize(products, sectors, interpolation=cv2.INTER_AREA)[0])
    path = SHIFTS[
        _best_path(np.maximum(np.transpose(scores), CHANCE) - SHIFT_COST * np.abs(SHIFTS))
    ]
    smooth = cv2.GaussianBlur(path[None].astype(np.float32), (0, 1), SMOOTHING)
    return cv2.resize(smooth, (columns, 1))


def _best_path(scores: Array) -> list[int]:
    """One shift for each sector, with the best total less the cost of changing (Viterbi)."""
    costs = CHANGE_COST * np.abs(SHIFTS[:, None] - SHIFTS)
    totals, choices = scores[0], []
    for sector in scores[1:]:
        options = totals - costs
        choices.append(options.argmax(axis=1))
        totals = sector + options.max(axis=1)
    path = [int(totals.argmax())]
    for choice in reversed(choices):
        path.append(int(choice[path[-1]]))
    return path[::-1]
