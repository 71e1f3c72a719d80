"""Tabulated regions that are chosen and wired only when a call needs them, and within its time limit."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...model.arrays import FloatArray
from ...model.problem import FactorGroup, Problem, assemble
from ...runtime.budget import Budget
from ...solver import Outlook
from ..regions import RegionDag, Regions
from .interface import CoverSolver, Listing
from .tabulated import FractionalSolver, TabulatedMethod

# With more factors than this, regions take a large part of a second to wire, so the wiring checks the deadline.
# A hundred table entries count as a factor.
_MOST_FACTORS_WIRED_AT_ONCE = 50_000


def is_slow_to_wire(problem: Problem) -> bool:
    return sum(len(tables) + tables.size / 100 for _, tables in problem.groups) > _MOST_FACTORS_WIRED_AT_ONCE


class DeferredSolver(CoverSolver):
    """It gives `Problem.crude_bound` until a call has made the ``wired`` solver, and then that one's answers."""

    def __init__(self, problem: Problem, method: TabulatedMethod) -> None:
        super().__init__(assemble(problem.cards, problem.groups, problem.constant) if problem.keeps_scopes else problem)
        self._scoped, self._method = problem, method
        # A call that ends between choosing the regions and wiring them keeps the regions for the next.
        self._dag: RegionDag | None = None
        self.wired: CoverSolver | None = None

    def wire(self, budget: Budget) -> CoverSolver:
        if self.wired is None:
            budget = budget if is_slow_to_wire(self.problem) else Budget()
            self._dag = self._dag or self._method.dag_for(self._scoped, budget)
            self.wired = FractionalSolver(self._scoped, self._method, self._dag, budget)
        return self.wired

    @property
    def upper_bound(self) -> float:
        return self.problem.crude_bound if self.wired is None else min(self.problem.crude_bound, self.wired.upper_bound)

    @property
    def estimate(self) -> float:
        return self.upper_bound if self.wired is None else self.wired.estimate

    @property
    def exact(self) -> bool:
        return self.wired is not None and self.wired.exact

    @property
    def largest_region(self) -> int:
        return 1 if self.wired is None else self.wired.largest_region

    @property
    def retained_bytes(self) -> float:
        return 0.0 if self.wired is None else self.wired.retained_bytes

    @property
    def optimality_gap(self) -> float:
        return math.inf if self.wired is None else self.wired.optimality_gap

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        if self.wired is not None:
            return self.wired.listing(factors)
        # Without messages, the dual of this cover is the crude bound.
        count = len(self.problem.cards)
        return lambda: (Regions(count, [np.arange(count)[:, None]]), np.ones(count))

    def choose_regions(self) -> None:
        self.wire(Budget())

    def outlook(self) -> Outlook:
        return Outlook(math.inf, math.inf) if is_slow_to_wire(self.problem) else super().outlook()

    def start(self, budget: Budget) -> None:
        self.wire(budget).start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        return self.wire(budget).step(budget, tol)

    def settle(self, budget: Budget) -> None:
        self.wire(budget).settle(budget)

    def beliefs(self, budget: Budget) -> FloatArray:
        return self.problem.unary_beliefs if self.wired is None else self.wired.beliefs(budget)

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        return None if self.wired is None else self.wired.local_joint(variables)
