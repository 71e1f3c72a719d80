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


class _WarmDescent:
    """The descent for one place in a batch, with the least bound for the tables that it saw last."""

    def __init__(self, descent: Descent, budget: Budget) -> None:
        self.descent, self._passes = descent, cast(CompiledPasses, descent.passes(budget))
        self._values: FloatArray = np.zeros(0)
        self._converged_at: FloatArray | None = None
        self._best: Bound | None = None
        self._pass_count = 0

    def tightened(self, values: FloatArray, passes: int | None, budget: Budget) -> Bound:
        descent = self.descent
        if not np.array_equal(values, self._values):
            self._best, self._values, self._pass_count = None, np.zeros(0), 0
            descent.restart()
            self._passes.load(values)
            self._values = values
        if self._converged_at is not None and not np.allclose(values, self._converged_at, 0, _LEAST_MOVE):
            self._converged_at = None
        if passes is None:
            passes = 1 if descent.trajectory else _FIRST_PASSES
        for _ in range(passes):
            if self._converged_at is not None:
                break
            descent.advance(budget)
            if self._best is None or descent.bound < self._best.value:
                self._best = Bound(descent.bound, self._passes.gradient.copy())
            self._pass_count += 1
            before = descent.trajectory[-1 - _PATIENCE] if self._pass_count > _PATIENCE else math.inf
            if descent.bound == -math.inf or before - descent.bound < _LEAST_GAIN * max(1.0, abs(descent.bound)):
                self._converged_at = values
        if self._best is None:
            descent.best = descent.best or self._passes.first_parameters()
            value = self._passes.forward(descent.best, np.ones(len(descent.problem.cards)), budget)
            self._passes.backward(budget)
            self._best, descent.bound = Bound(value, self._passes.gradient.copy()), value
        return self._best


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
        values = sum_by(self._places, logs, self._value_count)
        value, gradient, _ = self._descents[place % self._most].tightened(values, 0 if self.exact else passes, budget)
        return Bound(value, without_floor(gradient[self._places]))
