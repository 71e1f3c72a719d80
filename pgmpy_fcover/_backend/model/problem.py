"""A graphical model as integer scopes and log tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import BoolArray, FloatArray, IntArray, Scope, Slices, groups_of, label_rows, row_maxima, starts_of
from .softmax import segment_log_sum

# No float has a larger log, so only tables that were given as logs can exceed this.
ORDINARY_LOG = 745.0


class ImpossibleError(ValueError):
    """Z is 0, so there is no distribution to ask about."""

    def __init__(self, *_: str) -> None:
        super().__init__(
            "The evidence is impossible, or the model gives every assignment probability 0 (Z = 0), "
            "so no probabilities are defined."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Users are promised a ValueError, and pickles name no private class.
        return ValueError, (str(self),)


class FactorGroup(NamedTuple):
    """Factors of one shape: ``scopes`` is ``(factors, arity)`` and ``tables`` is ``(factors, *shape)``."""

    scopes: IntArray
    tables: FloatArray


@dataclass(frozen=True, eq=False)
class Problem:
    """``Z = exp(constant) * sum over x of exp(sum of the log tables at x)``.

    As made by `assemble`, scopes are distinct and ascending. They are free of variables with one state
    unless ``keeps_scopes`` is set, which lets a factor find the region that the user meant for it.
    """

    cards: IntArray
    groups: tuple[FactorGroup, ...]
    constant: float
    keeps_scopes: bool = False

    @cached_property
    def state_starts(self) -> IntArray:
        """Where each variable's states start in a vector with one entry for every state."""
        return starts_of(self.cards)

    @cached_property
    def state_owner(self) -> IntArray:
        """The variable of each entry of such a vector."""
        return np.repeat(np.arange(len(self.cards)), self.cards)

    @property
    def unary(self) -> FloatArray:
        """The tables over one variable, as such a vector."""
        unary = np.zeros(self.state_starts[-1])
        for scopes, tables in self.groups:
            if scopes.shape[1] == 1:
                unary[self.state_starts[scopes] + np.arange(tables.shape[1])] += tables
        return unary

    @property
    def unary_beliefs(self) -> FloatArray:
        """The marginals that those tables give by themselves."""
        unary, owner = self.unary, self.state_owner
        return np.exp(unary - segment_log_sum(unary, self.state_starts[:-1], owner)[owner])

    @cached_property
    def scopes(self) -> list[Scope]:
        return [tuple(scope) for group in self.groups for scope in group.scopes.tolist()]

    @property
    def free_count(self) -> int:
        """The variables that have several states."""
        return int(np.count_nonzero(self.cards > 1))

    @property
    def factor_count(self) -> int:
        return sum(len(group.scopes) for group in self.groups)

    @cached_property
    def sum_of_peaks(self) -> float:
        """The sum of every table's largest entry, which no assignment's log score exceeds."""
        return self.constant + sum(float(row_maxima(t).sum()) for _, t in self.groups)

    @cached_property
    def crude_bound(self) -> float:
        """An upper bound on ln Z that takes no planning."""
        return self.sum_of_peaks + float(np.log(self.cards).sum())

    @cached_property
    def rounding(self) -> float:
        """The nats that rounding may cost where messages add large logs, such as penalties, and take them off again."""
        total = 0.0
        for _, tables in self.groups:
            if max(tables.max(initial=0.0), -tables.min(where=tables > -np.inf, initial=0.0)) > ORDINARY_LOG:
                sizes = row_maxima(np.abs(np.nan_to_num(tables, neginf=0.0)))
                total += float(sizes.sum(where=sizes > ORDINARY_LOG))
        return 2.0**-51 * total

    @cached_property
    def has_zeros(self) -> bool:
        return any(tables.min() == -np.inf for _, tables in self.groups)

    def factors(self) -> Iterator[tuple[Scope, FloatArray]]:
        tables = (table for group in self.groups for table in group.tables)
        return zip(self.scopes, tables, strict=True)

    def states_of(self, variable: int) -> slice:
        return slice(*self.state_starts[variable : variable + 2])

    def tables_of(self, vector: FloatArray, variables: Sequence[int]) -> Slices:
        """Return some variables' parts of a vector over states."""
        chosen = np.array(variables, dtype=np.intp)
        return Slices(vector, self.state_starts[chosen], self.cards[chosen])

    def score(self, assignment: IntArray) -> float:
        """Return the log of the unnormalised probability of one state for each variable."""
        return self.constant + sum(
            float(tables[(np.arange(len(scopes)), *assignment[scopes].T)].sum()) for scopes, tables in self.groups
        )

    def likeliest(self, beliefs: FloatArray) -> IntArray:
        """Return each variable's first state of highest belief."""
        starts = self.state_starts[:-1]
        is_lower = beliefs < np.maximum.reduceat(beliefs, starts)[self.state_owner]
        return np.minimum.reduceat(np.where(is_lower, len(beliefs), np.arange(len(beliefs))), starts) - starts

    def indicator(self, assignment: IntArray) -> BoolArray:
        """Return the vector over states that marks an assignment."""
        marked = np.zeros(len(self.state_owner), dtype=bool)
        marked[self.state_starts[:-1] + assignment] = True
        return marked


def group_factors(factors: Iterable[tuple[Scope, FloatArray]]) -> list[FactorGroup]:
    """Stack factors by shape."""
    by_shape: dict[Scope, tuple[list[Scope], list[FloatArray]]] = defaultdict(lambda: ([], []))
    for scope, table in factors:
        scopes, tables = by_shape[table.shape]
        scopes.append(scope)
        tables.append(table)
    return [
        FactorGroup(np.array(scopes, dtype=np.intp), np.array(tables, dtype=np.float64))
        for scopes, tables in by_shape.values()
    ]


def assemble(
    cards: IntArray, groups: Iterable[FactorGroup], constant: float = 0.0, keeps_scopes: bool = False
) -> Problem:
    """Make a problem: sort the scopes, drop axes of length 1, and add up factors that share a scope."""
    by_shape: dict[Scope, list[FactorGroup]] = defaultdict(list)
    for scopes, tables in groups:
        shape = np.array(tables.shape[1:])
        kept = (shape > 1) | keeps_scopes
        if not kept.any():
            constant += float(tables.sum())
            continue
        for piece in _with_sorted_scopes(scopes[:, kept], tables.reshape(-1, *shape[kept])) if len(scopes) else ():
            by_shape[piece.tables.shape[1:]].append(piece)
    return Problem(cards, tuple(_merged(by_shape[shape]) for shape in sorted(by_shape)), constant, keeps_scopes)


def _with_sorted_scopes(scopes: IntArray, tables: FloatArray) -> Iterator[FactorGroup]:
    if (scopes[:, 1:] > scopes[:, :-1]).all():
        yield FactorGroup(scopes, tables)
        return
    orders = np.argsort(scopes, axis=1)
    for rows in groups_of(label_rows(orders)[1]):
        order = orders[rows[0]]
        yield FactorGroup(scopes[rows][:, order], tables[rows].transpose(0, *(order + 1)))


def _merged(pieces: list[FactorGroup]) -> FactorGroup:
    scopes = np.concatenate([piece.scopes for piece in pieces])
    tables = np.concatenate([piece.tables for piece in pieces])
    first, labels = label_rows(scopes)
    merged = tables.take(first, axis=0)
    repeats = np.flatnonzero(first[labels] != np.arange(len(labels)))
    # Flat rows, because add.at crashes on more than 32 axes.
    np.add.at(merged.reshape(len(merged), -1), labels[repeats], tables.reshape(len(tables), -1)[repeats])
    return FactorGroup(scopes.take(first, axis=0), merged)
