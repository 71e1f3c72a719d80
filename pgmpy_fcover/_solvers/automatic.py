"""The paper's class with its default arguments: one region for each component if that fits, and wide ones elsewhere."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._backend.buckets.ladder import Horizon
from .._backend.core.arrays import FloatArray, IntArray
from .._backend.core.budget import Budget
from .._backend.core.pace import Pace
from .._backend.core.problem import FactorGroup, Problem
from .._backend.exact.pricing import storing_seconds
from .._backend.fractional.eliminated import RegionOrders
from .._backend.fractional.wide_cover import WideBound, WideCover
from .._backend.fractional.wide_schedule import WideSchedule, least_work
from .._backend.rounds.suitability import is_forest, is_likely_exact
from .._backend.search.feasibility import InfeasibleError
from .presolved import Presolved, components_of, named_core
from .simplifying import MOST_FACTORS_TO_TRY_WHOLE, ConditionalMethod, SimplifyingSolver
from .solver import CoverSolver, Listing, Outlook
from .wide import WideSolver

# Beside a component that is too wide, the others may take this share of the time to be eliminated.
_COMPONENTS_SHARE = 0.3
# Few variables fit in a table if factors have this many entries on average, so growing small regions gains sooner.
# Wide ones are then tried only if they take no more than this share of the time.
_LARGE_FACTOR, _LARGE_FACTOR_SHARE = 100, 0.1
# A query of the beliefs tightens for this much work, unless that was done.
_SETTLING_WORK = 4.0


class AutomaticSolver(WideSolver):
    """Small regions give the first bound. Each step then goes to elimination, or else to wide or to small regions."""

    def __init__(
        self,
        problem: Problem,
        conditional: ConditionalMethod,
        uses_highs: bool,
        with_small_regions: Callable[[Problem], CoverSolver],
    ) -> None:
        super().__init__(problem, conditional, uses_highs)
        self._with_small_regions = with_small_regions
        self._small: CoverSolver | None = None
        self._schedule: WideSchedule | None = None
        self._spent = self._spent_on_covers = 0.0
        # Wide regions have nothing to gain with no more seconds left than this.
        self._wide_needs = 0.0
        self._has_small_converged = self._has_tried_large = False

    @property
    def _cover(self) -> WideCover | None:
        return None if self._schedule is None else self._schedule.current

    @property
    def _bound(self) -> WideBound | None:
        best = None if self._schedule is None else self._schedule.best
        return None if best is None or (self._small is not None and self._small.upper_bound < best.value) else best

    @property
    def _small_leader(self) -> CoverSolver | None:
        """The solver with small regions, if the best bound is its own."""
        is_leading = self._solved is None and self._bound is None and not self._is_refuted
        return self._small if is_leading else None

    @property
    def upper_bound(self) -> float:
        return super().upper_bound if (small := self._small_leader) is None else small.upper_bound

    @property
    def exact(self) -> bool:
        return super().exact if (small := self._small_leader) is None else small.exact

    @property
    def optimality_gap(self) -> float:
        return super().optimality_gap if (small := self._small_leader) is None else small.optimality_gap

    @property
    def largest_region(self) -> int:
        return super().largest_region if (small := self._small_leader) is None else small.largest_region

    @property
    def retained_bytes(self) -> float:
        return super().retained_bytes + (0.0 if self._small is None else self._small.retained_bytes)

    def outlook(self) -> Outlook:
        # Before the first step, a large problem has had no search for an elimination.
        outlook = (self._small if self._small is not None and not self._spent else self.conditional).outlook()
        can_grow = self._schedule is None or self._schedule.is_time_bound
        return outlook._replace(regions_can_grow=can_grow, has_wide_regions=self._bound is not None)

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        return super().listing(factors) if (small := self._small_leader) is None else small.listing(factors)

    def beliefs(self, budget: Budget) -> FloatArray:
        return super().beliefs(budget) if (small := self._small_leader) is None else small.beliefs(budget)

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        return super().local_joint(variables) if (small := self._small_leader) is None else small.local_joint(variables)

    def start(self, budget: Budget) -> None:
        # On a large model, looking for an elimination takes several times as long as a bound from small regions.
        if self._small is None and (self.problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE or is_forest(self.problem)):
            self._eliminate_if_easy(budget)
        if self._solved is None and self._bound is None:
            self._small = self._small or self._with_small_regions(self.problem)
            self._small.start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        before, horizon = budget.spent, Horizon.of(budget, self._spent, self._method.default_work)
        try:
            if (share := self._seek_exact(horizon)) is None:
                return self._solved is not None
            presolved, has_converged = budget.spent, self._improve_cover(share, tol)
            # A bound that can gain no more is all that a long elimination needs to fall back on.
            self._spent_on_covers += math.inf if has_converged else budget.spent - presolved
            return has_converged and share is horizon
        finally:
            self._spent += budget.spent - before

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        share = budget.counted(_SETTLING_WORK if self._spent < _SETTLING_WORK / 2 else 0.0)
        while not (share.expired or self.exact or self.step(share, 1e-6)):
            pass
        if (small := self._small_leader) is not None:
            small.settle(budget)

    def _seek_exact(self, horizon: Horizon) -> Horizon | None:
        if isinstance(conditional := self.conditional, SimplifyingSolver):
            return conditional.seek_exact(horizon, self._spent_on_covers)
        if not self._has_tried_large and is_likely_exact(self.problem):
            self._eliminate_if_easy(horizon.budget)
        self._has_tried_large = True
        return None if conditional.exact else horizon

    def _improve_cover(self, horizon: Horizon, tol: float) -> bool:
        """Make one step on the regions that promise more; return whether neither kind has anything left to gain."""
        budget = horizon.budget
        if self._is_wide_due(horizon):
            if (schedule := self._schedule or self._open_schedule(horizon)) is None:
                return True
            if not schedule.step(horizon, tol):
                return False
            self._wide_needs = 2 * horizon.remaining if schedule.is_time_bound else math.inf
        if self._bound is not None and (self._wide_needs == math.inf or budget.is_counted):
            # The work that is left would buy no larger regions.
            budget.charge(0.0 if self._wide_needs == math.inf else horizon.remaining)
            return self._wide_needs == math.inf
        self._small = self._small or self._with_small_regions(self.problem)
        self._has_small_converged = self._small.step(budget, tol)
        return self._has_small_converged and self._wide_needs == math.inf

    def _is_wide_due(self, horizon: Horizon) -> bool:
        if horizon.remaining <= self._wide_needs:
            return False
        if self._schedule is None:
            has_large_factors = self._entries_per_factor > _LARGE_FACTOR and not self._has_small_converged
            seconds = self._pace.seconds(self._least_work, horizon.budget)
            return seconds <= (_LARGE_FACTOR_SHARE if has_large_factors else 1.0) * horizon.remaining
        # Wide regions that have settled above the small ones wait until those have converged.
        return self._bound is not None or self._has_small_converged or not self._schedule.has_settled_once

    @cached_property
    def _entries_per_factor(self) -> float:
        joint = [tables for _, tables in self.problem.groups if tables.ndim > 2]
        return sum(tables.size for tables in joint) / max(sum(map(len, joint)), 1)

    @property
    def _pace(self) -> Pace:
        """How quick this machine has been at looking for orders."""
        return self.conditional.inner.pace if isinstance(self.conditional, SimplifyingSolver) else Pace()

    @property
    def _least_work(self) -> float:
        conditional = self.conditional
        return least_work(conditional.core.problem if isinstance(conditional, SimplifyingSolver) else self.problem)

    def _open_schedule(self, horizon: Horizon) -> WideSchedule | None:
        """Return the schedule for the components that are too wide, or ``None`` if the presolve proves that Z is 0."""
        budget = horizon.budget

        def affordable(components: list[IntArray], orders: Callable[[], RegionOrders]) -> list[IntArray]:
            found = sorted(orders().of(components, budget), key=lambda each: each.entries) if components[1:] else []
            # The widest is left to be covered, since all of them together do not fit.
            seconds = storing_seconds(np.minimum([each.entries for each in found[:-1]], 1e100)).cumsum()
            return [each.variables for each in found[: np.searchsorted(seconds, _COMPONENTS_SHARE * horizon.remaining)]]

        try:
            core = named_core(self.conditional, budget)
        except InfeasibleError:
            self._is_refuted = True
            return None
        self._presolved = presolved = Presolved(core, self._method.limits, affordable, budget, horizon.remaining)
        followers = presolved.followers(components_of(self.problem))
        self._schedule = WideSchedule(presolved.orders, followers, self._method.max_bytes, self._uses_highs, self._pace)
        return self._schedule
