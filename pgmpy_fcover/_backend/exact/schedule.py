"""The schedule of exact elimination: when to search for a tree, when to run one, and when to give it up."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..exact.elimination import Elimination, PartialSum
from ..exact.search import ExactSearch, OrderCache
from ..model.arrays import IntArray
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE
from ..runtime.anytime import Horizon
from ..runtime.budget import Budget
from ..runtime.pace import FallingBehindError, Pace, PacedBudget
from ..runtime.workers import current_workers
from .pricing import plan_for_workers
from .trees import ExactPlan

# The first bound is exact if that is priced under this many seconds.
_FIRST_EXACT_WORK = 0.4
# An elimination is begun if it should take no more than this share of the time left.
_FITTING_SHARE = 0.9
# The first elimination is expected to run at this ratio to the search's pace. A wrong guess is soon noticed.
_HOPE = 0.75
# Before an elimination that needs most of the time, a bound to fall back on gets this share of all the time.
_FALLBACK_SHARE = 0.15


class Attempt(NamedTuple):
    """An elimination, with the slices that it has finished."""

    plan: ExactPlan
    partial_sum: PartialSum = PartialSum()

    @property
    def price_left(self) -> float:
        return self.plan.seconds * (1 - self.partial_sum.slices / self.plan.slice_count)


class EliminationSchedule:
    """Searches for a contraction tree while that pays, and runs the best one once it fits the time.

    ``make_room`` is called before each elimination. Unless it ``seeks_exact``, the search is kept short.
    """

    def __init__(self, search: ExactSearch, seeks_exact: bool, make_room: Callable[[], None]) -> None:
        self.search, self._seeks_exact, self._make_room = search, seeks_exact, make_room
        self.pace = Pace(like=search.pace, hope=_HOPE)
        self._attempt: Attempt | None = None
        self._plans_for_workers: dict[tuple[ExactPlan, int], ExactPlan] = {}
        # The log of the sum of the slices finished so far, which is at most ln Z.
        self.partial_sum = -math.inf

    @property
    def solution(self) -> Attempt | None:
        """The elimination, once it is complete."""
        attempt = self._attempt
        return attempt if attempt is not None and attempt.partial_sum.slices == attempt.plan.slice_count else None

    @property
    def cheapest(self) -> Attempt | None:
        """The elimination that has least left to do: the one begun, or the best plan found since."""
        plan, begun = self.search.plan, self._attempt
        return begun if plan is None or (begun is not None and begun.price_left <= plan.seconds) else Attempt(plan)

    def is_easy(self, budget: Budget, order_cache: OrderCache) -> bool:
        self.search.open(budget, order_cache)
        affordable = PREPARATION_SHARE * budget.seconds_to_deadline / self.pace.ratio
        return self.search.is_cheap(min(_FIRST_EXACT_WORK, affordable))

    def seek_exact(self, horizon: Horizon, spent_on_bound: float) -> Horizon | None:
        """Search for a tree or eliminate, if either is due. Otherwise return the time that a bound may plan for.

        That is ``horizon`` itself, or less if the bound is only there to fall back on during a long elimination.
        """
        budget = horizon.budget
        self.search.open(budget)
        # Counted work cannot run late, and needs nothing to fall back on.
        owed = 0.0 if budget.is_counted else max(_FALLBACK_SHARE * horizon.total - spent_on_bound, 0.0)
        seconds, room = self._elimination_seconds(budget), _FITTING_SHARE * (horizon.remaining - owed)
        # If a plan only just fits, more search would leave too little time to run it.
        fits_narrowly = not budget.is_counted and ATTEMPT_SHARE * room < seconds <= room
        if not fits_narrowly and self._is_search_due(horizon):
            self.search.improve(budget.part(horizon.remaining))
        elif owed > 0 and MAIN_SHARE * horizon.remaining < seconds <= room:
            return Horizon(budget, owed, _FALLBACK_SHARE * horizon.total)
        elif seconds <= (MAIN_SHARE if owed > 0 else _FITTING_SHARE) * horizon.remaining:
            self.eliminate(self._quickest(budget), budget)
        else:
            return horizon
        return None

    def _is_search_due(self, horizon: Horizon) -> bool:
        budget, search = horizon.budget, self.search
        spent = horizon.total - horizon.remaining
        if not self._seeks_exact and search.spent >= PREPARATION_SHARE * (spent - _FIRST_EXACT_WORK):
            return False
        return search.is_worth_improving(search.pace.price(horizon.total, budget), current_workers().planned(budget))

    def solve_within(self, budget: Budget) -> None:
        """Search for a tree, and eliminate if one fits."""
        if self.search.find(budget) is not None:
            self.eliminate(self.cheapest, budget)

    def finish(self, budget: Budget) -> None:
        """Run the quickest elimination known, if it should end in time and for as long as it keeps pace."""
        if self.solution is None and self._elimination_seconds(budget) < budget.remaining:
            self.eliminate(self._quickest(budget), budget)

    def _quickest(self, budget: Budget) -> Attempt | None:
        """Return the cheapest elimination, in more slices if it is not begun and the workers need them."""
        attempt, workers = self.cheapest, current_workers().planned(budget)
        if attempt is None or attempt.partial_sum.slices or workers == 1:
            return attempt
        if (key := (attempt.plan, workers)) not in self._plans_for_workers:
            self._plans_for_workers = {key: plan_for_workers(attempt.plan, workers)}
        return Attempt(self._plans_for_workers[key])

    def _elimination_seconds(self, budget: Budget) -> float:
        if (attempt := self._quickest(budget)) is None:
            return math.inf
        workers = current_workers()
        gain = attempt.plan.speedup(workers.planned(budget))
        starting = prices.WORKER if gain > 1 and not workers.has_started else 0.0
        return self.pace.seconds(attempt.price_left / gain, budget) + starting

    def eliminate_in_order(self, order: Sequence[int] | IntArray, budget: Budget) -> None:
        """Eliminate in an order that is known to need no split."""
        plan = self.search.adopt(order, budget)
        self.eliminate(None if plan is None else Attempt(plan), budget)

    def eliminate(self, attempt: Attempt | None, budget: Budget) -> None:
        """Go on with an elimination for as long as it is on time. Finished slices are kept either way."""
        if attempt is None:
            return
        self._make_room()
        elimination, workers = Elimination(self.search.problem, attempt.plan, budget), current_workers()
        if attempt.plan.is_worth_sharing:
            workers.deliver(elimination, budget)
        elimination.budget = PacedBudget(budget, attempt.price_left)
        gain = attempt.plan.speedup(workers.count if workers.would_share(budget) else 1)
        with contextlib.suppress(FallingBehindError), self.pace.measuring(budget, gain):
            for partial_sum in elimination.partial_sums(attempt.partial_sum):
                self._attempt = attempt._replace(partial_sum=partial_sum)
                self.partial_sum = max(self.partial_sum, partial_sum.log_sum)
