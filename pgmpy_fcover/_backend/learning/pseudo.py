"""Maximum pseudo-likelihood for a dense pairwise model, by preconditioned conjugate gradients."""

from collections.abc import Iterator

import numpy as np

from ..model.arrays import FloatArray
from ..runtime.budget import Budget
from .potts import PottsFamily
from .rows import Rows

# The ascent ends when an iteration gains less than this share of all the gain so far.
_LEAST_GAIN = 3e-4
# A line search tries this many lengths at most, and each is within this factor of the last.
_TRIALS, _GROWTH = 8, 4.0
# It keeps its first length if a parabola puts the peak within this factor of it.
_NEAR = 1.4
# Rows are left out if fewer iterations than this would fit, but not below this many rows.
_FEWEST_ITERATIONS, _FEWEST_ROWS = 8, 4096


def rows_within(family: PottsFamily, seconds: float, max_bytes: float) -> int:
    """Return how many rows may stand for the data, so that enough iterations fit that time and memory."""
    rows = max(seconds / _FEWEST_ITERATIONS / (1.5 * family.moments_price), _FEWEST_ROWS)
    return int(max(min(rows, max_bytes / family.sample_bytes), 1))


def pseudo_likelihood(family: PottsFamily, rows: Rows, theta: FloatArray, budget: Budget) -> Iterator[FloatArray]:
    """Yield the parameters after each iteration. The rows are complete, and their weights add up to 1.

    Each coupling is in two conditionals, so the penalty counts twice. Weak couplings then shrink as in the likelihood.
    """
    one_hot, states, weights = family.one_hot, np.ascontiguousarray(rows.states, np.int32), rows.weights
    seen = family.indicators(states).toarray()
    seen *= weights[:, None]
    data, fields = 2 * family.conditional_moments(rows, seen, budget), one_hot.fields(theta, states, budget)
    del seen
    chances, pull = fields.copy(), 2 * family.penalty_gradient(theta)
    value = first = one_hot.conditionals(states, chances, weights, budget) - family.dot(theta, pull) / 2
    direction, earlier, earlier_size, length = np.zeros_like(theta), np.zeros_like(theta), np.inf, 0.5
    while not budget.expired:
        budget.charge(family.step_price)
        gradient = data - 2 * family.conditional_moments(rows, chances, budget) - pull
        steepest = family.direction(gradient)
        size = family.dot(gradient, steepest)
        # This is Polak and Ribiere's rule. It restarts if the direction does not ascend.
        direction = steepest + max((size - family.dot(earlier, steepest)) / earlier_size, 0.0) * direction
        if (slope := family.dot(gradient, direction)) <= 0:
            direction, slope = steepest, size
        if slope <= 0:
            return
        # The fields are linear in the parameters, so a line search needs no further product.
        change, pull_change = one_hot.fields(direction, states, budget), 2 * family.penalty_gradient(direction)
        # Along the line, the penalty is a parabola with these coefficients.
        penalty = [family.dot(direction, pull_change) / 2, family.dot(direction, pull), family.dot(theta, pull) / 2]
        for trial in range(_TRIALS):
            np.multiply(change, length, out=chances)
            chances += fields
            gain = one_hot.conditionals(states, chances, weights, budget) - float(np.polyval(penalty, length)) - value
            peak = slope * length**2 / (2 * max(slope * length - gain, slope * length / (2 * _GROWTH)))
            if gain > 0 and (trial or 1 / _NEAR < peak / length < _NEAR):
                break
            length = max(peak, length / _GROWTH)
        else:
            return
        theta, value, earlier, earlier_size = theta + length * direction, value + gain, gradient, size
        change *= length
        fields += change
        pull += length * pull_change
        yield theta
        if gain < _LEAST_GAIN * (value - first):
            return
