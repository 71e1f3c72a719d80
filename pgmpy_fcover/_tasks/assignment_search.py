"""The best assignment for one choice of summed variables, and the ways to improve it and its bound."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend.core.arrays import BoolArray, IntArray
from .._backend.core.budget import Budget
from .._backend.core.restriction import Restriction
from .._backend.maxima.annealing import annealed
from .._backend.maxima.evolution import MEMBERS, Evolution
from .._backend.maxima.goal import Goal, News, is_tight, scores_of
from .._backend.maxima.toulbar2 import Toulbar2
from .._backend.search.local import LocalSearch
from .._solvers.core import Core
from .._solvers.max_core import max_core, narrowed
from .._solvers.max_ladder import MaxLadder
from .record import Incumbent, Record

# Preparing was hurried if it used over one part in so many of its time, and is redone with so many times more.
_HURRY = 4
# An exact answer that takes longer than this waits, since a search may well be quicker.
_QUICK_SECONDS = 1.0
# The last lap relaxes even if the shortest run is this many times its share, since no other will.
_LAST_OVERRUN = 4
# Annealing gets this share of the time for moves.
_ANNEALING_SHARE = 0.3


class _Engines(NamedTuple):
    core: Core
    goal: Goal
    evolution: Evolution
    ladder: MaxLadder
    toulbar2: Toulbar2


class Maximization(Incumbent):
    """The search for one goal. Its steps yield `News` about the whole problem, for `note`."""

    def __init__(self, local: LocalSearch, summed: BoolArray, restriction: Restriction, record: Record) -> None:
        super().__init__(Goal(local.problem, summed), restriction, record)
        self._local, self._rng = local, np.random.default_rng(local.seed)
        self._engines: _Engines | None = None
        self._anneals = True
        # The seconds that were allowed for preparing, if they may have been too few.
        self._hurried_in = math.inf
        # The seconds of all laps so far.
        self.spent = 0.0

    @property
    def size(self) -> int:
        """The variables that simplification has left."""
        return int((self._ready.core.problem.cards > 1).sum())

    @property
    def pinned(self) -> int:
        """How many summed variables the moves treat as maximised, which makes their scores lower bounds."""
        return self._ready.evolution.pinned

    @property
    def decoded(self) -> IntArray | None:
        """The latest relaxation's assignment, which an inexact score may have passed over."""
        core, _, _, ladder, _ = self._ready
        return None if ladder.decoded is None else core.widen_assignment(ladder.decoded)

    def gains_by_preparing(self, budget: Budget) -> bool:
        """Whether it is unprepared, or was prepared in a hurry and now has far more time."""
        return budget.remaining > _HURRY * self._hurried_in or self._engines is None

    def find_possible(self, budget: Budget) -> Iterator[News]:
        if self.score == -math.inf:
            yield News(assignment=self._local.feasible(np.ones(len(self.goal.problem.state_owner)), budget))

    def anneal_whole(self, budget: Budget) -> Iterator[News]:
        """Anneal the problem as it stands, which needs the least preparation of all moves."""
        for assignment in annealed(self.goal, 1, self._local.max_bytes, self._rng, budget).T:
            yield News(assignment=assignment)

    def prepare(self, budget: Budget) -> Iterator[News]:
        """Presolve, and solve what is left if it is narrow."""
        max_bytes, rng, allowed = self._local.max_bytes, self._rng, budget.remaining
        core, goal = max_core(self.goal, budget)
        evolution, ladder = Evolution(goal, max_bytes, rng, budget), MaxLadder(goal, max_bytes, rng)
        self._engines = _Engines(core, goal, evolution, ladder, Toulbar2(goal, max_bytes))
        self._hurried_in = max(allowed, 0.0) if _HURRY * budget.spent > allowed else math.inf
        yield News(goal.crude_bound)
        yield self._widened(ladder.solved(budget.part(_QUICK_SECONDS)))

    def take(self, states: IntArray, budget: Budget) -> Iterator[News]:
        """Start the next moves from the best of ``(variables, assignments)`` of the whole problem too."""
        core, _, evolution, *_ = self._ready
        scores = scores_of(self.goal.problem, states)
        best = np.unique(scores, return_index=True)[1][::-1][: MEMBERS // 4]
        for assignment in states[:, best[scores[best] > -math.inf]].T.astype(np.intp):
            yield News(assignment=assignment)
            yield self._widened(evolution.take(narrowed(core, assignment, budget)[:, None], budget))

    def relax(self, budget: Budget, *, is_last: bool) -> Iterator[News]:
        _, goal, evolution, ladder, _ = self._ready
        if budget.remaining > ladder.least_seconds / (_LAST_OVERRUN if is_last else 1):
            entropy = evolution.score - goal.problem.score(evolution.best) if evolution.score > -math.inf else math.inf
            yield from map(self._widened, ladder.climb(budget, evolution.take, is_last=is_last, entropy=entropy))

    def move(self, budget: Budget) -> Iterator[News]:
        """Anneal, unless that has found nothing possible before, and then breed."""
        _, goal, evolution, *_ = self._ready
        if not is_tight(evolution.score, self.score):
            yield from self.take(self.assignment[:, None], budget)
        if self._anneals and not budget.expired:
            share = budget.part(_ANNEALING_SHARE * budget.remaining)
            states = annealed(goal, MEMBERS // 2, self._local.max_bytes, self._rng, share)
            self._anneals = not states.size or scores_of(goal.problem, states).max() > -math.inf
            yield self._widened(evolution.take(states, budget))
        if not budget.expired:
            yield from map(self._widened, evolution.generation(budget))

    def prove(self, budget: Budget) -> Iterator[News]:
        """Hand the problem to toulbar2, which knows no sums."""
        _, _, evolution, _, toulbar2 = self._ready
        known = News(self.upper_bound, evolution.best, self.score)
        with contextlib.closing(toulbar2.search(known, budget)) as search:
            for news in search:
                if news.assignment is not None:
                    yield self._widened(evolution.take(news.assignment[:, None], budget))
                yield News(news.upper_bound)

    @property
    def _ready(self) -> _Engines:
        assert self._engines is not None
        return self._engines

    def _widened(self, news: News) -> News:
        if news.assignment is None or news.score == -math.inf:
            return News(news.upper_bound)
        return news._replace(assignment=self._ready.core.widen_assignment(news.assignment))
