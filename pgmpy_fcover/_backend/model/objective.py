"""The objective of MAP and marginal MAP, and updates to its bounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import BoolArray, FloatArray, IntArray, groups_of, sum_by
from .problem import FactorGroup, Problem
from .shared import SharedTables, homogeneous

# A term this many nats below another is lost in rounding.
_NEGLIGIBLE = 50.0
# Rounding is taken to move a sum of logs by at most this share of its size, which is 32 units in the last place.
SUM_ROUNDING = 2.0**-47


def tie_width(score: float) -> float:
    """Return the nats within which two scores count as equal. That exceeds 1e-6 only where rounding does."""
    return max(1e-9, min(1e-9 * abs(score), 1e-6), SUM_ROUNDING * abs(score))


def is_tight(score: float, upper_bound: float) -> bool:
    """Whether a score meets its bound, up to rounding."""
    return score >= upper_bound or (score > -math.inf and upper_bound - score <= tie_width(score))


class BoundUpdate(NamedTuple):
    """An upper bound on the best log score, and an assignment of all variables with a lower bound on its score."""

    upper_bound: float = math.inf
    assignment: IntArray | None = None
    score: float = -math.inf


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of ``problem`` over the ``summed`` variables, which have several states, maximised over the rest."""

    problem: Problem
    summed: BoolArray

    @cached_property
    def maximised(self) -> BoolArray:
        return ~self.summed & (self.problem.cards > 1)

    @property
    def crude_bound(self) -> float:
        return self.problem.sum_of_peaks + float(np.log(self.problem.cards[self.summed]).sum())

    @cached_property
    def floor(self) -> float:
        """A log score below that of every possible assignment."""
        lowest = (group.troughs for group in self.problem.groups)
        return self.problem.constant + sum(float(own[own < np.inf].sum()) for own in lowest) - 1

    def softened(self) -> Problem:
        """Return the problem with such a penalty for each zero that even a sum of impossible terms is below `floor`."""
        problem, penalty = self.problem, self.crude_bound - self.floor + _NEGLIGIBLE
        groups = (piece for group in problem.groups for piece in _softened(group, penalty))
        return Problem(problem.cards, tuple(groups), problem.constant)

    @cached_property
    def scale(self) -> float:
        """The standard deviation, in nats, of a typical variable's log tables. Temperatures are multiples of this."""
        variances = np.zeros(len(self.summed))
        for scopes, tables in self.problem.groups:
            own = homogeneous(_upper_spreads, tables) ** 2 / 4
            variances += sum_by(scopes.ravel(), np.repeat(own, scopes.shape[1]), len(variances))
        felt = variances[variances > 1e-24]
        return math.sqrt(np.median(felt)) if len(felt) else 1.0


def _softened(group: FactorGroup, penalty: float) -> Iterator[FactorGroup]:
    scopes, tables = group
    if not group.with_zeros.any():
        yield group
    elif isinstance(tables, SharedTables):
        # The penalty grows with the scale, so only scales within a factor of 16 share a table.
        for rows in groups_of(np.frexp(tables.scales)[1] // 4):
            lowest = tables.table.max() - penalty / tables.scales[rows].min()
            yield FactorGroup.of(scopes[rows], np.maximum(tables.table, lowest), tables.scales[rows])
    else:
        yield FactorGroup(scopes, np.maximum(tables, group.peaks.reshape(-1, *[1] * scopes.shape[1]) - penalty))


def _upper_spreads(tables: FloatArray) -> FloatArray:
    """Return each table's peak less its median, since zeros and clashes are never seen near a maximum."""
    logs = np.sort(tables.reshape(len(tables), -1), axis=1)
    possible = np.maximum((logs > -np.inf).sum(axis=1), 1)
    middle = logs[np.arange(len(logs)), logs.shape[1] - 1 - possible // 2]
    return np.subtract(logs[:, -1], middle, out=np.zeros(len(logs)), where=middle > -np.inf)


def scores_of(problem: Problem, states: IntArray) -> FloatArray:
    """Return the log score of each of ``(variables, assignments)``."""
    scores = np.full(states.shape[1], problem.constant)
    for scopes, tables in problem.groups:
        scores += tables[(np.arange(len(scopes))[:, None], *states[scopes.T])].sum(axis=0)
    return scores
