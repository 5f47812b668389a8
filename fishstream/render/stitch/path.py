"""The cheapest way through a table of costs, by dynamic programming (Viterbi)."""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import kernel


def cheapest_path(costs: Array, step_cost: float) -> Array:
    """A row for each column. Each row of change from one column to the next costs `step_cost`."""
    totals = np.array(costs.T, np.float64, order="C")
    origins = np.indices(totals.shape)[1]
    _add_up(totals, float(step_cost), origins)
    path = [totals[-1].argmin()]
    for column in origins[:0:-1]:
        path.append(column[path[-1]])
    return np.array(path[::-1])


@kernel
def _add_up(totals: Array, step_cost: float, origins: Array) -> None:
    """Add the cost of the best way to each place, and note its row in the column before."""
    columns, rows = totals.shape
    for column in range(1, columns):
        ways, came_from = totals[column - 1], origins[column]
        for row in range(1, rows):
            if ways[row - 1] + step_cost < ways[row]:
                ways[row], came_from[row] = ways[row - 1] + step_cost, came_from[row - 1]
        for row in range(rows - 2, -1, -1):
            if ways[row + 1] + step_cost < ways[row]:
                ways[row], came_from[row] = ways[row + 1] + step_cost, came_from[row + 1]
        for row in range(rows):
            totals[column, row] += ways[row]
