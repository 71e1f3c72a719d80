"""Figure 2 of the paper with its barrier centred on the present cover: a step in the cover, and the dual variables.

Theorem 6's ``-epsilon H(q_i)`` becomes ``epsilon KL(q_i | c)``. When all regions step at once, their multipliers are
differences of one ``y_i`` for each variable, the dual of its constraint in equation (4), and the solution is::

    c_r * exp((sum_{i in r} y_i - H(b_r)) / (epsilon |r|))

So a region gains weight if its entropy is below the sum of its duals. No weight jumps, which keeps messages warm.
"""

from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray
from ..runtime import prices
from ..runtime.budget import Budget
from .covers import floors, repaired
from .regions import Regions

# A region keeps about this weight, which costs little of the bound and lets it regain weight in a few rounds.
_LEAST_WEIGHT = 1e-4
# Around a hub, the least weights add up to no more than this.
_LEAST_WEIGHTS_TOGETHER = 0.01
# Sweeps end once the weights around each variable are this near 1. The repair gives the rest to singletons.
_BALANCE = 1e-3
_MOST_SWEEPS = 150
_LARGEST_EXPONENT = 30.0


class DualCover(NamedTuple):
    """An exact cover that is positive everywhere, and each variable's dual."""

    cover: FloatArray
    duals: FloatArray


def cheaper_cover(
    regions: Regions, start: DualCover, entropies: FloatArray, epsilon: float, budget: Budget
) -> DualCover:
    """Minimise ``sum_r c_r H(b_r) + epsilon |r| KL(c_r | start_r)`` over covers, beginning at ``start``'s duals."""
    members, around, shares = regions.members, regions.around, 1.0 / regions.lengths
    logits = np.log(np.maximum(start.cover, _least_weights(regions))) - entropies * shares / epsilon
    duals = previous = start.duals / epsilon
    streak = 0
    for _ in range(_MOST_SWEEPS):
        ahead, previous = duals + (duals - previous) * (streak / (streak + 3)), duals
        weights = np.exp(np.clip(logits + members @ ahead * shares, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        excess = np.log(around @ weights)
        duals = ahead - excess
        streak = 0 if (excess * (duals - previous)).sum() > 0 else streak + 1
        budget.charge(prices.VARIABLE + prices.GATHERED * members.nnz)
        if np.abs(excess).max() < _BALANCE or budget.past_deadline:
            break
    return DualCover(positive_cover(regions, weights), duals * epsilon)


def balanced(regions: Regions, weights: FloatArray, budget: Budget) -> FloatArray:
    """Return the positive cover that is nearest to ``weights`` in relative entropy."""
    start = DualCover(weights, np.zeros(regions.variable_count))
    return cheaper_cover(regions, start, np.zeros(len(regions)), 1.0, budget).cover


def positive_cover(regions: Regions, weights: FloatArray) -> FloatArray:
    """Repair ``weights`` into a cover that has no zeros, at which block descent would stall."""
    return repaired(regions, repaired(regions, np.maximum(weights, _least_weights(regions) / 10)) * (1 - _LEAST_WEIGHT))


def least_entropy(regions: Regions, entropies: FloatArray, duals: FloatArray) -> float:
    """Return a number that equation (4) is not below: the sum of the duals, once no region is cheaper than its own."""
    surplus = (entropies - regions.members @ duals) / regions.lengths
    around = regions.around
    return float(duals.sum() + np.minimum.reduceat(surplus[around.indices], around.indptr[:-1]).sum())


def _least_weights(regions: Regions) -> FloatArray:
    return floors(regions, np.full(len(regions), _LEAST_WEIGHT), _LEAST_WEIGHTS_TOGETHER)
