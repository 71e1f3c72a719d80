"""The conditional class's solver: it bounds ln Z on a problem's core, and turns to the whole only for questions."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._backend.buckets.ladder import Horizon
from .._backend.core.arrays import BoolArray, FloatArray
from .._backend.core.budget import Budget, OutOfTimeError
from .._backend.core.problem import Problem
from .._backend.core.simplification import simplified
from .._backend.exact.search import Openings
from .._backend.rounds.ladder import RoundLadder
from .._backend.rounds.suitability import suits_rounds
from .._backend.search.feasibility import InfeasibleError
from .conditional import ConditionalSolver, Limits, WeightedRegion
from .core import Core, find_core
from .large import LargeSolver
from .solver import Outlook, Solver

# Part of the memory limit is set aside for remembered evidence sets and for the allocator's slack.
_USABLE_MEMORY, _RESERVED_BYTES = 0.8, 2**24
# With more factors than this, even looking whether the whole problem is easy costs more than simplifying it.
MOST_FACTORS_TO_TRY_WHOLE = 3000
# On a slow machine a first bound takes this long for each factor. With less time, rounds of these states are a stopgap.
_OPENING_SECONDS_PER_FACTOR, _STOPGAP_STATES = 3e-4, 32
# Simplifying gets half of the time, which leaves some for a bound. If it used more than this share of its half, it
# may have been hurried, and is done again by a call that has this many times as long.
_HURRIED_SHARE, _SECOND_CHANCE = 0.7, 2.5
# Once the core is exact, the whole problem may take this many priced seconds, plus this many times the core's.
_WHOLE_WORK, _WHOLE_FACTOR = 4.0, 6.0
# A slack under this share of ln Z is a hundredth of the rounding that an exact answer may have.
_ROUNDING = 1e-11
# Once only the slack of near matches is left, an exact answer gets this many priced seconds.
_POLISHING_WORK = 1.0

APPROXIMATE_MARGINALS = (
    "ln Z is exact, but these marginals are approximate: exact ones would take too long within max_memory. "
    "Raise it or the time limit, or query fewer variables jointly."
)


@dataclass
class ConditionalMethod:
    max_region_states: float
    max_memory: float
    order: list[int] | None
    seed: int
    openings: Openings = field(default_factory=Openings)
    has_fixed_regions: bool = False
    default_work: float = 10.0
    default_iterations: int | None = None

    def __post_init__(self) -> None:
        self.max_bytes = max(_USABLE_MEMORY * self.max_memory - _RESERVED_BYTES, self.max_memory / 2)
        self.seeks_exact = self.max_region_states == math.inf and self.order is None

    @property
    def limits(self) -> Limits:
        return Limits(self.max_region_states, self.max_bytes, self.order, self.seed, self.default_work, self.openings)

    def solver_for(self, problem: Problem) -> "SimplifyingSolver | LargeSolver":
        if self.order is None and suits_rounds(problem, self.max_bytes):
            return LargeSolver(problem, self.limits)
        return SimplifyingSolver(problem, self.limits)


class SimplifyingSolver(Solver):
    """``inner`` solves the ``core``. Until that is found, or if nothing can be simplified, it solves the whole."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        super().__init__(problem := simplified(problem))
        self.limits, self._whole = limits, ConditionalSolver(problem, limits)
        self._working = Core.trivial(problem), self._whole
        # The seconds that a step must have to simplify again: 0 before the first time, and None if that was thorough.
        self._seconds_to_simplify = 0.0 if limits.order is None else None
        # The best bound of a solver that has since been replaced.
        self._earlier_bound = math.inf
        self._is_refuted = self._has_polished = self._has_tried_whole = False

    @property
    def core(self) -> Core:
        return self._working[0]

    @property
    def inner(self) -> ConditionalSolver:
        return self._working[1]

    @property
    def upper_bound(self) -> float:
        if self._is_refuted:
            return -math.inf
        if self._is_inner_exact:
            return self.inner.upper_bound
        return min(self.inner.upper_bound, self._whole.upper_bound, self._earlier_bound)

    @property
    def _is_inner_exact(self) -> bool:
        return self.inner.exact and self.core.slack <= _ROUNDING * max(1.0, abs(self.inner.upper_bound))

    @property
    def lower_bound(self) -> float:
        inner = self.inner.upper_bound if self.inner.exact else self.inner.lower_bound
        return max(inner - self.core.slack, self._whole.lower_bound)

    @property
    def exact(self) -> bool:
        return self._is_refuted or self._is_inner_exact or self._whole.exact

    @property
    def largest_region(self) -> int:
        return max(self.inner.largest_region, int(self.core.largest_region))

    @property
    def retained_bytes(self) -> float:
        return sum(solver.retained_bytes for solver in {self._whole, self.inner})

    def rest(self) -> None:
        self._whole.rest()
        self.inner.rest()

    def outlook(self) -> Outlook:
        return self.inner.outlook()

    def start(self, budget: Budget) -> None:
        if self._needs_stopgap(budget):
            self._bound_in_rounds(budget)
        if self._seconds_to_simplify == 0 or (not self.inner.has_started and self._has_time_to_simplify(budget)):
            self._simplify(budget)
        if not self.exact:
            self.inner.start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        if self.inner.exact:
            return self._polish(budget)
        if self._has_time_to_simplify(budget):
            self._simplify(budget)
            self.start(budget)
            return False
        return self.inner.step(budget, tol)

    def presolve(self, budget: Budget) -> None:
        """Simplify, unless that is done, and compute no bound."""
        if self._has_time_to_simplify(budget):
            self._simplify(budget)

    def eliminate_if_easy(self, budget: Budget) -> None:
        """Simplify, and eliminate if that takes little longer than any bound would."""
        self.presolve(budget)
        if not self.exact:
            self.inner.eliminate_if_easy(budget)

    def seek_exact(self, horizon: Horizon, spent_on_bound: float) -> Horizon | None:
        """As `Planner.seek_exact`, after simplifying."""
        self.presolve(horizon.budget)
        share = None if self.exact else self.inner.seek_exact(horizon, spent_on_bound)
        if self.inner.exact and not self.exact:
            self._polish(horizon.budget)
        return share

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        if not self.exact:
            self.inner.settle(budget)
        if self.inner.exact and not self.exact:
            self._polish(budget)

    def exact_marginals(self, budget: Budget) -> tuple[FloatArray, BoolArray]:
        """Return the marginals that can be had exactly and in time, as a vector over states, and whose they are."""
        cards = self.problem.cards
        if self._solve_whole(budget) and (marginals := self._whole.exact_marginals(budget)) is not None:
            return marginals, np.ones(len(cards), dtype=bool)
        has_own_core = self._is_inner_exact and self.inner is not self._whole
        if has_own_core and (marginals := self.inner.exact_marginals(budget)) is not None:
            return self.core.widen_beliefs(marginals), self.core.surviving
        return (cards == 1)[self.problem.state_owner].astype(float), cards == 1

    def beliefs(self, budget: Budget) -> FloatArray:
        marginals, known = self.exact_marginals(budget)
        if known.all():
            return marginals
        if self.exact and budget.remaining == math.inf:
            warnings.warn(APPROXIMATE_MARGINALS, stacklevel=2)
        owner = self.problem.state_owner
        beliefs = self.core.widen_beliefs(self.inner.beliefs(budget))
        if not self.core.surviving.all():
            self.inner.release()
            beliefs = np.where(self.core.surviving[owner], beliefs, self._whole.beliefs(budget))
        return np.where(known[owner], marginals, beliefs)

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        if self._solve_whole(budget):
            return self._whole.exact_joint(variables, budget)
        if self._is_inner_exact and self._are_in_core(variables):
            return self._widened(variables, self.inner.exact_joint(variables, budget))
        return None

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        if self._are_in_core(variables):
            return self._widened(variables, self.inner.local_joint(variables))
        return self._whole.local_joint(variables)

    def exact_log_mass(self, allowed: BoolArray, budget: Budget) -> float | None:
        return self._whole.exact_log_mass(allowed, budget)

    def cover(self) -> list[WeightedRegion]:
        """Return the regions of the best bound, without auxiliary variables. Those that need no region are left out."""
        if self.upper_bound < self.inner.upper_bound:
            return self._whole.cover()
        count = len(self.problem.cards)
        summed = [WeightedRegion(scope, 1.0, ()) for scope in self.core.reduction.eliminated_regions]
        gone = {region.scope[0] for region in summed}
        return summed + [
            WeightedRegion(tuple(v for v in scope if v < count), weight, tuple(v for v in receiver if v < count))
            for scope, weight, receiver in self.inner.cover()
            if scope[0] < count and scope[0] not in gone
        ]

    def _needs_stopgap(self, budget: Budget) -> bool:
        """Whether a first bound would come too late. With zeros, rounds are slow and simplifying gains far more."""
        problem, is_first = self.problem, self._seconds_to_simplify == 0 and self._earlier_bound == math.inf
        is_late = 0 < budget.seconds_to_deadline < _OPENING_SECONDS_PER_FACTOR * problem.factor_count
        return is_first and is_late and problem.factor_count > MOST_FACTORS_TO_TRY_WHOLE and not problem.has_zeros

    def _bound_in_rounds(self, budget: Budget) -> None:
        limits = self.limits
        ladder = RoundLadder(self.problem, min(limits.max_states, _STOPGAP_STATES), limits.max_bytes, limits.seed)
        try:
            ladder.open(budget)
        finally:
            self._earlier_bound = math.inf if ladder.best is None else ladder.best.bound

    def _has_time_to_simplify(self, budget: Budget) -> bool:
        needed = self._seconds_to_simplify
        return needed is not None and budget.remaining >= needed and not self.inner.exact

    def _simplify(self, budget: Budget) -> None:
        budget.check()
        seconds, is_hurried = budget.seconds_to_deadline, False
        is_small = self.problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE
        if not (self.exact or (is_small and self._whole.is_easy(budget))):
            share = budget.halved()
            allowed = share.seconds_to_deadline
            with contextlib.suppress(OutOfTimeError):
                found = self._solver_on_core(share, allows_slack=True)
                self.inner.release()
                self._earlier_bound = self.upper_bound
                self._working = found or self._working
            is_hurried = share.elapsed > _HURRIED_SHARE * allowed
        self._seconds_to_simplify = _SECOND_CHANCE * seconds if is_hurried else None

    def _solver_on_core(self, budget: Budget, *, allows_slack: bool) -> tuple[Core, ConditionalSolver] | None:
        try:
            core = find_core(self.problem, budget, allows_slack=allows_slack)
        except InfeasibleError:
            self._is_refuted = True
            return None
        largest_factor = max((tables[0].size for _, tables in self.problem.groups), default=1)
        if not core.is_worthwhile or core.largest_region > max(self.limits.max_states, largest_factor):
            return None
        solver = ConditionalSolver(core.problem, self.limits, core.reduction.suggested_order)
        # The plain orders are a matter of luck, so the core also gets the best that the whole has had.
        if len(core.problem.cards) == len(self.problem.cards) and not solver.exact:
            for order in self._whole.good_orders():
                with contextlib.suppress(OutOfTimeError):
                    solver.suggest(order, budget)
        return core, solver

    def _polish(self, budget: Budget) -> bool:
        """With the bounds only a slack apart, try briefly for the same without near matches. Nothing else is left."""
        if not self._has_polished:
            core, solver = self._solver_on_core(budget, allows_slack=False) or (Core.trivial(self.problem), self._whole)
            if solver.solve_within(budget.counted(_POLISHING_WORK + _WHOLE_FACTOR * self.inner.exact_price)):
                self._working = core, solver
            self._has_polished = True
        return True

    def _solve_whole(self, budget: Budget) -> bool:
        """Return whether the whole problem is exact. If its core is, try once, starting from the core's order."""
        if self.inner.exact and not self._whole.exact and not self._has_tried_whole:
            order = [region.scope[0] for region in self.cover()]
            order = list(dict.fromkeys([*order, *range(len(self.problem.cards))]))
            work = min(_WHOLE_WORK + _WHOLE_FACTOR * self.inner.exact_price, budget.remaining / 3)
            try:
                self._whole.suggest(order, share := budget.counted(work))
                self._whole.solve_within(share)
            except OutOfTimeError:
                return False
            self._has_tried_whole = work >= _WHOLE_WORK
        return self._whole.exact

    def _are_in_core(self, variables: Sequence[int]) -> bool:
        chosen = list(variables)
        return bool(self.core.surviving[chosen].all() and (self.core.problem.cards[chosen] > 1).all())

    def _widened(self, variables: Sequence[int], joint: FloatArray | None) -> FloatArray | None:
        return None if joint is None else self.core.restriction.widen_joint(list(variables), joint)
