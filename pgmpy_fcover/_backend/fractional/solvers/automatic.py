"""The paper's class with its default arguments: one region for each component if that fits, and wide ones elsewhere."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...conditional.solver import MOST_FACTORS_TO_TRY_WHOLE, ConditionalMethod, ConditionalSolver
from ...exact.pricing import storing_seconds
from ...large.suitability import is_forest, is_likely_exact
from ...minibucket.schedule import Horizon
from ...model.arrays import FloatArray, IntArray
from ...model.graph import components_of
from ...model.problem import FactorGroup, Problem
from ...model.sat import InfeasibleError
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
# Presolving and trying the plain orders takes at least this long for each factor.
_OPENING_SECONDS_PER_FACTOR = 3e-5
# With zeros it takes this much more, up to the second number of seconds. A first cover gets this factor of room.
_PROOF_SECONDS_PER_FACTOR, _LONGEST_PROOFS, _CAUTION = 2e-4, 1.0, 1.5
# Work that did not fit in a call is tried again by one that has this many times as long.
_SECOND_CHANCE = 2.0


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
        # A call looks for an elimination, or works on wide regions, only if it has more seconds left than these.
        self._search_needs, self._wide_needs = _OPENING_SECONDS_PER_FACTOR * problem.factor_count, 0.0
        # The tolerance at which wide regions have converged, once they fill the memory.
        self._wide_tolerance = math.inf
        # Under a limit on iterations alone, covers are sized for this much work.
        self._allowance = conditional.default_work
        self._has_small_converged = self._has_opened = False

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

    def shared_conditional(self) -> Solver:
        return self.conditional

    def outlook(self) -> Outlook:
        # Without a search for an elimination, the small regions' solver prices the plain orders.
        outlook = (self._small if self._small is not None and not self._has_opened else self.conditional).outlook()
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
        if not self._has_opened and self._small is None and (is_quick or is_forest(self.problem)):
            self._open(budget, 0.0)
        if self._solved is None and self._bound is None:
            self._small = self._small or self._with_small_regions(self.problem)
            self._small.start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        remaining = budget.remaining if budget.remaining < math.inf else max(self._allowance, self._wide_needs)
        before, horizon = budget.spent, Horizon(budget, remaining, self._spent + remaining)
        try:
            if (share := self._seek_exact(horizon)) is None:
                return self._solved is not None
            searched, has_converged = budget.spent, self._improve_cover(share, tol)
            # A long elimination needs no better bound to fall back on than one that has converged.
            self._spent_on_covers += share.remaining if has_converged else budget.spent - searched
            return has_converged and share is horizon
        finally:
            self._spent += budget.spent - before

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        share = budget.counted(_SETTLING_WORK if self._spent < _SETTLING_WORK / 2 else 0.0)
        while not (share.expired or self.exact or self.step(share, _SETTLING_TOLERANCE)):
            pass
        if (small := self._small_leader) is not None:
            small.settle(budget)

    def _open(self, budget: Budget, further_seconds: float) -> None:
        """Presolve and try the plain orders, if the deadline leaves time for that and for what would follow."""
        if (seconds := budget.seconds_to_deadline) > self._search_needs + further_seconds:
            # This stands only if the deadline interrupts the work, so that short calls do not all repeat it.
            self._search_needs = _SECOND_CHANCE * seconds if seconds < math.inf else 0.0
            if isinstance(self.conditional, ConditionalSolver) or self._is_likely_exact:
                self._eliminate_if_easy(budget)
            self._has_opened = True

    def _seek_exact(self, horizon: Horizon) -> Horizon | None:
        """Work toward an exact answer if that is due, and otherwise return the time for a cover."""
        if not self._has_opened:
            self._open(horizon.budget, 0.0 if self._is_likely_exact else self._seconds_to_first_cover)
        if self._has_opened and isinstance(self.conditional, ConditionalSolver):
            return self.conditional.seek_exact(horizon, self._spent_on_covers)
        return horizon if self._solved is None else None

    def _improve_cover(self, horizon: Horizon, tol: float) -> bool:
        """Make one step on the regions that promise more; return whether neither kind has anything left to gain."""
        budget = horizon.budget
        if tol < self._wide_tolerance and self._is_wide_due(horizon):
            self._step_on_wide_regions(horizon, tol)
            return False
        has_wide_converged = tol >= self._wide_tolerance
        if self._bound is not None and (has_wide_converged or budget.is_counted):
            # Small regions are behind, so work that buys no larger wide ones is given up.
            budget.charge(0.0 if has_wide_converged else horizon.remaining)
            return has_wide_converged
        self._small = self._small or self._with_small_regions(self.problem)
        self._has_small_converged = self._small.step(budget, tol)
        return self._has_small_converged and has_wide_converged

    def _step_on_wide_regions(self, horizon: Horizon, tol: float) -> None:
        budget, more = horizon.budget, _SECOND_CHANCE * horizon.remaining
        if not budget.is_counted and (self._schedule is None or self._schedule.best is None):
            # This stands only if the deadline interrupts the first plan.
            self._wide_needs = more
        schedule = self._schedule or self._open_schedule(horizon)
        is_finished, self._wide_needs = schedule is not None and schedule.step(horizon, tol), 0.0
        if schedule is not None and is_finished:
            if not schedule.is_time_bound:
                self._wide_tolerance = tol
            elif budget.remaining == math.inf:
                self._allowance = more
            else:
                self._wide_needs = more

    def _is_wide_due(self, horizon: Horizon) -> bool:
        if not self._has_opened or horizon.remaining < self._wide_needs:
            return False
        if self._schedule is None:
            has_large_factors = self._entries_per_factor > _LARGE_FACTOR and not self._has_small_converged
            seconds = self._pace.seconds(self._least_work, horizon.budget)
            return seconds <= (_LARGE_FACTOR_SHARE if has_large_factors else 1.0) * horizon.remaining
        # Wide regions that have settled above the small ones wait until those have converged.
        return self._bound is not None or self._has_small_converged or not self._schedule.has_settled_once

    @cached_property
    def _seconds_to_first_cover(self) -> float:
        """What a wide cover takes beyond the plain orders, roughly. A call with less gains more from small regions."""
        proofs = _PROOF_SECONDS_PER_FACTOR * self.problem.factor_count if self.problem.has_zeros else 0.0
        return min(proofs, _LONGEST_PROOFS) + _CAUTION * least_work(self.problem)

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

    def _open_schedule(self, horizon: Horizon) -> WideSchedule | None:
        """Return the schedule for the components that are too wide, or ``None`` if the presolve proves that Z is 0."""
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
            return None
        self._components = components = PresolvedComponents(
            presolved, self._method.limits, affordable, budget, horizon.remaining
        )
        followers = components.followers(components_of(self.problem))
        self._schedule = WideSchedule(
            components.orders, followers, self._method.max_bytes, self._uses_highs, self._pace
        )
        return self._schedule
