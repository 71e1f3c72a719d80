"""Choose wide regions as time allows: first a cover with small tables, then the largest that can still converge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...minibucket.circuit import COMPILING_PASSES
from ...model.arrays import FloatArray, IntArray, groups_of, joined
from ...model.graph import arities_of
from ...model.problem import Problem
from ...runtime import prices
from ...runtime.allowances import ATTEMPT_SHARE, PREPARATION_SHARE, SECOND_CHANCE
from ...runtime.anytime import Horizon, Status
from ...runtime.budget import Budget
from ...runtime.pace import Pace
from ..covers import repaired
from ..regions import Regions, blocks_of
from .cover import STEPS_PER_ROUND, WideBound, WideCover, are_strongly_coupled
from .eliminated import RegionOrders, copy_bytes
from .mixture import FEWEST_PARTITIONS, MOST_PARTITIONS, PLANNING_FACTOR, QUICK_PLANNING_FACTOR, Mixture
from .partitions import Partitioner, partition_price

# A table's strength is its total correlation, plus these shares of its divergence from uniform and of the mean.
_OWN_SHARE = 0.5
_MEAN_SHARE = 0.2
# With more factors than this around a variable, most lie in no wide region and are planned one by one.
_DENSE = 60
# Planning may take this share of the time.
_PLANNING_SHARE = 0.35
# A cover is sized so that this many passes fit the time. A nonsmooth dual needs more.
_PASSES = 36
_NONSMOOTH_PASSES = 130
# A trial cover with tables of this many states shows which tables are strong.
_TRIAL_STATES = 256
# Before any plan, an entry of a bucket is expected to take this many bytes.
_ENTRY_BYTES = 70
# The range of the factor by which regions grow at once. Prices do not extrapolate further.
_LEAST_GROWTH, _MOST_GROWTH = 1.7, 100
# A first cover is expected to need a partition for every so many neighbours that a variable has.
_NEIGHBOURS_PER_PARTITION = 4
# The buckets of a partition are expected to hold this share of the largest table for each variable.
_EXPECTED_FILL = 0.2
# A cover gives way to a larger one once a round gains less than this share of what its rounds have gained.
_SETTLED_GAIN = 0.03


class Followers(NamedTuple):
    """How regions of the presolved problem become regions of the model.

    Variable ``i`` joins the regions of ``leaders[i]``. Those without a leader, at -1, lie in the ``solved`` regions.
    """

    leaders: IntArray
    solved: list[IntArray]

    def completed(self, partition: Sequence[IntArray]) -> list[IntArray]:
        label, led = np.zeros_like(self.leaders), np.flatnonzero(self.leaders >= 0)
        label[joined(partition)] = np.repeat(np.arange(len(partition)), [len(region) for region in partition])
        return [led[alike] for alike in groups_of(label[self.leaders[led]])]


def least_work(problem: Problem) -> float:
    """Return the priced seconds of the cheapest cover that is worth making: two partitions and one round."""
    arities = arities_of(problem)
    planning = QUICK_PLANNING_FACTOR * partition_price(problem.free_count, arities)
    buckets = prices.COPIED * _EXPECTED_FILL * _TRIAL_STATES * problem.free_count
    copies = prices.COPIED * sum(tables.size for _, tables in problem.groups)
    bare = prices.CALLS * problem.factor_count * (arities.sum() > _DENSE * problem.free_count)
    return 2 * (planning + (STEPS_PER_ROUND + COMPILING_PASSES) * (buckets + copies)) + bare


def _round_price(cover: WideCover) -> float:
    """A round has a pass for each step, one at its new weights, and one for its bound."""
    return cover.plan.price * (STEPS_PER_ROUND + 2)


class _CoverSize(NamedTuple):
    """The entries of all a new cover's buckets, and whether it is a trial that a larger cover is to follow."""

    entries: float
    is_trial: bool


class WideSchedule:
    """An anytime bound from a sequence of covers, of which only the current one holds tables."""

    def __init__(
        self, orders: RegionOrders, followers: Followers, max_bytes: float, uses_highs: bool, pace: Pace
    ) -> None:
        self._orders, self._tables, self._followers = orders, orders.tables, followers
        self._max_bytes, self._uses_highs = max_bytes, uses_highs
        self._rng, self._planning_pace, self._pace = np.random.default_rng(0), Pace(like=pace), Pace(like=pace)
        self._partition_price = partition_price(len(self._tables.variables), self._tables.arities)
        self._partitioner: Partitioner | None = None
        self.current: WideCover | None = None
        self._earlier: WideBound | None = None
        self._max_states, self._first_value = 0.0, math.inf
        neighbours = float(self._tables.arities @ (self._tables.arities - 1)) / len(self._tables.variables)
        self._partitions = min(max(round(neighbours / _NEIGHBOURS_PER_PARTITION), FEWEST_PARTITIONS), MOST_PARTITIONS)
        # The rounds that a trial still has for its annealing.
        self._trial_rounds = math.inf
        # The fewest entries with which a cover has exceeded the memory.
        self._too_large = math.inf
        # The seconds that a call must have left, after a deadline has interrupted the first cover.
        self._needs = 0.0
        # Whether more time would buy larger regions.
        self.is_time_bound = True

    @property
    def best(self) -> WideBound | None:
        bounds = (self._earlier, None if self.current is None else self.current.best)
        return min((bound for bound in bounds if bound is not None), key=lambda bound: bound.value, default=None)

    @property
    def upper_bound(self) -> float:
        return math.inf if (best := self.best) is None else best.value

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Make one round, on a new cover if one is due."""
        budget, end = horizon.budget, horizon.budget.spent + horizon.remaining
        if self.best is None and not budget.is_counted:
            if horizon.remaining < self._needs:
                return Status.WAITING
            self._needs = SECOND_CHANCE * horizon.remaining
        if self.current is None or self._has_settled(tol):
            if (size := self._next_size(horizon, tol)) is not None:
                with self._planning_pace.measuring(budget):
                    self._plan(size, horizon)
            elif self.current is None or self.current.has_converged(tol):
                return Status.WAITING if self.is_time_bound else Status.CONVERGED
        if (cover := self.current) is not None:
            rounds = self._pace.price(end - budget.spent, budget) / _round_price(cover)
            with self._pace.measuring(budget):
                cover.step(min(rounds - 1, self._trial_rounds), budget)
            self._trial_rounds -= 1
            if self._first_value == math.inf and cover.best is not None:
                self._first_value = cover.best.value
        self._needs = 0.0
        return Status.GAINING

    def _has_settled(self, tol: float) -> bool:
        if (cover := self.current) is None or cover.best is None:
            return False
        return cover.gain <= max(tol, _SETTLED_GAIN * (self._first_value - cover.best.value))

    def _next_size(self, horizon: Horizon, tol: float) -> _CoverSize | None:
        """Size a new cover to the time and memory, unless it would not be worth its time."""
        budget, each_partition = horizon.budget, self._planning_pace.seconds(self._partition_price, horizon.budget)
        if self.current is None:
            affordable = _PLANNING_SHARE * horizon.remaining / (QUICK_PLANNING_FACTOR * each_partition)
            self._partitions = max(int(min(self._partitions, affordable)), FEWEST_PARTITIONS)
        planning = PLANNING_FACTOR * self._partitions * each_partition
        if planning > _PLANNING_SHARE * horizon.remaining:
            planning = QUICK_PLANNING_FACTOR * self._partitions * each_partition
        work = self._pace.price(horizon.remaining - planning, budget)
        if self.current is None:
            return self._first_size(work, self._pace.price(PREPARATION_SHARE * horizon.remaining - planning, budget))
        return self._larger_size(self.current, work, tol)

    def _first_size(self, work: float, trial_work: float) -> _CoverSize | None:
        tables, copied = self._tables, FEWEST_PARTITIONS * len(self._tables.logs)
        overhead, by_memory = prices.COPIED * copied, (self._max_bytes - copy_bytes(copied)) / _ENTRY_BYTES
        by_memory = min(by_memory, self._too_large / 2)
        passes = _NONSMOOTH_PASSES if are_strongly_coupled(tables) or self._partitions > FEWEST_PARTITIONS else _PASSES
        by_time = (work / (passes + COMPILING_PASSES) - overhead) / prices.COPIED
        small = self._partitions * _EXPECTED_FILL * len(tables.variables) * self._trial_states()
        self.is_time_bound = by_memory > len(tables.logs)
        if small < by_memory and _PASSES * (overhead + prices.COPIED * small) < trial_work:
            return _CoverSize(small, True)
        return _CoverSize(min(max(by_time, small / 2), by_memory), False) if self.is_time_bound else None

    def _larger_size(self, cover: WideCover, work: float, tol: float) -> _CoverSize | None:
        plan, passes = cover.plan, (_NONSMOOTH_PASSES if cover.is_nonsmooth else _PASSES) + COMPILING_PASSES
        by_time = (work / passes - plan.overhead) / (plan.price - plan.overhead)
        by_memory = min(ATTEMPT_SHARE * self._max_bytes / plan.bytes, self._too_large / 2 / plan.entries)
        self.is_time_bound, growth = by_time < by_memory, min(by_time, by_memory)
        if growth > _MOST_GROWTH:
            return _CoverSize(plan.entries * min(math.sqrt(growth), _MOST_GROWTH), True)
        # Once memory is full, new partitions of about the same size are tried for as long as they gain.
        has_gained = self._earlier is None or (cover.best is not None and cover.best.value < self._earlier.value - tol)
        is_retry_due = not self.is_time_bound and growth > 1 / _LEAST_GROWTH and has_gained and cover.has_converged(tol)
        return _CoverSize(plan.entries * growth, False) if growth >= _LEAST_GROWTH or is_retry_due else None

    def _trial_states(self) -> float:
        return max(_TRIAL_STATES, float(np.median(self._tables.cards[self._tables.variables])) ** 3)

    def _plan(self, size: _CoverSize, horizon: Horizon) -> None:
        """Make a new cover the current one, unless it turns out too large for the memory."""
        if self.current is None:
            max_states = size.entries / (self._partitions * _EXPECTED_FILL * len(self._tables.variables))
        else:
            max_states = self._max_states * size.entries / self.current.plan.entries
            self.current.plan.release()
        budget = horizon.budget
        share = budget.part(_PLANNING_SHARE * horizon.remaining)
        seconds = self._planning_pace.seconds(self._partition_price, budget)
        mixture = Mixture(self._orders, self._strengths(), self._rng, share, seconds)
        self._partitioner = self._partitioner or mixture.best_partitioner(max_states)
        mixture.fill(self._partitioner, max_states, size.entries, self._partitions, size.is_trial)
        cover = self._cover_of(mixture.partitions, budget)
        if cover.plan.bytes > self._max_bytes:
            self._too_large = size.entries
            return
        self._earlier, self.current, self._first_value = self.best, cover, math.inf
        self._max_states, self._partitions = mixture.max_states, max(len(mixture.partitions), FEWEST_PARTITIONS)
        trial_work = self._pace.price(PREPARATION_SHARE * horizon.remaining / 2, budget)
        self._trial_rounds = trial_work / _round_price(cover) if size.is_trial else math.inf

    def _strengths(self) -> FloatArray:
        tables, best = self._tables, self.best
        strengths, is_joint = tables.own_dependence(), tables.arities > 1
        if best is not None:
            strengths = tables.dependence(best.beliefs) + _OWN_SHARE * strengths
        return is_joint * (strengths + _MEAN_SHARE * (strengths @ is_joint) / max(is_joint.sum(), 1) + 1e-12)

    def _cover_of(self, partitions: list[list[IntArray]], budget: Budget) -> WideCover:
        """Give the partitions equal numbers, and the tables that they all cut a region each."""
        tables, followers = self._tables, self._followers
        scopes = tables.scopes_cut_by([region for partition in partitions for region in partition])
        blocks = blocks_of(region for partition in partitions for region in followers.completed(partition))
        singletons = np.flatnonzero(followers.leaders >= 0)[:, None]
        regions = Regions(len(followers.leaders), [*blocks, singletons, *scopes, *blocks_of(followers.solved)])
        cover = np.bincount(joined([regions.find(block) for block in blocks]), minlength=len(regions)) / len(partitions)
        return WideCover(regions, repaired(regions, cover), self._orders, self._uses_highs, budget)
