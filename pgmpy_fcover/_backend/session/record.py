"""What has been proved about ln Z and the maxima under one set of evidence."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import IntArray
from ..model.objective import BoundUpdate, Objective, is_tight
from ..model.restriction import Restriction

_MOST_MAXIMA = 8


class Record:
    """Every query notes its bounds here, and reads those of the others.

    A maximum is named by ``cards``: the possible states of each variable that is maximised over, and 1 for the others.
    A model with more barren nodes has a record that passes all on to ``base``. Rounded CPDs may put their sums
    ``drift`` nats apart.
    """

    def __init__(self, base: Record | None = None, drift: float = 0.0) -> None:
        self._base, self._drift = base, drift
        self._lower, self._upper = -math.inf, math.inf
        self._maxima: dict[bytes, tuple[IntArray, BoundUpdate]] = {} if base is None else base._maxima
        self._calls: Counter[Hashable] = Counter() if base is None else base._calls

    @property
    def upper_bound(self) -> float:
        return self._upper if self._base is None else min(self._upper, self._base._upper + self._drift)

    @property
    def lower_bound(self) -> float:
        lower = self._lower if self._base is None else max(self._lower, self._base._lower - self._drift)
        return min(lower, self.upper_bound)

    def note(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        """Add bounds on ln Z. An upper bound of ``-inf`` says that the evidence is impossible."""
        self._lower, self._upper = max(self._lower, lower), min(self._upper, upper)
        if self._base is not None:
            self._base.note(lower - self._drift, upper + self._drift)

    def note_maximum(self, cards: IntArray, found: BoundUpdate) -> None:
        """Add a bound on a maximum, and a score. Z is at least that score, and at most the bound for each state."""
        upper = max(found.upper_bound, found.score)
        self.note(found.score, upper + float(np.log(cards).sum()))
        cards, assignment = _compact(cards), None if found.assignment is None else _compact(found.assignment)
        found = BoundUpdate(upper + self._drift, assignment, found.score - self._drift)
        _, old = self._maxima.pop(key := cards.tobytes(), (cards, BoundUpdate()))
        best = found if found.score >= old.score and found.assignment is not None else old
        self._maxima[key] = cards, best._replace(upper_bound=min(found.upper_bound, old.upper_bound))
        if len(self._maxima) > _MOST_MAXIMA:
            del self._maxima[next(iter(self._maxima))]

    def about_maximum(self, cards: IntArray) -> Iterator[BoundUpdate]:
        """Yield what each maximum says of this one: a sum is at least one term, and at most all at their largest."""
        for other, found in list(self._maxima.values()):
            upper = found.upper_bound + float(np.log(other[cards == 1], dtype=float).sum())
            score = found.score if (other[cards > 1] > 1).all() else -math.inf
            yield BoundUpdate(upper + self._drift, found.assignment, score - self._drift)

    def assignments(self, restriction: Restriction) -> list[IntArray]:
        """Return the assignments of all maxima, in the states that ``restriction`` keeps."""
        found = (found.assignment for _, found in self._maxima.values())
        return [restriction.presolve_assignment(each) for each in found if each is not None]

    def take_risk(self, series: Hashable) -> float:
        """Return the share of the risk for the next samples in a ``series``. The shares of one add up to 1."""
        self._calls[series] += 1
        return risk_of_call(self._calls[series] - 1)


class Maximum(NamedTuple):
    """States of the queried variables, their log score or a lower bound on it, and a bound on the best."""

    states: list[int]
    score: float
    upper_bound: float
    optimal: bool


class Incumbent:
    """The best assignment for an objective, a lower bound on its log score, and an upper bound on the best."""

    def __init__(self, objective: Objective, restriction: Restriction, record: Record) -> None:
        self.objective, self._restriction, self._record = objective, restriction, record
        self._cards = np.where(objective.summed, 1, objective.problem.cards)
        self.assignment: IntArray = np.zeros_like(self._cards)
        self.score, self._upper_bound = objective.problem.score(self.assignment), objective.crude_bound
        # Whether a call without a time limit has had its turn.
        self.has_had_default = False

    @property
    def upper_bound(self) -> float:
        return min(self._upper_bound, self._record.upper_bound)

    @property
    def optimal(self) -> bool:
        return is_tight(self.score, self.upper_bound)

    def result(self, variables: Sequence[int]) -> Maximum:
        upper_bound, assignment, score = self._proved()
        assert assignment is not None
        return Maximum(assignment[list(variables)].tolist(), score, max(upper_bound, score), self.optimal)

    def catch_up(self) -> None:
        """Take what other questions have found since the last call."""
        for bound, assignment, score in self._record.about_maximum(self._cards):
            self._take(
                BoundUpdate(
                    bound, None if assignment is None else self._restriction.presolve_assignment(assignment), score
                )
            )
        self._record.note_maximum(self._cards, self._proved())

    def note(self, update: BoundUpdate) -> None:
        if self._take(update):
            self._record.note_maximum(self._cards, self._proved())

    def _take(self, update: BoundUpdate) -> bool:
        before = self.score, self._upper_bound
        self._upper_bound = min(self._upper_bound, update.upper_bound)
        if update.assignment is not None:
            own = self.objective.problem.score(update.assignment)
            if (score := max(own, update.score) if self.objective.summed.any() else own) > self.score:
                self.assignment, self.score = update.assignment, score
        return (self.score, self._upper_bound) != before

    def _proved(self) -> BoundUpdate:
        """Return the best so far in the source's states, less what rounding may have cost."""
        rounding = self.objective.problem.rounding
        upper_bound = min(self._upper_bound + rounding, self._record.upper_bound)
        score = self.score - rounding if self.objective.summed.any() else self.score
        return BoundUpdate(upper_bound, self._restriction.postsolve_assignment(self.assignment), score)


def _compact(numbers: IntArray) -> IntArray:
    return numbers.astype(np.min_scalar_type(int(numbers.max(initial=0))))


def risk_of_call(number: int) -> float:
    """Return the share of the risk that the samples of an object's first, second, ... call get. All add up to 1.

    Each call has its own limits, since a batch that a deadline cut off may end a sequence, but not be skipped in one.
    """
    return 0.8 if number == 0 else 0.2 / (number * (number + 1))
