"""The schedule of MAP and marginal MAP.

1. Find a possible assignment, presolve, and eliminate if what is left is narrow.
2. On a pairwise model, pass messages while that closes the gap, and drop the states that they rule out. A large model
   gets this before the presolve.
3. Run rounds. Each lowers the bound by a relaxation, decodes it, and improves the assignment by local search.
4. Between rounds, toulbar2 tries for a proof, if it is installed.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from ..minibucket.runs import CoolingRun
from ..model.objective import BoundUpdate
from ..pairwise.links import is_large, least_seconds, triple_seconds
from ..runtime import prices
from ..runtime.allowances import (
    ATTEMPT_SHARE,
    MAIN_SHARE,
    PREPARATION_SHARE,
    QUERY_WORK,
    SHORT_WORK,
    TOLERANCE,
    TRIAL_SHARE,
)
from ..runtime.budget import Budget
from ..session.session import Session
from . import toulbar2
from .from_sums import SumQuestions
from .message_passing import FIRST_PASSES, suits_messages
from .search import MapSearch

# The first round takes this many seconds, plus a price for each factor.
_FIRST_ROUND = 0.5


class MapSchedule:
    """Each round takes twice as long as all before it, so an easy problem ends early under any time limit."""

    def __init__(self, session: Session, search: MapSearch, uses_toulbar2: bool) -> None:
        self._session, self._search, self._sums = session, search, SumQuestions(session, search)
        self._has_sums = bool(search.objective.summed.any())
        self._uses_toulbar2 = uses_toulbar2 and not self._has_sums and toulbar2.is_installed()
        factors = search.objective.problem.factor_count
        self._first_round = _FIRST_ROUND + max(min(2 * prices.CALLS * factors, QUERY_WORK), prices.FACTOR * factors)
        self._moves_pay = True

    def steps(self, budget: Budget) -> Generator[BoundUpdate, None, None]:
        search = self._search
        yield from search.find_possible(budget.fraction(PREPARATION_SHARE))
        budget.check()
        messages_first = is_large(search.objective.problem)
        if messages_first and (yield from self._pass_messages(budget)):
            return
        # A model that is too large for one round in the time is annealed as it stands.
        if not search.spent and budget.remaining < (needed := self._first_round - _FIRST_ROUND):
            yield from search.anneal_whole(budget.fraction(ATTEMPT_SHARE * (1 - budget.remaining / needed)))
        yield from self._sums.enumerate(budget)
        yield from self._prepare(budget)
        if not messages_first:
            yield from self._pass_messages(budget.fraction(MAIN_SHARE))
            yield from self._prepare(budget)
        yield from self._rounds_and_scores(budget) if search.pinned else self._rounds(budget)

    def _prepare(self, budget: Budget) -> Iterator[BoundUpdate]:
        if self._search.gains_by_preparing(budget.fraction(PREPARATION_SHARE)):
            budget.check()
            yield from self._search.prepare(budget.fraction(PREPARATION_SHARE))

    def _pass_messages(self, budget: Budget) -> Generator[BoundUpdate, None, bool]:
        """Return whether to stop there, since the gap is close and regions larger than an edge would take too long."""
        search, problem = self._search, self._search.objective.problem
        if (
            self._has_sums
            or not suits_messages(problem, self._session.method.max_bytes)
            or least_seconds(problem, FIRST_PASSES) > budget.remaining
        ):
            return False
        passing, all_bits = search.passing(budget), np.log(problem.cards).sum()
        while True:
            regions_fit = CoolingRun.trial_passes * triple_seconds(problem, cards := search.cards) < budget.remaining
            is_unrivalled = passing.is_close and not regions_fit
            if passing.has_converged or budget.expired or (passing.has_stalled and not is_unrivalled):
                return is_unrivalled or budget.expired
            if regions_fit and np.log(cards).sum() < TRIAL_SHARE * all_bits:
                return False
            yield from passing.round(search, budget)
            search.prune(budget)

    def _rounds_and_scores(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Where the moves see only part of the sum, keep time to score their result on the whole."""
        search = self._search
        is_mostly_sum = search.pinned > search.objective.maximised.sum() / 2
        self._moves_pay = not is_mostly_sum
        while True:
            with self._session.working():
                yield from self._rounds(budget.within(MAIN_SHARE if is_mostly_sum else ATTEMPT_SHARE))
            count = max(int(budget.remaining / self._first_round / (3 if is_mostly_sum else 1)), 1)
            yield from self._sums.rescore(budget, count, trusts_moves=not is_mostly_sum)
            if budget.is_counted or budget.remaining < self._first_round:
                return

    def _rounds(self, budget: Budget) -> Iterator[BoundUpdate]:
        search = self._search
        yield from search.move(budget.part(min(self._first_round, budget.remaining) / 4))
        if budget.remaining > 2 * self._first_round:
            yield from self._sums.consult(budget.fraction(MAIN_SHARE))
        while budget.remaining > 3 * (seconds := max(self._first_round, 2 * search.spent)):
            if search.spent:
                yield from self._prove(budget.part(MAIN_SHARE * seconds))
            yield from self._round(budget.part(seconds), budget, is_last=False)
            search.prune(budget)
            yield from self._prepare(budget)
        # toulbar2 needs a good assignment to start from, so without an earlier round it waits for the last.
        proves_first = search.spent > 0
        if proves_first:
            yield from self._prove(budget.fraction(MAIN_SHARE))
        yield from self._round(budget.fraction(1.0), budget, is_last=True)
        if not proves_first:
            yield from self._prove(budget.fraction(1.0))
        while not budget.expired:
            yield from search.move(budget.fraction(1.0))

    def _round(self, own: Budget, budget: Budget, *, is_last: bool) -> Iterator[BoundUpdate]:
        search, seconds = self._search, own.remaining
        share = MAIN_SHARE if self._moves_pay else ATTEMPT_SHARE
        yield from search.find_possible(own.fraction(PREPARATION_SHARE))
        yield from search.relax(own.fraction(share), is_last=is_last)
        before = search.score
        # Moves keep their time if the relaxation has overrun. The last round leaves half of it for a fresh start.
        yield from search.move(budget.part((1 - share) * seconds / (1 + is_last)))
        search.spent += seconds
        self._moves_pay = search.score > before + TOLERANCE or search.score == -math.inf

    def _prove(self, budget: Budget) -> Iterator[BoundUpdate]:
        if self._uses_toulbar2:
            is_short = budget.is_counted and budget.remaining < SHORT_WORK
            yield from self._search.prove(budget.counted(SHORT_WORK) if is_short else budget)
