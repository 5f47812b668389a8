"""Finds the probable closed paths through a table of costs, by the forward-backward algorithm.

The cheapest path jumps when noise tips the balance between two. Probabilities only shift a little.
"""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.system.vector import ArrayRef, Value, loop, portable_kernel, stack_array

WRAP_DIVISOR = 16  # one in this many columns is repeated at each end, because the paths are closed
MAX_COST = 30.0  # above a column's cheapest; it keeps products within float32
MIN_PROBABILITY = 1e-12  # of any row, so that strong evidence can always make a path jump


def path_probabilities(costs: Array, step_cost: float) -> Array:
    """Return, for each column, the probability that a closed path crosses it in each row.

    Costs are negative log probabilities. Each row of change between columns costs `step_cost`.
    """
    wrap = costs.shape[1] // WRAP_DIVISOR
    excess = np.minimum(costs - costs.min(axis=0), MAX_COST)
    likelihoods = np.pad(np.exp(-excess.T, dtype=np.float32), ((wrap, wrap), (0, 0)), "wrap")
    forward, backward = np.ones((2, *likelihoods.shape), np.float32)
    decay = float(np.exp(-step_cost))
    _pass_messages(np.ascontiguousarray(likelihoods), decay, forward)
    _pass_messages(np.ascontiguousarray(likelihoods[::-1]), decay, backward)
    joint = (forward.astype(np.float64) * likelihoods * backward[::-1])[wrap:-wrap].T
    return np.asarray(joint / joint.sum(axis=0), np.float32)


@portable_kernel
def _pass_messages(likelihoods: ArrayRef, decay: Value, messages: ArrayRef) -> None:
    """Run one pass. A column's message is the belief in its rows, given all columns before it."""
    columns, rows = likelihoods.shape
    total = stack_array(1)
    for column in loop(columns, 1):
        message = messages[column]
        total[0] = 0
        for row in loop(rows):
            message[row] = messages[column - 1, row] * likelihoods[column - 1, row]
            total[0] += message[row]
        for step in (1, -1):  # a recursive filter, down the column and then up
            for count in loop(rows, 1):
                row = count if step > 0 else rows - 1 - count
                message[row] += decay * message[row - step]
        for row in loop(rows):
            message[row] = message[row] / total[0] + MIN_PROBABILITY
