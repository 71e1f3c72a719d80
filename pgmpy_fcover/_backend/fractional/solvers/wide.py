"""The paper's method with regions that are eliminated: what chosen and listed regions have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...conditional.solver import ConditionalMethod, ConditionalSolver
from ...model.arrays import BoolArray, FloatArray, groups_of
from ...model.graph import components_of
from ...model.problem import FactorGroup, Problem
from ...runtime.allowances import RESTING_MEMORY
from ...runtime.budget import Budget
from ...solver import Solver
from ..covers import with_cut_scopes, with_regions
from ..regions import Regions, blocks_of
from ..wide.cover import WideBound, WideCover
from ..wide.presolved import PresolvedComponents
from .deferred import DeferredSolver
from .interface import CoverSolver, Listing
from .tabulated import TabulatedMethod

# A listed region with more states than this is eliminated, unless it is a factor's scope.
MOST_TABULATED_STATES = 2**16


class WideSolver(CoverSolver):
    """The ``conditional`` solver presolves, and eliminates the whole problem if it can. Its own bound is never used."""

    def __init__(self, problem: Problem, conditional: ConditionalMethod, tabulated: TabulatedMethod) -> None:
        super().__init__(problem)
        self._method, self._uses_highs = conditional, tabulated.direction_solver == "highs"
        # These regions answer while wide ones have no bound, or a worse one.
        self._small = DeferredSolver(problem, tabulated)
        self._components: PresolvedComponents | None = None
        self._is_refuted = False

    @cached_property
    def conditional(self) -> ConditionalSolver:
        return self._method.solver_for(self.problem)

    @property
    @abstractmethod
    def _cover(self) -> WideCover | None:
        """The cover that is being worked on."""

    @property
    @abstractmethod
    def _bound(self) -> WideBound | None:
        """The best bound from wide regions, unless small ones have a better."""

    @property
    def _solved(self) -> Solver | None:
        """The solver that has eliminated every component. Its value is exact unless the presolve left a slack."""
        if (solver := vars(self).get("conditional")) is None or solver.exact:
            return solver
        return solver.presolved_solver if solver.presolved_solver.exact else None

    @property
    def upper_bound(self) -> float:
        if self._is_refuted:
            return -math.inf
        if (solved := self._solved) is not None:
            return solved.upper_bound
        return self._small.upper_bound if (bound := self._bound) is None else bound.value

    @property
    def exact(self) -> bool:
        if self._solved is not None:
            return self.conditional.exact
        if (bound := self._bound) is None or self._components is None:
            return self._is_refuted or self._small.exact
        return bound.value == -math.inf or (bound.exact and self._components.is_exact)

    @property
    def lower_bound(self) -> float:
        return self.conditional.lower_bound if "conditional" in vars(self) else -math.inf

    @property
    def optimality_gap(self) -> float:
        cover = None if self._bound is None else self._cover
        return 0.0 if self._solved is not None else (cover or self._small).optimality_gap

    @property
    def largest_region(self) -> int:
        if self._solved is not None:
            return self.conditional.largest_region
        return self._small.largest_region if (bound := self._bound) is None else bound.largest_table

    @property
    def retained_bytes(self) -> float:
        own = self._small.retained_bytes + (0.0 if (cover := self._cover) is None else cover.plan.retained_bytes)
        return own + (self.conditional.retained_bytes if "conditional" in vars(self) else 0.0)

    def rest(self) -> None:
        if (cover := self._cover) is not None and cover.plan.bytes > RESTING_MEMORY * self._method.max_bytes:
            cover.plan.release()
        if "conditional" in vars(self):
            self.conditional.rest()

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        problem, bound = self.problem, self._bound
        if self._solved is not None or self._is_refuted:
            return lambda: _whole_components(problem, factors)
        return self._small.listing(factors) if bound is None else lambda: _with_scopes(bound, factors)

    def choose_regions(self) -> None:
        self.start(Budget())

    def beliefs(self, budget: Budget) -> FloatArray:
        if self._solved is not None:
            return self.conditional.beliefs(budget)
        if (bound := self._bound) is None or self._components is None:
            return self._small.beliefs(budget)
        return self._components.beliefs(bound, budget)

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        if self._solved is not None:
            return self.conditional.local_joint(variables)
        if (bound := self._bound) is None or self._components is None:
            return self._small.local_joint(variables)
        return self._components.local_joint(bound, variables)

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        if self._solved is not None:
            return self.conditional.exact_joint(variables, budget)
        return super().exact_joint(variables, budget)

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        return None if self._solved is None else self.conditional.clamped_log_partition(allowed, budget)


def _with_scopes(bound: WideBound, factors: Sequence[FactorGroup]) -> Listing:
    """Add the factors' scopes, which take part in the messages, except in components that are one region."""
    is_covered = np.diff(bound.regions.around.indptr) > 1
    return with_regions(bound.regions, bound.cover, (scopes[is_covered[scopes].any(axis=1)] for scopes, _ in factors))


def _whole_components(problem: Problem, factors: Sequence[FactorGroup]) -> Listing:
    regions = Regions(len(problem.cards), blocks_of(groups_of(components_of(problem))))
    if regions.sizes(problem.cards).max(initial=0) > MOST_TABULATED_STATES:
        return regions, np.ones(len(regions))
    return with_cut_scopes(regions, np.ones(len(regions)), problem.groups, factors)
