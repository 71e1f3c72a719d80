"""The paper's class with its default arguments: one region for each component if that fits, and wide ones elsewhere."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...conditional.solver import MOST_FACTORS_TO_TRY_WHOLE, ConditionalMethod
from ...exact.pricing import storing_seconds
from ...model.arrays import IntArray
from ...model.flat import is_slow_in_python
from ...model.graph import components_of, cycle_count, front_bits
from ...model.problem import Problem
from ...model.sat import InfeasibleError
from ...runtime import prices
from ...runtime.allowances import (
    ATTEMPT_SHARE,
    PREPARATION_SHARE,
    QUERY_WORK,
    SECOND_CHANCE,
    SHORT_WORK,
    TOLERANCE,
    TRIAL_SHARE,
)
from ...runtime.anytime import Horizon, Scheduler, Status
from ...runtime.budget import Budget
from ...runtime.pace import Pace
from ...solver import Outlook, Solver
from ..wide.cover import WideBound, WideCover
from ..wide.eliminated import RegionOrders
from ..wide.presolved import PresolvedComponents, presolved_without_new_variables
from ..wide.schedule import WideSchedule, least_work
from .deferred import DeferredSolver
from .tabulated import TabulatedMethod
from .wide import WideSolver

# If factors have this many entries on average, few variables fit in a table, and growing small regions gains sooner.
_LARGE_FACTOR = 100
# Elimination is likely to fit with no more cycles than this for each variable, or with a front of so few bits.
_CYCLES_PER_VARIABLE = 0.1
_NARROW_BITS = 26


class _SmallRegions:
    """Tabulated regions as an `AnytimeBound`."""

    def __init__(self, solver: DeferredSolver) -> None:
        self._solver, self.has_converged = solver, False
        # Until wide regions have been tried, more time could still buy a better bound.
        self.is_alone = True

    @property
    def upper_bound(self) -> float:
        return math.inf if self._solver.wired is None else self._solver.upper_bound

    def step(self, horizon: Horizon, tol: float) -> Status:
        self.has_converged = self._solver.step(horizon.budget, tol)
        return Status.CONVERGED if self.has_converged and not self.is_alone else Status.GAINING


class AutomaticSolver(WideSolver):
    """Small regions give the first bound. Each step then goes to elimination, or else to wide or to small regions."""

    def __init__(self, problem: Problem, conditional: ConditionalMethod, tabulated: TabulatedMethod) -> None:
        super().__init__(problem, conditional, tabulated)
        self._growing = _SmallRegions(self._small)
        self._schedule: WideSchedule | None = None
        self._scheduler = Scheduler([self._growing], conditional.default_work)
        # A call looks for an elimination, or prepares wide regions, only if it has more seconds left than these.
        price_ratio = prices.COMPILED_RATIO if is_slow_in_python(problem) else 1.0
        self._search_needs, self._wide_needs = price_ratio * prices.VARIABLE * problem.factor_count, 0.0
        self._has_opened, self._pace = False, Pace()

    @property
    def _cover(self) -> WideCover | None:
        return None if self._schedule is None else self._schedule.current

    @property
    def _bound(self) -> WideBound | None:
        best = None if self._schedule is None else self._schedule.best
        return None if best is None or self._growing.upper_bound < best.value else best

    def shared_conditional(self) -> Solver:
        return self.conditional

    def outlook(self) -> Outlook:
        # Without a search for an elimination, the small regions' solver prices the plain orders.
        outlook = (self.conditional if self._has_opened or self._small.wired is None else self._small).outlook()
        can_grow = self._schedule is None or self._schedule.is_time_bound
        return outlook._replace(regions_can_grow=can_grow, has_wide_regions=self._bound is not None)

    def start(self, budget: Budget) -> None:
        if not self._has_opened and self._small.wired is None and self._is_quick_to_open:
            self._open(budget, 0.0)
        if self._solved is None and self._bound is None:
            self._small.start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        return self._scheduler.step(budget, tol, self._seek_exact) or self._solved is not None

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        share = budget.counted(QUERY_WORK if self._scheduler.spent < QUERY_WORK / 2 else 0.0)
        while not (share.expired or self.exact or self.step(share, TOLERANCE)):
            pass
        if self._solved is None and self._bound is None and not self._is_refuted:
            self._small.settle(budget)

    @property
    def _is_quick_to_open(self) -> bool:
        """In plain Python, looking for an elimination takes several times as long as a bound from small regions."""
        problem = self.problem
        return (
            problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE or is_slow_in_python(problem) or not cycle_count(problem)
        )

    def _open(self, budget: Budget, further_seconds: float) -> None:
        """Presolve and try the plain orders, if the deadline leaves time for that and for what would follow."""
        if (seconds := budget.seconds_to_deadline) > self._search_needs + further_seconds:
            # If the deadline interrupts the work, this keeps calls of the same length from repeating it.
            self._search_needs = SECOND_CHANCE * seconds if seconds < math.inf else 0.0
            self.conditional.eliminate_if_easy(budget)
            self._pace = self.conditional.presolved_solver.elimination.search.pace
            self._has_opened = True

    def _seek_exact(self, horizon: Horizon, spent_on_covers: float) -> Horizon | None:
        """Work toward an exact answer if that is due. Otherwise prepare a cover, and return the time for it."""
        if not self._has_opened:
            self._open(horizon.budget, 0.0 if self._is_likely_exact else self._seconds_to_first_cover)
        share = horizon if self._solved is None else None
        if self._has_opened:
            share = self.conditional.seek_exact(horizon, spent_on_covers)
        if share is not None and self._schedule is None and self._is_wide_due(share):
            self._wide_needs = 0.0 if share.budget.is_counted else SECOND_CHANCE * share.remaining
            self._open_schedule(share)
        return None if self._is_refuted else share

    def _is_wide_due(self, horizon: Horizon) -> bool:
        if not self._has_opened or horizon.remaining < self._wide_needs:
            return False
        has_large_factors = self._entries_per_factor > _LARGE_FACTOR and not self._growing.has_converged
        seconds = self._pace.seconds(least_work(self.conditional.presolved.problem), horizon.budget)
        return seconds <= (TRIAL_SHARE / 2 if has_large_factors else 1.0) * horizon.remaining

    @cached_property
    def _seconds_to_first_cover(self) -> float:
        """The price of a wide cover beyond that of the plain orders. A shorter call gains more from small regions."""
        proofs = prices.GROUP * self.problem.factor_count if self.problem.has_zeros else 0.0
        return min(proofs, SHORT_WORK) + least_work(self.problem) / ATTEMPT_SHARE

    @cached_property
    def _is_likely_exact(self) -> bool:
        problem = self.problem
        return cycle_count(problem) <= _CYCLES_PER_VARIABLE * problem.free_count or front_bits(problem) <= _NARROW_BITS

    @cached_property
    def _entries_per_factor(self) -> float:
        joint = [tables for _, tables in self.problem.groups if tables.ndim > 2]
        return sum(tables.size for tables in joint) / max(sum(map(len, joint)), 1)

    def _open_schedule(self, horizon: Horizon) -> None:
        """Schedule the components that are too wide, unless the presolve proves that Z is 0."""
        budget = horizon.budget

        def affordable(components: list[IntArray], orders: Callable[[], RegionOrders]) -> list[IntArray]:
            found = sorted(orders().of(components, budget), key=lambda each: each.entries) if components[1:] else []
            # The widest is left to be covered, since all of them together do not fit.
            seconds = storing_seconds(np.minimum([each.entries for each in found[:-1]], 1e100)).cumsum()
            return [each.variables for each in found[: np.searchsorted(seconds, PREPARATION_SHARE * horizon.remaining)]]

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
        self._growing.is_alone = False
