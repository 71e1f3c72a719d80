"""The conditional cover on a very large problem, where a step of Python for each variable would take minutes."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import entr

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.draws import table_means
from ..model.objective import BoundUpdate, is_tight
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE, TIGHTENING_WORK
from ..runtime.anytime import Scheduler
from ..runtime.budget import Budget, OutOfTimeError
from ..solver import Limits, Outlook, Solver, marginal_of
from .cover import RoundCover
from .passes import RoundDescent, RoundPasses
from .schedule import RoundSchedule
from .suitability import least_bytes

# A query tries for an exact answer if no more than this share of the buckets is split.
_NEARLY_EXACT = 0.05
# Maxima are relaxed by cooling to this temperature, within this range of passes.
_COLDEST = 0.01
_FEWEST_COOLINGS, _MOST_COOLINGS = 2, 200
# Draws are made this many at a time.
_DRAWS_AT_ONCE = 16
# The lower bound has settled when a pass gains less than this share of all that passes gained.
_SETTLED_GAIN = 1e-4
# Without a time limit, it may take as long as this many of the upper bound's passes.
_DEFAULT_ASCENT = 5
# An exact joint takes a pass for each of its states. Without a time limit, they may take this much work.
_JOINT_WORK = 30.0


class LargeSolver(Solver):
    """The `RoundSchedule` lowers the bound. Every other answer is read off its best plan, as far as there is one."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        super().__init__(problem)
        self.limits = limits
        self._schedule = RoundSchedule(
            problem, limits.max_states, max(limits.max_bytes, least_bytes(problem)), limits.seed
        )
        self._scheduler = Scheduler([self._schedule], limits.default_work)
        self._crude_bound = problem.crude_bound
        self._lower_bound = -math.inf
        self._is_settled = False

    @property
    def upper_bound(self) -> float:
        return min(self._crude_bound, self._schedule.upper_bound)

    @property
    def lower_bound(self) -> float:
        return self._lower_bound

    @property
    def exact(self) -> bool:
        return self.upper_bound == -math.inf or ((run := self._schedule.best) is not None and run.is_exact)

    @property
    def largest_region(self) -> int:
        stages = () if (run := self._schedule.best) is None else run.plan.stages
        return max((stage.card * batch.width for stage in stages for batch in stage.batches), default=1)

    @property
    def retained_bytes(self) -> float:
        return self._schedule.retained_bytes

    def rest(self) -> None:
        self._schedule.release()

    def outlook(self) -> Outlook:
        return Outlook(math.inf, math.inf, regions_can_grow=self._schedule.can_grow)

    def start(self, budget: Budget) -> None:
        self._schedule.open(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        return self._scheduler.step(budget, tol)

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        stages = self._schedule.plan(budget).stages
        if not self._is_settled and np.concatenate([stage.is_split for stage in stages]).mean() <= _NEARLY_EXACT:
            share = budget.counted(TIGHTENING_WORK)
            while not self.exact and self._schedule.grow(share, share.remaining):
                self._schedule.make_first_passes(share)
        self._is_settled = True

    def cover(self) -> RoundCover:
        """Return the regions of the best bound, of which there may be none yet."""
        run = self._schedule.best
        if run is None or run.best is None:
            return RoundCover(self.problem.cards, (), np.zeros(0))
        return RoundCover(self.problem.cards, run.plan.stages, run.best.shares)

    def beliefs(self, budget: Budget) -> FloatArray:
        run = self._schedule.best
        if run is not None and run.best is not None and run.is_exact and run.beliefs is None:
            with contextlib.suppress(OutOfTimeError):
                run.beliefs = run.visit_best(budget).variable_beliefs(run.best.shares)
        return self.problem.unary_beliefs if run is None or run.beliefs is None else run.beliefs

    @property
    def has_exact_beliefs(self) -> bool:
        return (run := self._schedule.best) is not None and run.is_exact and run.beliefs is not None

    def raise_lower_bound(self, budget: Budget | None) -> None:
        """Ascend from the best bound's beliefs, until that settles or ``budget`` ends."""
        run = self._schedule.best
        budget = budget or Budget(work=0.0 if run is None else _DEFAULT_ASCENT * run.price.pass_seconds)
        self._lower_bound = max(self._lower_bound, _quick_lower_bound(self.problem, self.beliefs(budget)))
        for value in self._ascent(budget):
            self._lower_bound = max(self._lower_bound, value)

    def clamped_log_z(self, clamped: IntArray, budget: Budget) -> float:
        """Return a lower bound on ln Z under the ``clamped`` states, where -1 is free. It is exact if ln Z is."""
        value = -math.inf
        with contextlib.suppress(OutOfTimeError):
            for found in self._ascent(budget, clamped):
                value = max(value, found)
        return value

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        problem = self.problem
        counts = np.bincount(problem.state_owner, allowed)
        if not self.exact or ((counts > 1) & (counts < problem.cards)).any():
            return None
        clamped = np.where(counts < problem.cards, problem.likeliest(allowed.astype(float)), -1)
        return next(self._ascent(budget, clamped))

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        run, shape = self._schedule.best, self.problem.cards[list(variables)].tolist()
        allowed = _JOINT_WORK if budget.is_counted else self._schedule.pace.price(budget.remaining, budget)
        if run is None or not run.is_exact or math.prod(shape) * run.price.pass_seconds / 2 > allowed:
            return None
        logs, clamped, passes = np.empty(shape), np.full(len(self.problem.cards), -1), run.passes(budget)
        for states in np.ndindex(*shape):
            clamped[list(variables)] = states
            logs[states] = passes.averaged(1.0, budget, clamped)
        return np.exp(logs - logs.max())

    def local_joint(self, variables: Sequence[int]) -> FloatArray:
        """Return the belief of a region that holds the variables, or else the product of their own."""
        if (joint := self.exact_joint(variables, Budget())) is not None:
            return joint
        if (run := self._schedule.best) is not None:
            self._schedule.release()
            if (found := run.visit_best(Budget()).region_with(variables)) is not None:
                return marginal_of(*found, variables)
        beliefs, joint = self.beliefs(Budget()), np.ones(())
        for variable in variables:
            joint = np.multiply.outer(joint, beliefs[self.problem.states_of(variable)])
        return joint

    def draws(self, count: int, rng: np.random.Generator, budget: Budget) -> Iterator[IntArray]:
        """Yield ``count`` independent draws from the bound, in batches of ``(variables, draws)``; none without one."""
        if (run := self._schedule.best) is not None and run.best is not None:
            passes = self._tables_of(run, budget)
            passes.forward(run.best, np.ones(len(self.problem.cards)), budget, scores=True)
            for done in range(0, count, _DRAWS_AT_ONCE):
                size = min(_DRAWS_AT_ONCE, count - done)
                budget.charge(prices.DRAW * size * len(passes.variable_of))
                yield passes.walk(size, rng, budget)

    def maxima(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Yield bounds on the best score, with assignments: cool the bound, decode it, and improve what that gives."""
        run, pace = RoundDescent(self.problem, self._schedule.plan(budget)), self._schedule.pace
        self._schedule.release()
        passes, frozen = run.passes(budget), np.zeros(len(self.problem.cards))
        seconds = MAIN_SHARE * budget.remaining
        cooling, temperature = budget.part(seconds), 1.0
        for done in itertools.count() if not run.is_exact else ():
            left = min(pace.price(cooling.remaining, budget) / run.price.pass_seconds, _MOST_COOLINGS - done)
            if left < 0.5 and done >= _FEWEST_COOLINGS:
                break
            with pace.measuring(budget):
                run.advance(cooling, frozen + temperature)
            temperature *= (_COLDEST / temperature) ** (1 / max(left - 1, 1))
        bound = passes.forward(run.latest or passes.even_parameters(), frozen, budget, scores=True)
        budget.charge(run.price.pass_seconds)
        yield BoundUpdate(bound, assignment := passes.walk(1, None, budget)[:, 0].astype(np.intp))
        score = -math.inf
        while not run.is_exact and not budget.expired:
            passes.believe(assignment)
            budget.charge(run.price.pass_seconds)
            if is_tight(score, improved := passes.averaged(0.0, budget, scores=True)):
                return
            score, assignment = improved, passes.walk(1, None, budget)[:, 0].astype(np.intp)
            yield BoundUpdate(bound, assignment)

    def _tables_of(self, run: RoundDescent, budget: Budget) -> RoundPasses:
        """Take over a run's tables. It starts again from its best parameters when it next needs them."""
        if not run.holds_tables:
            self._schedule.release()
        passes = run.passes(budget)
        run.release()
        return passes

    def _ascent(self, budget: Budget, clamped: IntArray | None = None) -> Iterator[float]:
        if (run := self._schedule.best) is None:
            return
        if not run.holds_tables and not run.is_exact:
            self._schedule.release()
            run.visit_best(budget)
        passes, values = self._tables_of(run, budget), []
        while True:
            budget.charge(0.7 * run.price.pass_seconds)
            values.append(passes.averaged(1.0, budget, clamped))
            yield values[-1]
            is_settled = len(values) > 2 and not values[-1] - values[-2] > _SETTLED_GAIN * (values[-1] - values[1])
            if run.is_exact or is_settled or budget.expired:
                return
            passes.backward_averaged(budget)


def _quick_lower_bound(problem: Problem, beliefs: FloatArray) -> float:
    """Return the bound that independent ``beliefs`` give or, where zeros would make that -inf, their best states'."""
    if problem.has_zeros:
        return problem.score(problem.likeliest(beliefs))
    beliefs = beliefs / np.bincount(problem.state_owner, beliefs)[problem.state_owner]
    energy = sum(float(table_means(problem, beliefs, *group).sum()) for group in problem.groups)
    return problem.constant + energy + float(entr(beliefs).sum())
