"""A first, coarse shift across the seam, for things too near for optical flow to catch."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.path import cheapest_path

# In rows of the belt. Near things shift one way, but the fit may have settled on a middle distance.
SHIFTS = np.arange(-40, 11)
COMPARED_ROWS = 24
SECTOR_COLUMNS = 16
# In units of correlation: the cost of each row of shift, and of each row of change between sectors.
SHIFT_COST, CHANGE_COST = 0.0005, 0.01
CHANCE = 0.1  # noise alone correlates this well, and must move nothing
SMOOTHING = 0.5  # sectors


def sweep(front: Array, back: Array, places: int) -> Array:
    """For belts of detail: how many rows further on the back lens sees, at so many places."""
    by_sector = len(front), -1, SECTOR_COLUMNS
    # In each sector, the product of every row of one belt with every row of the other.
    products = front.reshape(by_sector).swapaxes(0, 1) @ back.reshape(by_sector).transpose(1, 2, 0)
    rows = (len(front) - COMPARED_ROWS - SHIFTS[:, None]) // 2 + np.arange(COMPARED_ROWS)
    scores = products[:, rows, rows + SHIFTS[:, None]].mean(axis=-1).T / SECTOR_COLUMNS
    costs = SHIFT_COST * np.abs(SHIFTS[:, None]) - np.maximum(scores, CHANCE)
    path = SHIFTS[cheapest_path(costs, CHANGE_COST)]
    smooth = cv2.GaussianBlur(path[None].astype(np.float32), (0, 1), SMOOTHING)
    return cv2.resize(smooth, (places, 1))
