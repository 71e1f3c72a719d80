"""MAP and marginal MAP under one set of evidence: the schedule of one call."""

import math
from collections.abc import Generator, Iterator

from ..model.objective import BoundUpdate
from ..runtime.budget import Budget
from ..session.session import Session
from . import toulbar2
from .from_sums import SumQuestions
from .search import MapSearch

# Shares of the time left: for a first possible assignment, simplifying, and the sum.
_FIRST_SHARE, _PREPARING_SHARE, _SUMMING_SHARE = 0.3, 0.25, 0.6
# A objective is mostly a sum if it pins more variables than this many for each queried one.
_MANY_PINNED = 0.5
# For other goals and for those: the share of the time for scoring, and the first laps that one score may take.
_SCORING_SHARES, _LAPS_PER_SCORE = (0.2, 0.6), (1, 3)
# The first lap's seconds, and more for each factor. A lap takes this many times as long as all before it.
_FIRST_LAP, _FIRST_LAP_PER_FACTOR, _LAP_GROWTH = 0.5, 1.2e-4, 2.0
# On a model too large for a lap, annealing gets up to this share of the time, the more the further it is from one.
_HURRIED_SHARE = 0.85
# The bound's share of a lap, and its share after a lap whose moves gained fewer nats than are worthwhile.
_RELAXING_SHARE, _LONE_RELAXING_SHARE, _WORTHWHILE = 0.55, 0.75, 1e-3
# toulbar2's share of the lap that it precedes, and of the time left before the last lap.
_PROVING_SHARE, _LAST_PROVING_SHARE = 0.5, 0.55
# Without a time limit it gets this many priced seconds, even if they are not left.
_PROVING_WORK = 1.2


class MapSchedule:
    """Laps grow, so that an easy problem ends early under any time limit."""

    def __init__(self, session: Session, search: MapSearch, uses_toulbar2: bool) -> None:
        self._session, self._search, self._sums = session, search, SumQuestions(session, search)
        self._has_sums = bool(search.objective.summed.any())
        self._uses_toulbar2 = uses_toulbar2 and not self._has_sums and toulbar2.is_installed()
        self._first_lap = _FIRST_LAP + _FIRST_LAP_PER_FACTOR * search.objective.problem.factor_count
        self._moves_pay = True

    def steps(self, budget: Budget) -> Generator[BoundUpdate, None, None]:
        search = self._search
        yield from search.find_possible(_share(budget, _FIRST_SHARE))
        budget.check()
        if not search.spent and budget.remaining < (needed := self._first_lap - _FIRST_LAP):
            yield from search.anneal_whole(_share(budget, _HURRIED_SHARE * (1 - budget.remaining / needed)))
        yield from self._sums.enumerate(budget)
        if search.gains_by_preparing(_share(budget, _PREPARING_SHARE)):
            budget.check()
            yield from search.prepare(_share(budget, _PREPARING_SHARE))
        yield from self._laps_and_scores(budget) if search.pinned else self._laps(budget)

    def _laps_and_scores(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Where the moves see only part of the sum, keep time to score their result on the whole."""
        search = self._search
        is_mostly_sum = search.pinned > _MANY_PINNED * search.objective.maximised.sum()
        self._moves_pay = not is_mostly_sum
        while True:
            with self._session.working():
                yield from self._laps(budget.within(1 - _SCORING_SHARES[int(is_mostly_sum)]))
            count = max(int(budget.remaining / self._first_lap / _LAPS_PER_SCORE[int(is_mostly_sum)]), 1)
            yield from self._sums.rescore(budget, count, trusts_moves=not is_mostly_sum)
            if budget.is_counted or budget.remaining < self._first_lap:
                return

    def _laps(self, budget: Budget) -> Iterator[BoundUpdate]:
        search = self._search
        yield from search.move(budget.part(min(self._first_lap, budget.remaining) / 4))
        if budget.remaining > 2 * self._first_lap:
            yield from self._sums.consult(_share(budget, _SUMMING_SHARE))
        while budget.remaining > (1 + _LAP_GROWTH) * (seconds := max(self._first_lap, _LAP_GROWTH * search.spent)):
            if search.spent:
                yield from self._prove(budget.part(_PROVING_SHARE * seconds))
            yield from self._lap(budget.part(seconds), budget, is_last=False)
        # toulbar2 needs a good assignment to start from, so without an earlier lap it waits for the last.
        proves_first = search.spent > 0
        if proves_first:
            yield from self._prove(_share(budget, _LAST_PROVING_SHARE))
        yield from self._lap(_share(budget, 1.0), budget, is_last=True)
        if not proves_first:
            yield from self._prove(_share(budget, 1.0))
        while not budget.expired:
            yield from search.move(_share(budget, 1.0))

    def _lap(self, lap: Budget, budget: Budget, *, is_last: bool) -> Iterator[BoundUpdate]:
        search, seconds = self._search, lap.remaining
        share = _RELAXING_SHARE if self._moves_pay else _LONE_RELAXING_SHARE
        yield from search.find_possible(_share(lap, _FIRST_SHARE))
        yield from search.relax(_share(lap, share), is_last=is_last)
        before = search.score
        # Moves keep their time if the relaxation has overrun. The last lap leaves half of it for a fresh start.
        yield from search.move(budget.part((1 - share) * seconds / (1 + is_last)))
        search.spent += seconds
        self._moves_pay = search.score > before + _WORTHWHILE or search.score == -math.inf

    def _prove(self, budget: Budget) -> Iterator[BoundUpdate]:
        if self._uses_toulbar2:
            is_short = budget.is_counted and budget.remaining < _PROVING_WORK
            yield from self._search.prove(budget.counted(_PROVING_WORK) if is_short else budget)


def _share(budget: Budget, share: float) -> Budget:
    return budget.part(share * budget.remaining)
