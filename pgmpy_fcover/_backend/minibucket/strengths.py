"""Rank the factors by how much they couple their variables, so that regions spend their room on the strong ones."""

import bisect
import math
from functools import reduce

import numpy as np

from ..exact.orders import Order, OrderFinder
from ..model.arrays import LOWEST, TINY, BoolArray, FloatArray, joined
from ..model.draws import weights_of
from ..model.problem import FactorGroup, Problem
from ..model.shared import row_chunks
from ..runtime import prices
from ..runtime.budget import Budget

# The strengths under which factors may count as weak, from the highest down.
_THRESHOLDS = 0.5 ** np.arange(1, 16, 1.0)
# Splitting off a factor that is weaker than this costs next to nothing.
_NEGLIGIBLE = 0.01
# Eliminating the strong factors may take this many bits more than a region has, since few buckets are that large.
_EXCESS_BITS = 8


class Strengths:
    """``values`` has each factor's strength under some beliefs, in the order of the problem's groups."""

    def __init__(self, problem: Problem, beliefs: FloatArray, budget: Budget, seed: int = 0) -> None:
        """A ``seed`` other than 0 shuffles the orders."""
        self.problem, self.beliefs, self._seed = problem, beliefs, seed
        self.values = joined([_strengths(problem, group, beliefs, budget) for group in problem.groups], float)
        self._orders: dict[float, Order] = {}

    @property
    def are_mostly_weak(self) -> bool:
        joining = sum(len(scopes) for scopes, _ in self.problem.groups if scopes.shape[1] > 1)
        return 2 * int(np.count_nonzero(self.values > _NEGLIGIBLE)) < joining

    def strong_part(self, max_states: float, budget: Budget) -> tuple[BoolArray, Order]:
        """Mark as many of the strongest factors as regions can nearly eliminate, and return an order for those."""
        most = math.log2(max_states) + _EXCESS_BITS
        fitting = bisect.bisect(_THRESHOLDS, False, key=lambda least: self._order(least, budget).log2_cost > most)
        least = _THRESHOLDS[max(fitting - 1, 0)]
        return self.values > least, self._order(least, budget)

    def _order(self, least: float, budget: Budget) -> Order:
        if least not in self._orders:
            groups = self.problem.groups
            masks = np.split(self.values > least, np.cumsum([len(scopes) for scopes, _ in groups]))
            strong = tuple(group.only(mask) for group, mask in zip(groups, masks, strict=False) if mask.any())
            budget.charge(prices.SETUP + prices.CALLS * len(groups))
            finder = OrderFinder(Problem(self.problem.cards, strong, 0.0), self._seed)
            self._orders[least] = finder.min_fill(finder.patience(budget), shuffled=self._seed > 0)
        return self._orders[least]


def _strengths(problem: Problem, group: FactorGroup, beliefs: FloatArray, budget: Budget) -> FloatArray:
    """Return how far each table, times its variables' beliefs, is from independence, as the root of chi-squared."""
    (scopes, tables), axes = group, range(1, group.tables.ndim)
    strengths = np.zeros(len(scopes))
    for rows in row_chunks(len(scopes) * (len(axes) > 1), tables[0].size):
        budget.check()
        logs = np.asarray(tables[rows])
        budget.charge(2 * prices.CALLS + prices.COPIED * logs.size)
        joint = np.exp(logs - logs.max(axis=tuple(axes), keepdims=True, initial=LOWEST))
        others = [tuple(other for other in axes if other != axis) for axis in axes]
        for variables, card, rest in zip(scopes[rows].T, logs.shape[1:], others, strict=True):
            joint *= np.expand_dims(weights_of(problem, beliefs, variables, card), rest)
        joint /= joint.sum(axis=tuple(axes), keepdims=True) + TINY
        product = reduce(np.multiply, (joint.sum(axis=rest, keepdims=True) for rest in others))
        strengths[rows] = np.sqrt(((joint - product) ** 2 / (product + TINY)).sum(axis=tuple(axes)))
    return strengths
