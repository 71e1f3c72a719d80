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
from .sizing import BucketPlan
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
# Where most factors are weak, ranking them gets this many trials, since each improves the beliefs for the next.
_STRENGTH_TRIALS = 2
# With more states than this for each variable, the factors are ranked again at each size of region.
_MANY_STATES = 8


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
        self._are_mostly_weak: bool | None = None
        # How often the factors were ranked for a run, and last for which size of region and under which beliefs.
        # Regions that hold one factor each are the same in any ranking, so they tell nothing about it.
        self._rankings = 0
        self._ranked_size = max((tables[0].size for _, tables in source.problem.groups), default=0)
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

    def fresh(self, plan: BucketPlan, beliefs: FloatArray | None, budget: Budget) -> Heuristic | None:
        """Return an untried variation on the leading plan's heuristic. With ``beliefs``, factors can be ranked."""
        leading, varies_style, size = plan.heuristic, not plan.is_time_bound, plan.tree.sizes.max(initial=0)
        if beliefs is not None and not self._fixed_order:
            # With many states a region holds few variables, so each new size may change which heuristic is best.
            has_grown = size > self._ranked_size and self.source.problem.cards.mean() > _MANY_STATES
            if leading.strengths or has_grown or self.favours_strengths(beliefs, budget):
                self._ranked_size = size
                return self._by_strength(beliefs, budget)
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

    def favours_strengths(self, beliefs: FloatArray | None, budget: Budget) -> bool:
        """Whether most factors are weak, and ranking them has not had its trials yet."""
        if beliefs is None or self._fixed_order or self._rankings >= _STRENGTH_TRIALS:
            return False
        if self._are_mostly_weak is None:
            self._are_mostly_weak = Strengths(self.source.problem, beliefs, budget).are_mostly_weak
        return self._are_mostly_weak

    def _by_strength(self, beliefs: FloatArray, budget: Budget) -> Heuristic:
        """Rank the factors under a running mean of the beliefs, since those of one short run are erratic."""
        self._beliefs = beliefs if self._beliefs is None else (beliefs + self._beliefs) / 2
        seed, self._rankings = max(self._rankings + 1 - _STRENGTH_TRIALS, 0), self._rankings + 1
        strengths = Strengths(self.source.problem, self._beliefs, budget, seed)
        return Heuristic(self.source.orders[0].variables, strengths=strengths)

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
