"""Choose mini-buckets as time allows: race orders on small regions, then grow the winner's."""

import math
from collections.abc import Iterator

from .._backend.bucket_descent import BucketDescent
from .._backend.budget import Budget
from .._regions.bucket_sizing import BucketPlan, fit_buckets, plan_buckets
from .._regions.minibuckets import Recipe
from .exact_search import ExactSearch

_FIRST_STATES = 256
_FIRST_PASS_SECONDS = 0.05
_OPENING_WORK = 0.25
_TRIAL_PASSES = 4
# Large regions are chosen so that about this many passes fit; fewer or more ended higher.
_FINAL_PASSES = 11
_RACE_SHARE = 0.15
_MOST_RACERS = 24
_LARGEST_GROWTH = 128
_FRUITLESS_RUNS = 16


class BucketLadder:
    """A sequence of runs, each a `BucketDescent`. Only the current one holds tables."""

    def __init__(self, search: ExactSearch, max_states: float, max_bytes: float, fixed_order: bool) -> None:
        self._search, self._problem = search, search.problem
        self._max_states, self._max_bytes, self._fixed_order = max_states, max_bytes, fixed_order
        self._leader: tuple[BucketPlan, BucketDescent] | None = None
        self._current: tuple[BucketPlan, BucketDescent] | None = None
        self._tried: set[tuple[int, int]] = set()
        self._states = 0.0
        self._racing = self._at_ceiling = False
        self._race_states, self._race_spent, self._racers, self._fruitless = 0.0, 0.0, 0, 0
        self._slowdown = 1.0
        # An order that needs no split, which exact elimination serves better.
        self.unsplit: Recipe | None = None
        self.hands_over = True

    @property
    def best(self) -> BucketDescent | None:
        return None if (best := self._best()) is None else best[1]

    @property
    def retained_bytes(self) -> float:
        return sum(
            run.retained_bytes for run in {entry[1] for entry in (self._leader, self._current) if entry}
        )

    def release(self) -> None:
        for entry in (self._current, self._leader):
            if entry is not None:
                entry[1].release()

    def focus_on_best(self) -> None:
        """Make the best run the current one, so that it may hold tables."""
        if (best := self._best()) is not None:
            self._resume(best)

    def open(self, budget: Budget) -> None:
        """Compute a first bound. With regions of a stated size, compare a few recipes straight away."""
        stated = self._max_states < math.inf
        share = budget.counted(_OPENING_WORK if stated else 0.0)
        states = self._max_states if stated else _FIRST_STATES
        # A large model may take as long over a pass as it takes anyway with the smallest regions.
        seconds = (4 if stated else 1) * (_FIRST_PASS_SECONDS + 2e-6 * self._problem.factor_count)
        recipe = Recipe(self._search.orders[0].variables, *_STYLES[0])
        self._tried.add((0, 0))
        plan = fit_buckets(self._problem, recipe, states, self._max_bytes, seconds, share)
        self._at_ceiling = plan.max_states >= self._max_states
        while self._begin(plan):
            for _ in range(_TRIAL_PASSES):
                self._advance(share)
            if share.expired or (following := self._fresh_plan(plan.max_states, share)) is None:
                break
            plan = following
        self.focus_on_best()

    def step(self, budget: Budget, remaining: float, total: float, tol: float) -> bool:
        """Make one pass, of the current run or of a new one; return whether all is tried."""
        before = budget.spent
        finished = self._current is None or self._is_finished(*self._current, remaining, tol)
        if finished and not self._begin_another(budget, remaining, total, tol):
            best = self._best()
            if self.unsplit is not None or best is None:
                return False
            self._resume(best)
            if self._at_ceiling and _gain(best[1]) <= tol:
                return True
        self._advance(budget)
        self._race_spent += (budget.spent - before) * self._racing
        return False

    def _best(self) -> tuple[BucketPlan, BucketDescent] | None:
        entries = [entry for entry in (self._leader, self._current) if entry and entry[1].best is not None]
        return min(entries, key=lambda entry: entry[1].bound, default=None)

    def _resume(self, entry: tuple[BucketPlan, BucketDescent]) -> None:
        if self._current is not None and self._current is not entry:
            self._current[1].release()
        self._leader = self._current = entry

    def _begin(self, plan: BucketPlan) -> bool:
        if plan.tree.is_exact and self.unsplit is None and self.hands_over:
            self.unsplit = plan.recipe
            return False
        self.release()
        self._leader, self._states = self._best(), plan.max_states
        self._current = plan, BucketDescent(self._problem, plan.tree, plan.price)
        return True

    def _advance(self, budget: Budget) -> None:
        assert self._current is not None
        run, before = self._current[1], budget.spent
        run.advance(budget)
        if len(run.trajectory) > 1 and run.price.pass_seconds > 0.01:
            self._slowdown += 0.3 * (
                min((budget.spent - before) / run.price.pass_seconds, 10) - self._slowdown
            )

    def _is_finished(self, plan: BucketPlan, run: BucketDescent, remaining: float, tol: float) -> bool:
        passes, leader = len(run.trajectory), self._leader
        if passes < _TRIAL_PASSES:
            return False
        if leader is not None and leader[1] is not run and leader[0].max_states >= plan.max_states:
            rival = leader[1].trajectory
            if run.bound > rival[min(passes, len(rival)) - 1]:
                return True
        has_time_to_grow = remaining > 4 * _FINAL_PASSES * run.price.pass_seconds * self._slowdown
        if self._racing or (has_time_to_grow and not self._at_ceiling):
            return True
        return _gain(run) <= max(tol, 0.004 * (run.trajectory[0] - run.bound))

    def _begin_another(self, budget: Budget, remaining: float, total: float, tol: float) -> bool:
        best = self._best()
        if best is None:
            self.open(budget)
            return self._current is not None
        gained = self._leader is None or best[1].bound < self._leader[1].bound - tol
        self._fruitless = 0 if gained else self._fruitless + 1
        pass_seconds = remaining / (_FINAL_PASSES + 1) / self._slowdown
        plan = None
        if not self._at_ceiling and self._race_spent < _RACE_SHARE * total and self._racers < _MOST_RACERS:
            plan = self._racer(best[0], total, budget)
        self._racing = plan is not None
        if plan is None and not self._at_ceiling and pass_seconds > 1.5 * best[0].price.pass_seconds:
            plan = self._grown(best[0], pass_seconds, budget)
        if (
            plan is None
            and pass_seconds > 0.5 * best[0].price.pass_seconds
            and (self._fruitless < _FRUITLESS_RUNS or not self._at_ceiling)
        ):
            plan = self._fresh_plan(self._states, budget)
        return plan is not None and self._begin(plan)

    def _racer(self, best: BucketPlan, total: float, budget: Budget) -> BucketPlan | None:
        seconds = _RACE_SHARE * total / (8 * (_TRIAL_PASSES + 4))
        if best.price.setup_seconds > _RACE_SHARE * total / 2:
            return None
        self._racers += 1
        if self._race_states >= self._states:
            return self._fresh_plan(self._states, budget)
        plan = fit_buckets(self._problem, best.recipe, self._max_states, self._max_bytes, seconds, budget)
        self._race_states = max(plan.max_states, self._states)
        return plan if plan.max_states > self._states else self._fresh_plan(self._states, budget)

    def _grown(self, best: BucketPlan, pass_seconds: float, budget: Budget) -> BucketPlan | None:
        most = min(self._max_states, _LARGEST_GROWTH * self._states)
        if pass_seconds > 4 * _LARGEST_GROWTH * best.price.pass_seconds:
            pass_seconds /= 4
        plan = fit_buckets(self._problem, best.recipe, most, self._free_bytes(), pass_seconds, budget)
        self._at_ceiling = plan.max_states >= self._max_states or (
            plan.max_states < most and 2.5 * plan.price.pass_seconds < pass_seconds and not plan.tree.is_exact
        )
        self._racers = _MOST_RACERS
        self._fruitless = 0
        return plan if plan.max_states > self._states or plan.tree.is_exact else None

    def _free_bytes(self) -> float:
        best = self.best
        return self._max_bytes - (0 if best is None or best.best is None else best.best.shifts.nbytes)

    def _fresh_plan(self, states: float, budget: Budget) -> BucketPlan | None:
        """Plan an untried recipe that fits in memory, or that is no larger than what had to be accepted."""
        best = self._best()
        room = max(self._free_bytes(), 0 if best is None else best[0].price.bytes)
        for _ in range(3):
            recipe = self._fresh_recipe(budget)
            if recipe is None:
                break
            plan = plan_buckets(self._problem, recipe, states, self._free_bytes(), budget)
            if plan.price.bytes <= room:
                return plan
        return None

    def _fresh_recipe(self, budget: Budget) -> Recipe | None:
        for number, style in self._candidates(budget):
            if (number, style) not in self._tried:
                self._tried.add((number, style))
                return Recipe(self._search.orders[number].variables, *_STYLES[style])
        return None

    def _candidates(self, budget: Budget) -> Iterator[tuple[int, int]]:
        """Yield pairs of an order and a style, the likeliest winners first."""
        orders, best = self._search.orders, self._best()
        yield min(range(len(orders)), key=lambda number: orders[number].log2_cost), 0
        if best is not None and (len(self._tried) > 3 or self._fixed_order):
            leading = next(
                number for number, order in enumerate(orders) if order.variables is best[0].recipe.order
            )
            yield from ((leading, style) for style in range(len(_STYLES)))
        if not self._fixed_order:
            style = 0 if best is None else _STYLES.index(best[0].recipe[1:])
            yield from ((number, style) for number in reversed(range(3, len(orders))))
            if len(self._tried) > 5 or len(orders) > 4:
                yield from ((number, 0) for number in range(min(3, len(orders))))
            finder = self._search.finder
            orders.append(finder.min_fill(budget.counted(0.2 + 4 * finder.min_fill_seconds), shuffled=True))
            yield len(orders) - 1, style


# How many variables a region borrows, and whether nearby ones come first.
_STYLES = [(3, False), (3, True), (0, False), (9, False)]


def _gain(run: BucketDescent) -> float:
    """Return what a run's last few passes gained."""
    trajectory = run.trajectory
    return trajectory[-1 - _TRIAL_PASSES] - trajectory[-1] if len(trajectory) > _TRIAL_PASSES else math.inf
