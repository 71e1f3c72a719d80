"""Elimination orders for a maximum of a sum.

A sum of maxima is at least the maximum of the sums, so any order gives a bound. One that maximises early loses by
that, and one that maximises last loses by its width. So orders delay the maximised variables by different amounts.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..exact.orders import LAST, Order, OrderFinder
from ..model.draws import free_variables
from ..model.objective import Objective
from ..runtime.budget import Budget
from ..runtime.pace import Pace

# The edges of fill by which maximised variables are delayed, in the order of trial. `LAST` puts them after all sums.
_DELAYS = (30.0, 6.0, LAST, 0.5)
# Maximising early loses little if a summed variable's entropy is under this multiple of the objective's scale.
_FROZEN = 8e-3
# Where maximising last costs fewer bits than this, it needs few splits, so the longest delays are tried first.
_NEARLY_EXACT_COST = 36


class MaxOrders:
    """An `OrderSource`. ``narrowest`` is the best order so far that maximises last, and so can be exact."""

    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self.problem, self.seed = objective, objective.problem, seed
        self.finder, self.pace = OrderFinder(objective.problem, seed), Pace()
        self.orders: list[Order] = []
        self.narrowest = Order([], math.inf)
        # A guess at the nats by which the sum exceeds its largest term.
        self.entropy = math.inf
        self._maximised = np.flatnonzero(objective.maximised).tolist()
        self._plain: Order | None = None

    def plain_order(self, budget: Budget) -> Order:
        """Return the min-fill order that maximises last. Two sweeps are considered for `narrowest` too."""
        if self._plain is None:
            finder = self.finder
            for sweep in (finder.sweep(budget).variables, free_variables(self.problem).tolist()):
                self._consider(finder.priced(sorted(sweep, key=self._objective.maximised.__getitem__), budget))
            self._plain = self._consider(finder.min_fill(finder.patience(budget), last=self._maximised))
        return self._plain

    def another_order(self, budget: Budget, rng: np.random.Generator | None = None) -> None:
        objective, finder, number = self._objective, self.finder, len(self.orders)
        delays: Sequence[float] = _DELAYS if objective.summed.any() else [LAST]
        if self.narrowest.log2_cost < _NEARLY_EXACT_COST:
            delays = sorted(delays, reverse=True)
        elif self.entropy < _FROZEN * objective.scale * objective.summed.sum():
            delays = sorted(delays)
        delay, shuffled = delays[number % len(delays)], number >= len(delays)
        if delay == LAST and not shuffled:
            self.orders.append(self.plain_order(budget))
        else:
            order = finder.min_fill(finder.patience(budget), shuffled, self._maximised, rng, delay)
            self.orders.append(self._consider(order) if delay == LAST else order)

    def _consider(self, order: Order) -> Order:
        self.narrowest = min(self.narrowest, order, key=lambda order: order.log2_cost)
        return order
