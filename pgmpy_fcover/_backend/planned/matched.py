"""The weighted mini-bucket bound for tables that keep changing. Each pass matches moments, starting from the last."""

import math
from typing import cast

import numpy as np

from ..minibucket.compiled import CompiledPasses
from ..minibucket.descent import Descent
from ..minibucket.sizing import compiled_price
from ..minibucket.tree import BucketTree
from ..model.arrays import FloatArray, sum_by
from ..model.problem import Problem
from ..model.softmax import without_floor
from ..runtime.budget import Budget
from .layout import Layout
from .partition import Bound, Partition, side_by_side
from .places import places_in

# By default the first call makes this many passes, which gain nearly all there is to gain. Later calls make one.
_FIRST_PASSES = 8
# A descent has converged when this many passes gain less than this share of the bound.
_PATIENCE = 10
_LEAST_GAIN = 1e-7
# It stays converged until an entry has moved this far, since the loss is of second order in the move.
_LEAST_MOVE = 1e-3
# After an entry has moved this far, or a zero has come or gone, a cold start does better than the old parameters.
_FARTHEST_MOVE = 20.0


class _WarmDescent:
    """The descent for one place in a batch, with the least bound for the tables that it saw last."""

    def __init__(self, descent: Descent, budget: Budget) -> None:
        self.descent, self._passes = descent, cast(CompiledPasses, descent.passes(budget))
        self._values: FloatArray = np.zeros(0)
        self._best: Bound | None = None
        # The tables for which the parameters were last moved, and the passes that were made for those.
        self._tuned_for: FloatArray | None = None
        self._pass_count = 0

    def is_within(self, distance: float, values: FloatArray) -> bool:
        """Whether the parameters were moved for no tables that are further than that from these."""
        return self._tuned_for is None or np.allclose(values, self._tuned_for, 0, distance)

    def tightened(self, values: FloatArray, passes: int | None, budget: Budget) -> Bound:
        descent = self.descent
        if not np.array_equal(values, self._values):
            self._best, self._values = None, np.zeros(0)
            descent.restart()
            self._passes.load(values)
            self._values = values
        for _ in range((1 if descent.trajectory else _FIRST_PASSES) if passes is None else passes):
            if self._has_converged and self.is_within(_LEAST_MOVE, values):
                break
            if self._tuned_for is not self._values:
                self._tuned_for, self._pass_count = self._values, 0
            descent.advance(budget)
            self._pass_count += 1
            if self._best is None or descent.bound < self._best.value:
                self._best = Bound(descent.bound, self._passes.gradient.copy())
        if self._best is None:
            descent.best = descent.best or self._passes.first_parameters()
            value = self._passes.forward(descent.best, np.ones(len(descent.problem.cards)), budget)
            self._passes.backward(budget)
            self._best, descent.bound = Bound(value, self._passes.gradient.copy()), value
        return self._best

    @property
    def _has_converged(self) -> bool:
        bounds = self.descent.trajectory
        return self._pass_count > _PATIENCE and math.isclose(
            bounds[-1 - _PATIENCE], bounds[-1], rel_tol=_LEAST_GAIN, abs_tol=_LEAST_GAIN
        )


class MatchedPartition(Partition):
    """It holds its own variational parameters: one set for each place in a batch, as far as ``max_bytes`` allows."""

    def __init__(self, layout: Layout, problem: Problem, tree: BucketTree, max_bytes: float) -> None:
        self._problem, self._tree, self._cost = problem, tree, compiled_price(problem, tree)
        self.exact, self.price = tree.is_exact, self._cost.pass_seconds
        self._places, starts = places_in(layout, problem.scopes)
        self._value_count, self._descents = int(starts[-1]), list[_WarmDescent]()
        self._most = max(1, int(max_bytes / (self._cost.bytes + 32 * self._value_count)))

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        return self._one(0, logs, 0, budget)

    def tightened(self, logs: FloatArray, passes: int | None, budget: Budget) -> Bound:
        while len(self._descents) < min(logs.shape[1], self._most):
            self._add_descent(budget)
        return side_by_side([self._one(place, column, passes, budget) for place, column in enumerate(logs.T)])

    def _add_descent(self, budget: Budget) -> None:
        descent = Descent(self._problem, self._tree, self._cost)
        descent.best = self._descents[0].descent.best if self._descents else None
        self._descents.append(_WarmDescent(descent, budget))

    def _one(self, place: int, logs: FloatArray, passes: int | None, budget: Budget) -> Bound:
        if not self._descents:
            self._add_descent(budget)
        place %= self._most
        values, passes = sum_by(self._places, logs, self._value_count), 0 if self.exact else passes
        if passes != 0 and not self._descents[place].is_within(_FARTHEST_MOVE, values):
            self._descents[place] = _WarmDescent(Descent(self._problem, self._tree, self._cost), budget)
        value, gradient, _ = self._descents[place].tightened(values, passes, budget)
        return Bound(value, without_floor(gradient[self._places]))
