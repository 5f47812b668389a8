"""The cheapest way through a table of costs, by dynamic programming (Viterbi)."""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.system.vector import ArrayRef, Value, if_then, loop, vector_kernel


def cheapest_path(costs: Array, step_cost: float) -> Array:
    """A row for each column. Each row of change from one column to the next costs `step_cost`."""
    totals = np.array(costs.T, np.float32, order="C")
    origins = np.indices(totals.shape, np.int64)[1]
    path = np.empty(len(totals), np.int64)
    _add_up(totals, float(step_cost), origins)
    path[-1] = totals[-1].argmin()
    _walk_back(origins, path)
    return path


@vector_kernel
def _add_up(totals: ArrayRef, step_cost: Value, origins: ArrayRef) -> None:
    """Add the cost of the best way to each place, and note its row in the column before."""
    columns, rows = totals.shape
    for column in loop(columns, 1):
        ways, came_from = totals[column - 1], origins[column]
        for step in (1, -1):  # a cheap way spreads down the column, then up
            for count in loop(rows, 1):
                row = count if step > 0 else rows - 1 - count
                with if_then(ways[row - step] + step_cost < ways[row]):
                    ways[row], came_from[row] = ways[row - step] + step_cost, came_from[row - step]
        for row in loop(rows):
            totals[column, row] += ways[row]


@vector_kernel
def _walk_back(origins: ArrayRef, path: ArrayRef) -> None:
    for count in loop(path.shape[0], 1):
        column = path.shape[0] - count
        path[column - 1] = origins[column, path[column]]
