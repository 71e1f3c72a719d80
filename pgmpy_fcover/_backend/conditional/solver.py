"""The conditional class's solver. It bounds ln Z on the presolved model, and turns to the whole for marginals."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._messages import warn
from ..exact.orders import OrderFinder
from ..exact.search import OrderCache
from ..model.arrays import BoolArray, FloatArray
from ..model.flat import is_slow_in_python
from ..model.graph import has_several_components
from ..model.problem import Problem
from ..model.sat import InfeasibleError
from ..model.ties import simplified
from ..presolve.negligible import pruning_of
from ..presolve.presolved import PresolvedModel
from ..presolve.reduce import presolve_sum, presolve_within, reduce_sum
from ..runtime.allowances import (
    ATTEMPT_SHARE,
    QUERY_WORK,
    SECOND_CHANCE,
    SHORT_WORK,
    SIDE_MEMORY,
    TIGHTENING_WORK,
    TOLERANCE,
    TRIAL_SHARE,
)
from ..runtime.anytime import Horizon
from ..runtime.budget import Budget, OutOfTimeError
from ..solver import Limits, Outlook, Solver, WeightedRegion
from .buckets import BucketSolver
from .components import NarrowComponents

# Tables get this share of the memory limit, less these bytes. The rest is for other evidence sets and the allocator.
_USABLE_MEMORY = 0.8
_RESERVED_BYTES = 2**24
# Once the presolved model is exact, the whole one may take this many times as long.
_WHOLE_FACTOR = 6.0
# A slack under this share of ln Z is a hundredth of the rounding that an exact answer may have.
_ROUNDING = 1e-11
# States are dropped only if elimination would visit more than 2 to this power of entries.
_OUT_OF_REACH = 42
# With more factors than this, looking in Python whether the whole problem is easy costs more than simplifying it.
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

    def solver_for(self, problem: Problem) -> "ConditionalSolver":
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
        self._components: NarrowComponents | None = None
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
        marginals, known = super().known_marginals(budget)
        if (components := self._narrow_components(budget)) is not None:
            components.fill_marginals(marginals, known, budget)
        return marginals, known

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
        components = self._narrow_components(budget)
        return None if components is None else components.exact_joint(variables, budget)

    def _narrow_components(self, budget: Budget) -> NarrowComponents | None:
        with contextlib.suppress(OutOfTimeError):
            if self._components is None and not self.exact and has_several_components(self.problem):
                self._components = NarrowComponents(self.problem, self.limits, self._whole.opened_order(budget), budget)
        return self._components

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        if self._have_survived(variables):
            return self._postsolved(variables, self.presolved_solver.local_joint(variables))
        return self._whole.local_joint(variables)

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        return self._whole.clamped_log_partition(allowed, budget)

    def cover(self) -> Callable[[], list[WeightedRegion]]:
        """Return a function that lists the regions of the best bound so far, without auxiliary variables."""
        if self.upper_bound < self.presolved_solver.upper_bound:
            return self._whole.cover()
        count, presolved, regions = len(self.problem.cards), self.presolved, self.presolved_solver.cover()

        def listed() -> list[WeightedRegion]:
            summed = [WeightedRegion(scope, 1.0, ()) for scope in presolved.eliminated_regions]
            gone = {region.scope[0] for region in summed}
            return summed + [
                WeightedRegion(tuple(v for v in scope if v < count), weight, tuple(v for v in receiver if v < count))
                for scope, weight, receiver in regions()
                if scope[0] < count and scope[0] not in gone
            ]

        return listed

    def _has_time_to_simplify(self, budget: Budget) -> bool:
        needed = self._seconds_to_simplify
        return needed is not None and budget.remaining >= needed and not self.presolved_solver.exact

    def _simplify(self, budget: Budget) -> None:
        budget.check()
        seconds, is_hurried = budget.seconds_to_deadline, False
        is_quick = self.problem.factor_count <= MOST_FACTORS_TO_TRY_WHOLE or is_slow_in_python(self.problem)
        if not (self.exact or (is_quick and self._whole.is_easy(budget))):
            share = budget.halved()
            allowed = share.seconds_to_deadline
            # If the search for orders took much of the time, there is none for a second search.
            is_hurried = (
                is_slow_in_python(self.problem) and budget.seconds_to_deadline < (1 - 2 * TRIAL_SHARE) * seconds
            )
            with contextlib.suppress(OutOfTimeError):
                found = self._presolved_anew(share, is_hurried=is_hurried)
                self.presolved_solver.release()
                self._earlier_bound = self.upper_bound
                self._working = found or self._working
            is_hurried |= share.elapsed > ATTEMPT_SHARE * allowed
        self._seconds_to_simplify = SECOND_CHANCE * seconds if is_hurried else None

    def _presolved_anew(
        self, budget: Budget, *, is_hurried: bool = False, most_dropped: float = TOLERANCE, **options: float
    ) -> tuple[PresolvedModel, BucketSolver] | None:
        try:
            presolved = self._pruned(presolve_sum(self.problem, budget, **options), most_dropped, budget, options)
        except InfeasibleError:
            self._is_refuted = True
            return None
        largest_factor = max((tables[0].size for _, tables in self.problem.groups), default=1)
        if not presolved.is_worthwhile or presolved.largest_region > max(self.limits.max_states, largest_factor):
            return None
        is_alike = not presolved.adds_variables and 2 * presolved.problem.factor_count > self.problem.factor_count
        if is_hurried and is_alike and (orders := self._whole.good_orders()):
            return presolved, BucketSolver(presolved.problem, self.limits, orders[0])
        solver = BucketSolver(presolved.problem, self.limits, presolved.suggested_order)
        # The plain orders are a matter of luck, so the presolved model also gets the whole one's best.
        if not presolved.adds_variables and not solver.exact:
            for order in self._whole.good_orders():
                with contextlib.suppress(OutOfTimeError):
                    solver.suggest(order, budget)
        return presolved, solver

    def _pruned(self, plain: PresolvedModel, most: float, budget: Budget, options: dict[str, Any]) -> PresolvedModel:
        """Presolve again without the negligible states, if there are many and ``plain`` is too wide to eliminate."""
        limits = self.limits
        if limits.max_states < math.inf or not plain.problem.free_count:
            return plain
        if (pruning := pruning_of(self.problem, most, SIDE_MEMORY * limits.max_bytes, budget)) is None:
            return plain
        finder = OrderFinder(plain.problem, limits.seed)
        if finder.min_fill(finder.patience(budget)).log2_cost < _OUT_OF_REACH:
            return plain
        return pruning.paid_by(
            presolve_within(pruning.kept, partial(reduce_sum, budget=budget, **options), self.problem)
        )

    def _polish(self, budget: Budget) -> bool:
        """Once only the slack parts the bounds, try briefly for an exact answer without near matches."""
        if not self._has_polished:
            found = self._presolved_anew(budget, most_dropped=_ROUNDING, max_slack=0.0)
            presolved, solver = found or (PresolvedModel.trivial(self.problem), self._whole)
            if solver.solve_within(budget.counted(SHORT_WORK + _WHOLE_FACTOR * self.presolved_solver.exact_price)):
                self._working = presolved, solver
            self._has_polished = True
        return True

    def _solve_whole(self, budget: Budget) -> bool:
        """Return whether the whole problem is exact. Once the presolved model is, try that model's order."""
        if self.presolved_solver.exact and not self._whole.exact and not self._has_tried_whole:
            count, gone = len(self.problem.cards), [block[:, 0] for block in self.presolved.eliminated_blocks]
            order = np.concatenate([*gone, self.presolved_solver.opened_order(budget), np.arange(count)])
            order = order[np.sort(np.unique(order, return_index=True)[1][:count])]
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
