"""The paper's class with its default arguments: one region for each component if that fits, and wide ones elsewhere."""

import functools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...conditional.solver import MOST_FACTORS_TO_TRY_WHOLE, ConditionalMethod, ConditionalSolver
from ...exact.pricing import storing_seconds
from ...large.suitability import is_forest, is_likely_exact
from ...model.arrays import FloatArray, IntArray
from ...model.graph import components_of
from ...model.problem import FactorGroup, Problem
from ...model.sat import InfeasibleError
from ...runtime import prices
from ...runtime.anytime import SECOND_CHANCE, Horizon, Scheduler, Status
from ...runtime.budget import Budget
from ...runtime.pace import Pace
from ...solver import Outlook, Solver
from ..wide.cover import WideBound, WideCover
from ..wide.eliminated import RegionOrders
from ..wide.presolved import PresolvedComponents, presolved_without_new_variables
from ..wide.schedule import WideSchedule, least_work
from .interface import CoverSolver, Listing
from .wide import WideSolver

# Beside a component that is too wide, the others may take this share of the time to be eliminated.
_COMPONENTS_SHARE = 0.3
# Few variables fit in a table if factors have this many entries on average, so growing small regions gains sooner.
# Wide ones are then tried only if they take no more than this share of the time.
_LARGE_FACTOR, _LARGE_FACTOR_SHARE = 100, 0.07
# A query of the beliefs tightens for this much work, unless that was done.
_SETTLING_WORK, _SETTLING_TOLERANCE = 4.0, 1e-3


class _SmallRegions:
    """Tabulated regions as an `AnytimeBound`. Their solver is made when it is first needed."""

    def __init__(self, make: Callable[[], CoverSolver]) -> None:
        self._make, self.has_converged = make, False
        self.solver: CoverSolver | None = None
        # Until wide regions have been tried, more time could still buy a better bound.
        self.is_alone = True

    @property
    def upper_bound(self) -> float:
        return math.inf if self.solver is None else self.solver.upper_bound

    def made(self) -> CoverSolver:
        self.solver = self.solver or self._make()
        return self.solver

    def step(self, horizon: Horizon, tol: float) -> Status:
        self.has_converged = self.made().step(horizon.budget, tol)
        return Status.CONVERGED if self.has_converged and not self.is_alone else Status.GAINING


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
        self._small = _SmallRegions(functools.partial(with_small_regions, problem))
        self._schedule: WideSchedule | None = None
        self._scheduler = Scheduler([self._small], conditional.default_work)
        # A call looks for an elimination, or prepares wide regions, only if it has more seconds left than these.
        self._search_needs, self._wide_needs = prices.VARIABLE * problem.factor_count, 0.0
        self._has_opened = False

    @property
    def _cover(self) -> WideCover | None:
        return None if self._schedule is None else self._schedule.current

    @property
    def _bound(self) -> WideBound | None:
        best = None if self._schedule is None else self._schedule.best
        return None if best is None or self._small.upper_bound < best.value else best

    @property
    def _small_leader(self) -> CoverSolver | None:
        """The solver with small regions, if the best bound is its own."""
        is_leading = self._solved is None and self._bound is None and not self._is_refuted
        return self._small.solver if is_leading else None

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
        return super().retained_bytes + (0.0 if (small := self._small.solver) is None else small.retained_bytes)

    def shared_conditional(self) -> Solver:
        return self.conditional

    def outlook(self) -> Outlook:
        # Without a search for an elimination, the small regions' solver prices the plain orders.
        outlook = ((None if self._has_opened else self._small.solver) or self.conditional).outlook()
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
        is_quick = self.problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE
        if not self._has_opened and self._small.solver is None and (is_quick or is_forest(self.problem)):
            self._open(budget, 0.0)
        if self._solved is None and self._bound is None:
            self._small.made().start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        return self._scheduler.step(budget, tol, self._seek_exact) or self._solved is not None

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        share = budget.counted(_SETTLING_WORK if self._scheduler.spent < _SETTLING_WORK / 2 else 0.0)
        while not (share.expired or self.exact or self.step(share, _SETTLING_TOLERANCE)):
            pass
        if (small := self._small_leader) is not None:
            small.settle(budget)

    def _open(self, budget: Budget, further_seconds: float) -> None:
        """Presolve and try the plain orders, if the deadline leaves time for that and for what would follow."""
        if (seconds := budget.seconds_to_deadline) > self._search_needs + further_seconds:
            # This stands only if the deadline interrupts the work, so that short calls do not all repeat it.
            self._search_needs = SECOND_CHANCE * seconds if seconds < math.inf else 0.0
            if isinstance(self.conditional, ConditionalSolver) or self._is_likely_exact:
                self._eliminate_if_easy(budget)
            self._has_opened = True

    def _seek_exact(self, horizon: Horizon, spent_on_covers: float) -> Horizon | None:
        """Work toward an exact answer if that is due. Otherwise prepare a cover, and return the time for it."""
        if not self._has_opened:
            self._open(horizon.budget, 0.0 if self._is_likely_exact else self._seconds_to_first_cover)
        share = horizon if self._solved is None else None
        if self._has_opened and isinstance(self.conditional, ConditionalSolver):
            share = self.conditional.seek_exact(horizon, spent_on_covers)
        if share is not None and self._schedule is None and self._is_wide_due(share):
            self._wide_needs = 0.0 if share.budget.is_counted else SECOND_CHANCE * share.remaining
            self._open_schedule(share)
        return None if self._is_refuted else share

    def _is_wide_due(self, horizon: Horizon) -> bool:
        if not self._has_opened or horizon.remaining < self._wide_needs:
            return False
        has_large_factors = self._entries_per_factor > _LARGE_FACTOR and not self._small.has_converged
        seconds = self._pace.seconds(self._least_work, horizon.budget)
        return seconds <= (_LARGE_FACTOR_SHARE if has_large_factors else 1.0) * horizon.remaining

    @cached_property
    def _seconds_to_first_cover(self) -> float:
        """What a wide cover takes beyond the plain orders, roughly. A call with less gains more from small regions."""
        proofs = prices.GROUP * self.problem.factor_count if self.problem.has_zeros else 0.0
        return min(proofs, 1.0) + 1.5 * least_work(self.problem)

    @cached_property
    def _is_likely_exact(self) -> bool:
        return is_likely_exact(self.problem)

    @cached_property
    def _entries_per_factor(self) -> float:
        joint = [tables for _, tables in self.problem.groups if tables.ndim > 2]
        return sum(tables.size for tables in joint) / max(sum(map(len, joint)), 1)

    @property
    def _pace(self) -> Pace:
        """How quick this machine has been at looking for orders."""
        return self.conditional.presolved_solver.pace if isinstance(self.conditional, ConditionalSolver) else Pace()

    @property
    def _least_work(self) -> float:
        conditional = self.conditional
        return least_work(conditional.presolved.problem if isinstance(conditional, ConditionalSolver) else self.problem)

    def _open_schedule(self, horizon: Horizon) -> None:
        """Schedule the components that are too wide, unless the presolve proves that Z is 0."""
        budget = horizon.budget

        def affordable(components: list[IntArray], orders: Callable[[], RegionOrders]) -> list[IntArray]:
            found = sorted(orders().of(components, budget), key=lambda each: each.entries) if components[1:] else []
            # The widest is left to be covered, since all of them together do not fit.
            seconds = storing_seconds(np.minimum([each.entries for each in found[:-1]], 1e100)).cumsum()
            return [each.variables for each in found[: np.searchsorted(seconds, _COMPONENTS_SHARE * horizon.remaining)]]

        try:
            presolved = presolved_without_new_variables(self.conditional, budget)
        except InfeasibleError:
            self._is_refuted = True
            return
        self._components = components = PresolvedComponents(
            presolved, self._method.limits, affordable, budget, horizon.remaining
        )
        followers = components.followers(components_of(self.problem))
        self._schedule = WideSchedule(
            components.orders, followers, self._method.max_bytes, self._uses_highs, self._pace
        )
        self._scheduler.add(self._schedule)
        self._small.is_alone = False
