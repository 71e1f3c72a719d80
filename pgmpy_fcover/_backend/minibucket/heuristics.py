"""Partitioning heuristics that have not been tried yet, the most promising first."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..exact.orders import Order, OrderFinder
from ..kernels.compiling import is_worth_compiling
from ..model.arrays import FloatArray
from ..model.problem import Problem
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .adapted_order import adapting_seconds
from .splitting import Heuristic
from .strengths import Strengths

# A style is how many variables a region borrows.
PLAIN, BORROWING = 0, 3
_STYLES = BORROWING, PLAIN, 3 * BORROWING
# Every so many heuristics, the leading order is tried in another style.
_STYLE_TURN = 3
# The search's first orders are a greedy one and two sweeps.
_PLAIN_ORDERS = 3
# The sweeps seldom win, so they wait until this many other heuristics have been tried.
_SWEEPS_TURN = 8


class OrderSource(Protocol):
    """The elimination orders that have been found for a problem, and a way to find more."""

    problem: Problem
    seed: int
    orders: list[Order]
    pace: Pace

    @property
    def finder(self) -> OrderFinder: ...

    def another_order(self, budget: Budget, rng: np.random.Generator) -> None: ...


class Heuristics:
    def __init__(self, source: OrderSource, fixed_order: bool = False, may_adapt: bool = True) -> None:
        self.source, self._fixed_order = source, fixed_order
        # Its own generator, so that a longer search for trees does not change which orders are raced.
        self._rng = np.random.default_rng([source.seed, 1])
        self._may_adapt = may_adapt and not fixed_order
        self._tried: set[tuple[int, int]] = set()
        self._ranked: Strengths | None = None
        # The beliefs under which the factors were last ranked for a run.
        self._beliefs: FloatArray | None = None

    def first(self, style: int) -> Heuristic:
        """Return the greedy order, which splits best far more often than a narrower sweep does."""
        self._tried.add((0, style))
        return Heuristic(self.source.orders[0].variables, style)

    def adapted(self, budget: Budget) -> Heuristic | None:
        """Return the order that adapts to the splits, once, and only if its planning is compiled."""
        if not self._may_adapt or not is_worth_compiling(adapting_seconds(self.source.problem), budget):
            return None
        self._may_adapt = False
        return Heuristic(self.source.orders[0].variables, PLAIN, adapts=True)

    def fresh(
        self, leading: Heuristic, beliefs: FloatArray | None, budget: Budget, *, varies_style: bool
    ) -> Heuristic | None:
        """Return an untried variation on the ``leading`` heuristic, which gave those ``beliefs``."""
        if beliefs is not None and not self._fixed_order and (strengths := self._strengths(leading, beliefs, budget)):
            return Heuristic(self.source.orders[0].variables, strengths=strengths)
        if leading.borrowed == PLAIN and (adapted := self.adapted(budget)) is not None:
            return adapted
        orders = self.source.orders
        for number, style in self._candidates(leading, budget, varies_style):
            if (number, style) not in self._tried:
                variables = orders[number].variables
                is_new = not any(
                    own == style and np.array_equal(orders[other].variables, variables) for other, own in self._tried
                )
                self._tried.add((number, style))
                if is_new:
                    return Heuristic(variables, style)
        return None

    def _strengths(self, leading: Heuristic, beliefs: FloatArray, budget: Budget) -> Strengths | None:
        """Rank the factors once, early if most are weak. While that leads, rank them again under newer beliefs."""
        problem, ranked = self.source.problem, self._ranked
        if leading.strengths is not None:
            if beliefs is self._beliefs:
                return None
            self._beliefs = beliefs
            return Strengths(problem, (beliefs + leading.strengths.beliefs) / 2, budget)
        if self._beliefs is not None or (ranked is not None and len(self._tried) < _PLAIN_ORDERS):
            return None
        self._ranked = Strengths(problem, beliefs, budget)
        if ranked is None and not self._ranked.are_mostly_weak:
            return None
        self._beliefs = beliefs
        return self._ranked

    def _candidates(self, leading: Heuristic, budget: Budget, varies_style: bool) -> Iterator[tuple[int, int]]:
        orders, style, tried = self.source.orders, leading.borrowed, len(self._tried)
        yield min(range(len(orders)), key=lambda number: orders[number].log2_cost), style
        if (varies_style and tried % _STYLE_TURN == 0) or self._fixed_order:
            own = next(number for number, order in enumerate(orders) if order.variables is leading.order)
            yield from ((own, other) for other in _STYLES)
        if not self._fixed_order:
            untried = set(range(len(orders))) - {number for number, _ in self._tried}
            yield from (
                (number, style)
                for number in sorted(untried, reverse=True)
                if number >= _PLAIN_ORDERS or tried >= _SWEEPS_TURN
            )
            self.source.another_order(budget, self._rng)
            yield len(orders) - 1, style
