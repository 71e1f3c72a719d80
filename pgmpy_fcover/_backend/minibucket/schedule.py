"""The size schedule of mini-buckets, for sums and for maxima.

1. Get a first bound from small regions.
2. Race partitioning heuristics on regions so small that several fit in a share of the time.
3. Grow the winner's regions to the largest on which a run can still settle.
4. Once regions can grow no more, try other heuristics at that size.
"""

import math

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.objective import Objective
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, PREPARATION_SHARE, QUERY_WORK, SHORT_WORK
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .circuit import COMPILING_PASSES
from .heuristics import BORROWING, PLAIN, Heuristics
from .runs import CoolingRun, Run
from .sizing import BucketPlan, fit_buckets, plan_buckets
from .splitting import Heuristic

# The first bound's regions have this many entries in all, and each has a number of states in this range.
_FIRST_ENTRIES = 2**23
_FIRST_STATES = 64, 1024
# A pass for the first bound may take this long, plus a price for each factor.
_FIRST_PASS_SECONDS = 0.05
# Under the user's limit on regions, the first bound may take this many times longer.
_STATED_PATIENCE = 4
# A model is dense if it has more than this many factors for each variable.
_DENSE = 8
# The race takes this share of all the time.
_RACE_SHARE = 0.17
# The race's regions are sized for this many runs. It ends after three times as many.
_RACERS = 8
# Regions grow by at most this factor at once, since prices are not trusted further.
_MOST_GROWTH = 64
# At the largest size, the search ends after this many heuristics in a row fail. In full memory, a quarter as many.
_FRUITLESS_RUNS = 16


class SizeSchedule:
    """An anytime bound on ln Z, or on the maximum of an ``objective``. Only the ``current`` run holds tables."""

    def __init__(
        self, heuristics: Heuristics, max_states: float, max_bytes: float, objective: Objective | None = None
    ) -> None:
        self._heuristics, self._max_states, self._max_bytes = heuristics, max_states, max_bytes
        self._problem, self._objective = heuristics.source.problem, objective
        self._leader: Run | None = None
        self.current: Run | None = None
        self._race_spent, self._racers, self._fruitless = 0.0, 0, 0
        self.pace = Pace(like=heuristics.source.pace)
        self.has_converged = False

    @property
    def best(self) -> Run | None:
        runs = [run for run in self._runs if run.best is not None]
        # Rounding may put a split run's bound on ln Z under an exact one.
        return min(runs, key=lambda run: (self._objective is None and not run.tree.is_exact, run.bound), default=None)

    @property
    def upper_bound(self) -> float:
        return math.inf if (best := self.best) is None else best.bound

    @property
    def retained_bytes(self) -> float:
        return sum(run.retained_bytes for run in set(self._runs))

    def release(self) -> None:
        for run in self._runs:
            run.release()

    @property
    def _runs(self) -> list[Run]:
        return [run for run in (self._leader, self.current) if run is not None]

    @property
    def room(self) -> float:
        """The bytes for another run, beside the best one's parameters."""
        best = self.best
        return self._max_bytes - (0 if best is None or best.best is None else best.best.shifts.nbytes)

    def focus_on_best(self) -> None:
        """Make the best run the current one, so that it may hold tables."""
        if (best := self.best) is not None:
            if self.current is not None and self.current is not best:
                self.current.release()
            self._leader = self.current = best

    def open(self, budget: Budget) -> None:
        """Compute a first bound on ln Z. With regions of a stated size, compare a few heuristics straight away."""
        share = budget.counted(PREPARATION_SHARE * SHORT_WORK if self._max_states < math.inf else 0.0)
        # A plan whose first pass met the deadline is kept for the next call.
        if self.current is None:
            self._begin(self._first_plan(share))
        while (run := self.current) is not None:
            passes = 1 if run.tree.is_exact else int(np.clip(QUERY_WORK / run.price.pass_seconds, 1, Run.trial_passes))
            for _ in range(passes):
                with self.pace.measuring(share):
                    run.advance(share, is_last=passes == 1 and run.price.batched_states is None)
            if (
                run.tree.is_exact
                or share.expired
                or not self._challenge(self._first_seconds, share, is_challenger=False)
            ):
                break
        self.focus_on_best()

    def open_unsplit(self, order: IntArray, budget: Budget) -> None:
        """Compute ln Z in an order that is narrow enough."""
        if self.current is None or not self.current.tree.is_exact:
            self._begin(plan_buckets(self._problem, Heuristic(order), math.inf, self.room, budget))
        self.open(budget)

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Make one pass, of the current run or of a new one."""
        budget, before, best = horizon.budget, horizon.budget.spent, self.best
        if best is None and self._objective is not None:
            # A run that cools cannot be resumed, so even the first is sized for the time.
            longest = self.pace.price(horizon.remaining, budget) / (CoolingRun.final_passes + COMPILING_PASSES)
            self._begin(self._first_plan(budget, longest))
        elif best is None or self.current is None:
            self.open(budget)
            return Status.GAINING
        elif (status := self._choose_run(best, self.current, horizon, tol)) is not Status.GAINING:
            return status
        self._make_pass(horizon._replace(remaining=horizon.remaining - (budget.spent - before)))
        self._race_spent += (budget.spent - before) * (self.current is not None and self.current.is_on_trial)
        return Status.GAINING

    def _choose_run(self, best: Run, current: Run, horizon: Horizon, tol: float) -> Status:
        """Start a new run if the current one gives way, and say whether there is any to go on with."""
        budget = horizon.budget
        # Planning a run takes about as long as compiling it.
        work = self.pace.price(horizon.remaining, budget) - 2 * best.price.setup_seconds
        pass_seconds = work / (best.final_passes + 1)
        if not current.gives_way(self._leader, pass_seconds, tol):
            return Status.GAINING
        if current is not best and current.plan.heuristic is best.plan.heuristic:
            best.outlasted_states = max(best.outlasted_states, current.plan.max_states)
        has_gained = self._leader is None or best.bound < self._leader.bound - tol
        self._fruitless = 0 if has_gained else self._fruitless + 1
        has_started = self._race(best, horizon) or self._grow(best, pass_seconds, budget)
        if has_started or self._vary(best, pass_seconds, budget):
            return Status.GAINING
        if best.is_over:
            return Status.WAITING
        self.focus_on_best()
        best.is_on_trial = False
        self.has_converged = not best.plan.is_time_bound and best.recent_gain <= tol
        return Status.CONVERGED if self.has_converged else Status.GAINING

    def _race(self, best: Run, horizon: Horizon) -> bool:
        """Start the next heuristic on trial, while the race has time left or ranking the factors looks promising."""
        budget, price, allowance = horizon.budget, best.price, _RACE_SHARE * horizon.total
        preparing = 2 * (price.setup_seconds + self._heuristics.source.finder.min_fill_seconds(budget))
        one_more = self.pace.seconds(preparing + best.trial_passes * price.pass_seconds, budget)
        if not best.plan.is_time_bound or self._racers >= 3 * _RACERS:
            return False
        is_owed = one_more < PREPARATION_SHARE * horizon.remaining and self._heuristics.favours_strengths(
            self._beliefs, budget
        )
        if self._race_spent + one_more >= allowance and not is_owed:
            return False
        self._racers += 1
        # Preparing a run takes about as long as its trial.
        pass_seconds = max(self.pace.price(allowance / _RACERS, budget) / (2 * best.trial_passes), price.pass_seconds)
        # The leader first moves up to the size at which the others will challenge it.
        started = self._grow(best, pass_seconds, budget)
        started = started or self._vary(best, 3 * pass_seconds, budget, most=best.plan.max_states)
        if started and self.current is not None:
            self.current.is_on_trial = True
        return started

    @property
    def _beliefs(self) -> FloatArray | None:
        """The beliefs under which to rank factors. Those of a run that ranked them are the sharper."""
        run = self.current if self.current is not None and self.current.plan.heuristic.strengths else self.best
        return None if run is None or self._objective is not None else run.beliefs

    def _grow(self, best: Run, pass_seconds: float, budget: Budget) -> bool:
        """Start the best heuristic on regions whose passes take ``pass_seconds``, if those are larger."""
        growth, old = min(pass_seconds / best.price.pass_seconds, _MOST_GROWTH), best.plan
        if not old.is_time_bound or old.tree.is_exact or growth <= 2:
            return False
        plan = self._fit(old.heuristic, growth * old.price.pass_seconds, budget, guess=old.max_states * growth)
        if plan.max_states > max(old.max_states, best.outlasted_states) or plan.tree.is_exact:
            self._fruitless = 0
            return self._begin(plan)
        best.plan = old._replace(is_time_bound=plan.is_time_bound)
        return False

    def _vary(self, best: Run, pass_seconds: float, budget: Budget, most: float = math.inf) -> bool:
        """Start an untried heuristic as a challenger, if one could still win."""
        patience = _FRUITLESS_RUNS if self._max_states < math.inf else _FRUITLESS_RUNS // 4
        is_spent = self._fruitless >= patience and not best.plan.is_time_bound
        # A challenger with much shorter passes than the leader has regions that are too small to win.
        can_win = pass_seconds >= ATTEMPT_SHARE * best.price.pass_seconds and not is_spent
        return can_win and self._challenge(pass_seconds, budget, most)

    def _challenge(
        self, pass_seconds: float, budget: Budget, most: float = math.inf, is_challenger: bool = True
    ) -> bool:
        best = self.best
        assert best is not None
        if (heuristic := self._heuristics.fresh(best.plan, self._beliefs, budget)) is None:
            return False
        return self._begin(self._fit(heuristic, pass_seconds, budget, best.plan.max_states, most), is_challenger)

    @property
    def _first_seconds(self) -> float:
        """The priced seconds that a pass for the first bound may take."""
        patience = _STATED_PATIENCE if self._max_states < math.inf else 1
        return patience * (_FIRST_PASS_SECONDS + prices.FACTOR * self._problem.factor_count)

    def _first_plan(self, budget: Budget, longest: float = 0.0) -> BucketPlan:
        """Return a plan with small regions, or with passes of ``longest``."""
        factors, objective, seconds = self._problem.factor_count, self._objective, self._first_seconds
        states = float(np.clip(_FIRST_ENTRIES / (factors + 1), *_FIRST_STATES))
        # Borrowing pays under a limit on regions, and for maxima of sums or of dense models. Elsewhere size pays more.
        borrows = objective is not None and (objective.summed.any() or factors > _DENSE * self._problem.free_count)
        if objective is not None:
            states, seconds = math.inf, max(longest, _FIRST_PASS_SECONDS / 3 + prices.STEP * factors)
        elif self._max_states < math.inf:
            states = self._max_states
            borrows = states * factors * prices.ENTRY < seconds
        # At low temperature, matching settles far sooner in the adapted order.
        adapted = None if objective is None or borrows else self._heuristics.adapted(budget)
        return self._fit(
            adapted or self._heuristics.first(BORROWING if borrows else PLAIN), seconds, budget, most=states
        )

    def _begin(self, plan: BucketPlan, is_challenger: bool = False) -> bool:
        self.release()
        run = Run(self._problem, plan) if self._objective is None else CoolingRun(self._objective, plan)
        run.is_challenger = is_challenger
        self._leader, self.current = self.best, run
        return True

    def _make_pass(self, horizon: Horizon) -> None:
        run, budget = self.current, horizon.budget
        assert run is not None
        # A run is planned in vain unless it makes its trial passes, so those may overrun the horizon.
        each, owed = self.pace.seconds(run.price.pass_seconds, budget), run.trial_passes - len(run.trajectory)
        owed_in_time = min(owed, budget.seconds_to_deadline / each / 2)
        with self.pace.measuring(budget):
            run.make_pass(budget, max(0.0 if run.is_on_trial else horizon.remaining / each, owed_in_time))

    def _fit(
        self, heuristic: Heuristic, seconds: float, budget: Budget, guess: float | None = None, most: float = math.inf
    ) -> BucketPlan:
        plan = fit_buckets(self._problem, heuristic, min(most, self._max_states), self.room, seconds, budget, guess)
        return plan._replace(is_time_bound=True) if most < 2 * plan.max_states <= self._max_states else plan
