"""The conditional class's solver. It bounds ln Z on the presolved model, and turns to the whole for marginals."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._messages import warn
from ..exact.search import OrderCache
from ..large.schedule import RoundSchedule
from ..large.solver import LargeSolver
from ..large.suitability import suits_rounds
from ..model.arrays import BoolArray, FloatArray
from ..model.problem import Problem
from ..model.sat import InfeasibleError
from ..model.ties import simplified
from ..presolve.presolved import PresolvedModel
from ..presolve.reduce import presolve_sum
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, QUERY_WORK, SECOND_CHANCE, SHORT_WORK, TIGHTENING_WORK
from ..runtime.anytime import Horizon
from ..runtime.budget import Budget, OutOfTimeError
from ..solver import Limits, Outlook, Solver, WeightedRegion
from .buckets import BucketSolver

# Tables get this share of the memory limit, less these bytes. The rest is for other evidence sets and the allocator.
_USABLE_MEMORY = 0.8
_RESERVED_BYTES = 2**24
# Under a limit that is too short for a first bound, the engine for large models gives one with regions of this size.
_STOPGAP_STATES = 32
# Once the presolved model is exact, the whole one may take this many times as long.
_WHOLE_FACTOR = 6.0
# A slack under this share of ln Z is a hundredth of the rounding that an exact answer may have.
_ROUNDING = 1e-11
# With more factors than this, even looking whether the whole problem is easy costs more than simplifying it.
MOST_FACTORS_TO_TRY_WHOLE = 3000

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
    order_cache: OrderCache = field(default_factory=OrderCache)
    has_fixed_regions: bool = False
    default_work: float = TIGHTENING_WORK
    default_iterations: int | None = None

    def __post_init__(self) -> None:
        self.max_bytes = max(_USABLE_MEMORY * self.max_memory - _RESERVED_BYTES, self.max_memory / 2)
        self.seeks_exact = self.max_region_states == math.inf and self.order is None

    @property
    def conditional(self) -> "ConditionalMethod":
        return self

    @property
    def limits(self) -> Limits:
        return Limits(
            self.max_region_states, self.max_bytes, self.order, self.seed, self.default_work, self.order_cache
        )

    def solver_for(self, problem: Problem) -> "ConditionalSolver | LargeSolver":
        if self.order is None and suits_rounds(problem, self.max_bytes):
            return LargeSolver(problem, self.limits)
        return ConditionalSolver(problem, self.limits)


class ConditionalSolver(Solver):
    """``presolved_solver`` solves the ``presolved`` model, which is the whole until a smaller one is found."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        super().__init__(problem := simplified(problem))
        self.limits, self._whole = limits, BucketSolver(problem, limits)
        self._working = PresolvedModel.trivial(problem), self._whole
        # The seconds that a step must have to simplify again: 0 before the first time, and None if that was thorough.
        self._seconds_to_simplify = 0.0 if limits.order is None else None
        # The best bound of a solver that has since been replaced.
        self._earlier_bound = math.inf
        self._is_refuted = self._has_polished = self._has_tried_whole = False

    @property
    def presolved(self) -> PresolvedModel:
        return self._working[0]

    @property
    def presolved_solver(self) -> BucketSolver:
        return self._working[1]

    @property
    def upper_bound(self) -> float:
        if self._is_refuted:
            return -math.inf
        if self._is_presolved_exact:
            return self.presolved_solver.upper_bound
        return min(self.presolved_solver.upper_bound, self._whole.upper_bound, self._earlier_bound)

    @property
    def _is_presolved_exact(self) -> bool:
        presolved, solver = self._working
        return solver.exact and presolved.slack <= _ROUNDING * max(1.0, abs(solver.upper_bound))

    @property
    def lower_bound(self) -> float:
        presolved, solver = self._working
        return max(solver.lower_bound - presolved.slack, self._whole.lower_bound)

    @property
    def exact(self) -> bool:
        return self._is_refuted or self._is_presolved_exact or self._whole.exact

    @property
    def largest_region(self) -> int:
        return max(self.presolved_solver.largest_region, int(self.presolved.largest_region))

    @property
    def retained_bytes(self) -> float:
        return sum(solver.retained_bytes for solver in {self._whole, self.presolved_solver})

    def rest(self) -> None:
        self._whole.rest()
        self.presolved_solver.rest()

    def outlook(self) -> Outlook:
        return self.presolved_solver.outlook()

    def start(self, budget: Budget) -> None:
        if self._needs_stopgap(budget):
            self._bound_in_rounds(budget)
        is_new = not self.presolved_solver.has_started
        if self._seconds_to_simplify == 0 or (is_new and self._has_time_to_simplify(budget)):
            self._simplify(budget)
        if not self.exact:
            self.presolved_solver.start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        if self.presolved_solver.exact:
            return self._polish(budget)
        if self._has_time_to_simplify(budget):
            self._simplify(budget)
            self.start(budget)
            return False
        return self.presolved_solver.step(budget, tol)

    def presolve(self, budget: Budget) -> None:
        """Simplify, unless that is done, and compute no bound."""
        if self._has_time_to_simplify(budget):
            self._simplify(budget)

    def eliminate_if_easy(self, budget: Budget) -> None:
        """Simplify, and eliminate if that takes little longer than any bound would."""
        self.presolve(budget)
        if not self.exact:
            self.presolved_solver.eliminate_if_easy(budget)

    def seek_exact(self, horizon: Horizon, spent_on_bound: float) -> Horizon | None:
        """As `EliminationSchedule.seek_exact`, after simplifying."""
        self.presolve(horizon.budget)
        share = None if self.exact else self.presolved_solver.seek_exact(horizon, spent_on_bound)
        if self.presolved_solver.exact and not self.exact:
            self._polish(horizon.budget)
        return share

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        if not self.exact:
            self.presolved_solver.settle(budget)
        if self.presolved_solver.exact and not self.exact:
            self._polish(budget)

    def known_marginals(self, budget: Budget) -> tuple[FloatArray, BoolArray]:
        cards = self.problem.cards
        if self._solve_whole(budget) and (marginals := self._whole.exact_marginals(budget)) is not None:
            return marginals, np.ones(len(cards), dtype=bool)
        is_reduced = self._is_presolved_exact and self.presolved_solver is not self._whole
        if is_reduced and (marginals := self.presolved_solver.exact_marginals(budget)) is not None:
            return self.presolved.postsolve_beliefs(marginals), self.presolved.surviving
        return super().known_marginals(budget)

    def beliefs(self, budget: Budget) -> FloatArray:
        marginals, known = self.known_marginals(budget)
        if known.all():
            return marginals
        if self.exact and budget.remaining == math.inf:
            warn(APPROXIMATE_MARGINALS)
        owner = self.problem.state_owner
        beliefs = self.presolved.postsolve_beliefs(self.presolved_solver.beliefs(budget))
        if not self.presolved.surviving.all():
            self.presolved_solver.release()
            beliefs = np.where(self.presolved.surviving[owner], beliefs, self._whole.beliefs(budget))
        return np.where(known[owner], marginals, beliefs)

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        if self._solve_whole(budget):
            return self._whole.exact_joint(variables, budget)
        if self._is_presolved_exact and self._have_survived(variables):
            return self._postsolved(variables, self.presolved_solver.exact_joint(variables, budget))
        return None

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        if self._have_survived(variables):
            return self._postsolved(variables, self.presolved_solver.local_joint(variables))
        return self._whole.local_joint(variables)

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        return self._whole.clamped_log_partition(allowed, budget)

    def cover(self) -> list[WeightedRegion]:
        """Return the regions of the best bound, without auxiliary variables. Those that need no region are left out."""
        if self.upper_bound < self.presolved_solver.upper_bound:
            return self._whole.cover()
        count = len(self.problem.cards)
        summed = [WeightedRegion(scope, 1.0, ()) for scope in self.presolved.eliminated_regions]
        gone = {region.scope[0] for region in summed}
        return summed + [
            WeightedRegion(tuple(v for v in scope if v < count), weight, tuple(v for v in receiver if v < count))
            for scope, weight, receiver in self.presolved_solver.cover()
            if scope[0] < count and scope[0] not in gone
        ]

    def _needs_stopgap(self, budget: Budget) -> bool:
        """Whether a first bound would come too late. With zeros, rounds are slow and simplifying gains far more."""
        problem, is_first = self.problem, self._seconds_to_simplify == 0 and self._earlier_bound == math.inf
        is_late = 0 < budget.seconds_to_deadline < prices.GROUP * problem.factor_count
        return is_first and is_late and problem.factor_count > MOST_FACTORS_TO_TRY_WHOLE and not problem.has_zeros

    def _bound_in_rounds(self, budget: Budget) -> None:
        limits = self.limits
        schedule = RoundSchedule(self.problem, min(limits.max_states, _STOPGAP_STATES), limits.max_bytes, limits.seed)
        try:
            schedule.open(budget)
        finally:
            self._earlier_bound = schedule.upper_bound

    def _has_time_to_simplify(self, budget: Budget) -> bool:
        needed = self._seconds_to_simplify
        return needed is not None and budget.remaining >= needed and not self.presolved_solver.exact

    def _simplify(self, budget: Budget) -> None:
        budget.check()
        seconds, is_hurried = budget.seconds_to_deadline, False
        is_small = self.problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE
        if not (self.exact or (is_small and self._whole.is_easy(budget))):
            share = budget.halved()
            allowed = share.seconds_to_deadline
            with contextlib.suppress(OutOfTimeError):
                found = self._presolved_anew(share)
                self.presolved_solver.release()
                self._earlier_bound = self.upper_bound
                self._working = found or self._working
            is_hurried = share.elapsed > ATTEMPT_SHARE * allowed
        self._seconds_to_simplify = SECOND_CHANCE * seconds if is_hurried else None

    def _presolved_anew(self, budget: Budget, **options: float) -> tuple[PresolvedModel, BucketSolver] | None:
        try:
            presolved = presolve_sum(self.problem, budget, **options)
        except InfeasibleError:
            self._is_refuted = True
            return None
        largest_factor = max((tables[0].size for _, tables in self.problem.groups), default=1)
        if not presolved.is_worthwhile or presolved.largest_region > max(self.limits.max_states, largest_factor):
            return None
        solver = BucketSolver(presolved.problem, self.limits, presolved.suggested_order)
        # The plain orders are a matter of luck, so the presolved model also gets the whole one's best.
        if not presolved.adds_variables and not solver.exact:
            for order in self._whole.good_orders():
                with contextlib.suppress(OutOfTimeError):
                    solver.suggest(order, budget)
        return presolved, solver

    def _polish(self, budget: Budget) -> bool:
        """Once only the slack parts the bounds, try briefly for an exact answer without near matches."""
        if not self._has_polished:
            found = self._presolved_anew(budget, max_slack=0.0)
            presolved, solver = found or (PresolvedModel.trivial(self.problem), self._whole)
            if solver.solve_within(budget.counted(SHORT_WORK + _WHOLE_FACTOR * self.presolved_solver.exact_price)):
                self._working = presolved, solver
            self._has_polished = True
        return True

    def _solve_whole(self, budget: Budget) -> bool:
        """Return whether the whole problem is exact. Once the presolved model is, try that model's order."""
        if self.presolved_solver.exact and not self._whole.exact and not self._has_tried_whole:
            order = [region.scope[0] for region in self.cover()]
            order = list(dict.fromkeys([*order, *range(len(self.problem.cards))]))
            work = min(QUERY_WORK + _WHOLE_FACTOR * self.presolved_solver.exact_price, budget.remaining / 3)
            try:
                self._whole.suggest(order, share := budget.counted(work))
                self._whole.solve_within(share)
            except OutOfTimeError:
                return False
            self._has_tried_whole = work >= QUERY_WORK
        return self._whole.exact

    def _have_survived(self, variables: Sequence[int]) -> bool:
        chosen = list(variables)
        return bool(self.presolved.surviving[chosen].all() and (self.presolved.problem.cards[chosen] > 1).all())

    def _postsolved(self, variables: Sequence[int], joint: FloatArray | None) -> FloatArray | None:
        return None if joint is None else self.presolved.restriction.postsolve_joint(list(variables), joint)
