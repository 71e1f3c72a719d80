"""Choose mini-buckets as time allows: race orders on small regions, then grow the winner's."""

import math
from typing import NamedTuple

from ..exact.search import ExactSearch
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .descent import BucketDescent
from .heuristics import BORROWING, PLAIN, Heuristics
from .sizing import BucketPlan, fit_buckets
from .splitting import Heuristic

# The first bound's regions share this many entries, within these sizes: tight enough to use, and quick.
_FIRST_ENTRIES, _FEWEST_FIRST_STATES, _MOST_FIRST_STATES = 2**23, 64, 1024
# Its passes may take this long, plus this much for each factor, which is little beside planning it a second time.
_FIRST_PASS_SECONDS, _SECONDS_PER_FACTOR = 0.05, 5e-6
# With regions of a stated size, its passes may be this much longer, and it compares heuristics for this much work.
_STATED_PATIENCE, _OPENING_WORK = 4, 0.25
# A pass over regions that borrow costs this much for each state and factor.
_BORROWING_SECONDS = 1e-8
# Runs are compared after this many passes; fewer would favour the ones that merely start well.
_TRIAL_PASSES = 4
# The last regions are sized so that about this many passes fit. Larger ones would not settle.
_FINAL_PASSES = 9
# Planning and compiling a run takes about as long as this many passes, or as compiling the last one this often.
_PASSES_TO_PREPARE, _SETUPS_TO_PREPARE = 4, 2
# The race takes this share of all the time, sized for this many heuristics, and ends sooner after the most.
_RACE_SHARE, _RACERS, _MOST_RACERS = 0.17, 8, 24
# Racers get the leader's size of region even if their passes are this much longer: overhead fades as regions grow.
_RACING_SLACK = 3
# Regions grow if passes can be this much longer, but by no more than the most at once: prices are not trusted further.
_LEAST_GROWTH, _MOST_GROWTH = 2, 64
# An unsettled run gives way to regions whose passes can be this much longer.
_URGENT_GROWTH = 3
# A run has settled when its last passes gained less than this share of all that it gained.
_SETTLED_GAIN = 0.004
# A challenger with passes shorter than this share of the leader's has regions too small to win.
_WEAKEST_CHALLENGER = 0.7
# Once regions can grow no more, this many heuristics in a row may fail before convergence. Where it is memory
# that stops them, runs are long, and branching can go on from there.
_FRUITLESS_RUNS, _FRUITLESS_RUNS_IN_FULL_MEMORY = 16, 4


class Horizon(NamedTuple):
    """The seconds that a schedule may still count on, and has in all, in the measure of ``budget``."""

    budget: Budget
    remaining: float
    total: float

    @staticmethod
    def of(budget: Budget, spent: float, default_work: float) -> "Horizon":
        """Under a limit on iterations alone, the horizon moves out as time is spent."""
        remaining = budget.remaining if budget.remaining < math.inf else max(default_work, spent)
        return Horizon(budget, remaining, spent + remaining)


class Run(BucketDescent):
    """Descent on one plan. A challenger is dropped as soon as it falls behind the leader's pace."""

    def __init__(self, search: ExactSearch, plan: BucketPlan, is_challenger: bool) -> None:
        super().__init__(search.problem, plan.tree, plan.price)
        self.plan, self.is_challenger = plan, is_challenger
        # A run on trial is there to be compared, and gives way after a few passes.
        self.is_on_trial = self.is_racer = False
        # The largest regions of the same heuristic that had their turn and did not beat this run.
        self.outlasted_states = 0.0

    @property
    def recent_gain(self) -> float:
        trajectory = self.trajectory
        return trajectory[-1 - _TRIAL_PASSES] - trajectory[-1] if len(trajectory) > _TRIAL_PASSES else math.inf

    def has_settled(self, tol: float) -> bool:
        return self.recent_gain <= max(tol, _SETTLED_GAIN * (self.trajectory[0] - self.bound))


class SizeSchedule:
    """A sequence of runs, of which only the current one holds tables."""

    def __init__(self, search: ExactSearch, max_states: float, max_bytes: float, fixed_order: bool) -> None:
        self._search, self._max_states, self._max_bytes = search, max_states, max_bytes
        self._heuristics = Heuristics(search, fixed_order)
        self._leader: Run | None = None
        self._current: Run | None = None
        self._race_spent, self._racers, self._fruitless = 0.0, 0, 0
        self._pace = Pace(like=search.pace)
        # The first heuristic that needs no split is handed over, since exact elimination serves it better.
        self.unsplit: Heuristic | None = None
        self.hands_over = True

    @property
    def best(self) -> Run | None:
        runs = [run for run in (self._leader, self._current) if run is not None and run.best is not None]
        return min(runs, key=lambda run: run.bound, default=None)

    @property
    def retained_bytes(self) -> float:
        return sum(run.retained_bytes for run in {self._leader, self._current} if run is not None)

    @property
    def room(self) -> float:
        """The bytes for another run, beside the best one's parameters."""
        best = self.best
        return self._max_bytes - (0 if best is None or best.best is None else best.best.shifts.nbytes)

    def release(self) -> None:
        for run in (self._current, self._leader):
            if run is not None:
                run.release()

    def focus_on_best(self) -> None:
        """Make the best run the current one, so that it may hold tables."""
        if (best := self.best) is not None:
            if self._current is not None and self._current is not best:
                self._current.release()
            self._leader = self._current = best

    def open(self, budget: Budget) -> None:
        """Compute a first bound. With regions of a stated size, compare a few heuristics straight away."""
        factors = self._search.problem.factor_count
        seconds, style, work = _FIRST_PASS_SECONDS + _SECONDS_PER_FACTOR * factors, PLAIN, 0.0
        states = min(_MOST_FIRST_STATES, max(_FEWEST_FIRST_STATES, _FIRST_ENTRIES / (factors + 1)))
        if self._max_states < math.inf:
            states, seconds, work = self._max_states, _STATED_PATIENCE * seconds, _OPENING_WORK
            # Borrowing pays where the size of regions is what limits them; elsewhere larger regions pay more.
            style = BORROWING if states * factors * _BORROWING_SECONDS < seconds else PLAIN
        share = budget.counted(work)
        plan: BucketPlan | None = self._fit(self._heuristics.first(style), seconds, share, most=states)
        while plan is not None and self._begin(plan):
            for _ in range(_TRIAL_PASSES):
                self._advance(share)
            plan = None if share.expired else self._challenger(seconds, share)
        self.focus_on_best()

    def step(self, horizon: Horizon, tol: float) -> bool:
        """Make one pass, of the current run or of a new one; return whether nothing is left to try."""
        budget, before, best = horizon.budget, horizon.budget.spent, self.best
        if best is None or self._current is None:
            self.open(budget)
            return False
        left = self._pace.price(horizon.remaining, budget) - _SETUPS_TO_PREPARE * best.price.setup_seconds
        pass_seconds = left / (_FINAL_PASSES + 1)
        if self._has_run_its_course(self._current, pass_seconds, tol):
            if self._current is not best and self._current.plan.heuristic is best.plan.heuristic:
                best.outlasted_states = max(best.outlasted_states, self._current.plan.max_states)
            gained = self._leader is None or best.bound < self._leader.bound - tol
            self._fruitless = 0 if gained else self._fruitless + 1
            started = (
                self._race_orders(best, horizon)
                or self._grow_regions(best, pass_seconds, budget)
                or self._vary_heuristic(best, pass_seconds, budget)
            )
            if not started:
                self.focus_on_best()
                best.is_on_trial = False
                if not best.plan.is_time_bound and best.recent_gain <= tol:
                    return True
        self._advance(budget)
        self._race_spent += (budget.spent - before) * self._current.is_racer
        return False

    def _race_orders(self, best: Run, horizon: Horizon) -> bool:
        """Start the next heuristic on regions so small that several fit in a share of the time, while that lasts."""
        budget, price = horizon.budget, best.price
        allowance = _RACE_SHARE * horizon.total
        preparing = _SETUPS_TO_PREPARE * (price.setup_seconds + self._search.finder.min_fill_seconds)
        one_more = self._pace.seconds(preparing + _TRIAL_PASSES * price.pass_seconds, budget)
        is_on = best.plan.is_time_bound and self._racers < _MOST_RACERS and self._race_spent + one_more < allowance
        if self._current is not None and self._current.is_racer:
            self._current.is_racer = False
        if not is_on:
            return False
        self._racers += 1
        each = self._pace.price(allowance / _RACERS, budget) / (_TRIAL_PASSES + _PASSES_TO_PREPARE)
        pass_seconds = max(each, price.pass_seconds)
        # The leader first moves up to the size at which the others will challenge it.
        if not self._grow_regions(best, pass_seconds, budget) and not self._vary_heuristic(
            best, _RACING_SLACK * pass_seconds, budget, most=best.plan.max_states
        ):
            return False
        assert self._current is not None
        self._current.is_racer = self._current.is_on_trial = True
        return True

    def _grow_regions(self, best: Run, pass_seconds: float, budget: Budget) -> bool:
        """Start the best heuristic on regions whose passes take ``pass_seconds``, if those are larger."""
        growth = min(pass_seconds / best.price.pass_seconds, _MOST_GROWTH)
        if not best.plan.is_time_bound or growth <= _LEAST_GROWTH:
            return False
        old = best.plan
        plan = self._fit(old.heuristic, growth * old.price.pass_seconds, budget, guess=old.max_states * growth)
        if plan.max_states > max(old.max_states, best.outlasted_states) or plan.tree.is_exact:
            self._fruitless = 0
            return self._begin(plan)
        best.plan = old._replace(is_time_bound=plan.is_time_bound)
        return False

    def _vary_heuristic(self, best: Run, pass_seconds: float, budget: Budget, most: float = math.inf) -> bool:
        """Start an untried heuristic as a challenger, if one could still win."""
        if pass_seconds < _WEAKEST_CHALLENGER * best.price.pass_seconds:
            return False
        patience = _FRUITLESS_RUNS if self._max_states < math.inf else _FRUITLESS_RUNS_IN_FULL_MEMORY
        if self._fruitless >= patience and not best.plan.is_time_bound:
            return False
        plan = self._challenger(pass_seconds, budget, most)
        return plan is not None and self._begin(plan, is_challenger=True)

    def _has_run_its_course(self, run: Run, pass_seconds: float, tol: float) -> bool:
        passes, leader = len(run.trajectory), self._leader
        if passes < _TRIAL_PASSES:
            return False
        if run.is_challenger and leader is not None and run.bound > leader.trajectory[:passes][-1]:
            return True
        # Where passes are cheap beside compiling, a run gets more of them before it gives way.
        if passes < min(run.price.setup_seconds / run.price.pass_seconds, _FINAL_PASSES):
            return False
        if run.is_challenger and leader is not None and leader.bound < run.bound and passes < len(leader.trajectory):
            return False
        if run.is_on_trial or (run.plan.is_time_bound and pass_seconds > _URGENT_GROWTH * run.price.pass_seconds):
            return True
        return run.has_settled(tol)

    def _begin(self, plan: BucketPlan, is_challenger: bool = False) -> bool:
        if plan.tree.is_exact and self.unsplit is None and self.hands_over:
            self.unsplit = plan.heuristic
            return False
        self.release()
        self._leader = self.best
        self._current = Run(self._search, plan, is_challenger)
        return True

    def _advance(self, budget: Budget) -> None:
        assert self._current is not None
        with self._pace.measuring(budget):
            self._current.advance(budget)

    def _challenger(self, pass_seconds: float, budget: Budget, most: float = math.inf) -> BucketPlan | None:
        best = self.best
        assert best is not None
        heuristic = self._heuristics.fresh(best.plan.heuristic, budget, varies_style=not best.plan.is_time_bound)
        if heuristic is None:
            return None
        return self._fit(heuristic, pass_seconds, budget, guess=best.plan.max_states, most=most)

    def _fit(
        self, heuristic: Heuristic, seconds: float, budget: Budget, guess: float | None = None, most: float = math.inf
    ) -> BucketPlan:
        states = min(most, self._max_states)
        plan = fit_buckets(self._search.problem, heuristic, states, self.room, seconds, budget, guess)
        return plan._replace(is_time_bound=True) if most < 2 * plan.max_states <= self._max_states else plan
