"""MAP on a pairwise model: messages at temperature 0 give the bound, and minimum cuts improve what they decode."""

import math
from collections.abc import Iterator

import numpy as np

from ..model.arrays import BoolArray, FloatArray
from ..model.objective import BoundUpdate, tie_width
from ..model.problem import Problem
from ..model.shared import homogeneous
from ..pairwise.fusion import expand, expansion_seconds, fuse
from ..pairwise.links import Links, can_link
from ..pairwise.messages import SequentialMessages
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE
from ..runtime.budget import Budget
from ..session.record import Incumbent

# The first round makes this many passes, and each later one half as many as all before it.
FIRST_PASSES = 4
# Messages have stalled if two rounds leave more than this share of the gap.
_STALLED = 0.9
# The gap is loose above the first share of the gap to the tables' peaks, and close under the second.
_LOOSE, _CLOSE = 0.3, 0.01
# A binary model is a spin glass if at least this share of its edges attract, and as many repel.
_MIXED = 0.2


def suits_messages(problem: Problem, max_bytes: float) -> bool:
    """Whether it is pairwise, and no spin glass. Single edges bound that poorly, and finding out takes time."""
    if not (fits := can_link(problem, max_bytes)) or problem.cards.max() > 2:
        return fits
    edges = (tables for scopes, tables in problem.groups if scopes.shape[1] == 2)
    couplings = np.concatenate([homogeneous(_agreement, tables) for tables in edges])
    return bool(np.mean(couplings < 0) < _MIXED or np.mean(couplings > 0) < _MIXED)


def _agreement(tables: FloatArray) -> FloatArray:
    same, different = tables[:, 0, 0] + tables[:, 1, 1], tables[:, 0, 1] + tables[:, 1, 0]
    return (same > different) - (same < different).astype(float)


class MessagePassing:
    """Rounds of passes, each followed by moves from the best assignment."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._messages = problem, SequentialMessages(Links(problem, budget), 0.0)
        # The gap after each round, and the best score that it has seen.
        self._gaps: list[float] = []
        self._score = -math.inf

    @property
    def has_stalled(self) -> bool:
        gaps, bounds = self._gaps, self._messages.trajectory
        if self.is_loose:
            return self._gap >= _STALLED * (self._gap + bounds[(len(bounds) - 1) // 2] - bounds[-1])
        return len(gaps) > 2 and gaps[-1] >= _STALLED * gaps[-3]

    @property
    def has_converged(self) -> bool:
        gaps = self._gaps
        return len(gaps) > 2 and gaps[-1] >= gaps[-3] - tie_width(self._score)

    @property
    def is_loose(self) -> bool:
        """Whether single edges are too weak a relaxation, as on a frustrated model."""
        return bool(self._gaps) and self._looseness > _LOOSE

    @property
    def is_close(self) -> bool:
        return self._looseness < _CLOSE

    @property
    def _gap(self) -> float:
        return self._messages.upper_bound - self._score

    @property
    def _looseness(self) -> float:
        score = self._score
        return 1.0 if score == -math.inf else self._gap / max(self._problem.sum_of_peaks - score, tie_width(score))

    def round(self, incumbent: Incumbent, budget: Budget) -> Iterator[BoundUpdate]:
        messages, count = self._messages, len(self._problem.cards)
        moving = min(expansion_seconds(count), MAIN_SHARE * budget.remaining)
        passing = budget.part(budget.remaining - moving)
        for _ in range(max(FIRST_PASSES, len(messages.trajectory) // 2)):
            messages.advance(budget)
            yield BoundUpdate(messages.upper_bound)
            if passing.expired:
                break
        before, decoded = incumbent.assignment, messages.decode(budget)
        yield BoundUpdate(assignment=decoded)
        self._score = incumbent.score
        if self._looseness <= _LOOSE:
            assignment = incumbent.assignment.copy()
            if self._gaps:
                other = before if incumbent.assignment is decoded else decoded
                fuse(messages.links, assignment, np.arange(count), other, budget)
            expand(messages.links, assignment, messages.beliefs, budget)
            yield BoundUpdate(assignment=assignment)
        self._score = incumbent.score
        self._gaps.append(self._gap)

    def promising_states(self, incumbent: Incumbent, budget: Budget) -> BoolArray:
        """Mark the states that an assignment may have if it is as good as the incumbent."""
        messages, score = self._messages, incumbent.score
        while not messages.has_finished_two_passes:
            messages.advance(budget)
        budget.charge(prices.ENTRY * len(messages.beliefs))
        is_promising = messages.max_marginal_bounds() >= score - tie_width(score)
        return is_promising | self._problem.indicator(incumbent.assignment)
