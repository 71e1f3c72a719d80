"""A graphical model as integer scopes and log tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Scope,
    Slices,
    equal_rows,
    label_rows,
    row_keys,
    row_maxima,
    row_minima,
    starts_of,
)
from .shared import SMALL_GROUP, SharedTables, homogeneous, reshaped, unscaled
from .softmax import segment_log_sum

# No float has a larger log, so only tables that were given as logs can exceed this.
ORDINARY_LOG = 745.0
# If a shape has fewer shared tables than this, they are copied out up to this many small groups in all.
_FEW_GROUPS = 64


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
    """Factors of one shape: ``(factors, arity)`` scopes, and ``(factors, *shape)`` tables that may be shared."""

    scopes: IntArray
    tables: FloatArray

    @staticmethod
    def of(scopes: IntArray, tables: FloatArray, scales: FloatArray | None = None) -> "FactorGroup":
        """Undo `to_plain`."""
        return FactorGroup(scopes, tables if scales is None else SharedTables(tables, scales))

    def to_plain(self) -> tuple[np.ndarray, ...]:
        """Return the scopes and the tables, or the scopes, the shared table and the scales."""
        scopes, tables = self
        return (scopes, tables.table, tables.scales) if isinstance(tables, SharedTables) else (scopes, tables)

    def only(self, rows: IntArray | BoolArray) -> "FactorGroup":
        """Return the factors in a mask or in ascending ``rows``, without a copy if that is all of them."""
        chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
        is_all = len(chosen) == len(self.scopes)
        return self if is_all else FactorGroup(self.scopes.take(chosen, axis=0), self.tables.take(chosen, axis=0))

    def touches(self, marked: BoolArray) -> BoolArray:
        """Return which factors hold a marked variable."""
        return reduce(np.logical_or, map(marked.take, self.scopes.T))

    @property
    def peaks(self) -> FloatArray:
        """Each factor's largest log."""
        return homogeneous(row_maxima, self.tables)

    @property
    def troughs(self) -> FloatArray:
        """Each factor's smallest finite log, or ``inf`` if it has none."""
        return homogeneous(row_minima, self.tables)

    @property
    def with_zeros(self) -> BoolArray:
        """Which factors have a zero."""
        return np.broadcast_to(row_maxima(unscaled(self.tables) == -np.inf), len(self.scopes)).astype(bool)


@dataclass(frozen=True, eq=False)
class Problem:
    """``Z = exp(constant) * sum over x of exp(sum of the log tables at x)``.

    As made by `assemble`, scopes are distinct and ascending. They are free of variables with one state
    unless ``keeps_scopes`` is set, which lets a factor find the region that the user meant for it.
    A shape has at most one group that is an array, and one for each shared table.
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
        return self.constant + sum(float(group.peaks.sum()) for group in self.groups)

    @cached_property
    def crude_bound(self) -> float:
        """An upper bound on ln Z that takes no planning."""
        return self.sum_of_peaks + float(np.log(self.cards).sum())

    @cached_property
    def rounding(self) -> float:
        """The nats that rounding may cost where messages add large logs, such as penalties, and take them off again."""
        total = 0.0
        for group in self.groups:
            if not is_ordinary(group.tables):
                sizes = np.maximum(group.peaks, -group.troughs)
                total += float(sizes.sum(where=sizes > ORDINARY_LOG))
        return 2.0**-51 * total

    @cached_property
    def has_zeros(self) -> bool:
        return any(unscaled(tables).min() == -np.inf for _, tables in self.groups)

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


def is_ordinary(tables: FloatArray) -> bool:
    """Say quickly whether no finite log is larger in size than `ORDINARY_LOG`."""
    logs, scale = unscaled(tables), np.abs(tables.scales).max() if isinstance(tables, SharedTables) else 1.0
    lowest = logs.min(initial=0.0)
    lowest = lowest if lowest > -np.inf else logs.min(where=logs > -np.inf, initial=0.0)
    return bool(scale * max(logs.max(initial=0.0), -lowest) <= ORDINARY_LOG)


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
    """Make a problem: sort the scopes, drop axes of length 1, and add up factors that share a scope.

    Arrays that need no change are not copied.
    """
    by_shape: dict[Scope, list[FactorGroup]] = defaultdict(list)
    for scopes, tables in groups:
        kept = [axis for axis, length in enumerate(tables.shape[1:]) if length > 1 or keeps_scopes]
        if not kept:
            constant += float(tables.sum())
            continue
        if len(kept) < scopes.shape[1]:
            scopes, tables = scopes[:, kept], reshaped(tables, _squeezed)
        for piece in _with_sorted_scopes(FactorGroup(scopes, tables)) if len(scopes) else ():
            by_shape[piece.tables.shape[1:]].append(piece)
    merged = (group for shape in sorted(by_shape) for group in _with_distinct_scopes(by_shape[shape]))
    return Problem(cards, tuple(merged), constant, keeps_scopes)


def _squeezed(tables: FloatArray) -> FloatArray:
    return tables.reshape(len(tables), *(length for length in tables.shape[1:] if length > 1))


def _with_sorted_scopes(group: FactorGroup) -> Iterator[FactorGroup]:
    if all((one < other).all() for one, other in pairwise(group.scopes.T)):
        yield group
        return
    # Sorting is slow along short rows.
    is_pair = group.scopes.shape[1] == 2
    for rows in equal_rows(group.scopes[:, :1] > group.scopes[:, 1:] if is_pair else np.argsort(group.scopes, axis=1)):
        (scopes, tables), order = group.only(rows), np.argsort(group.scopes[rows[0]])
        yield FactorGroup(scopes.take(order, axis=1), tables.transpose(0, *(order + 1)))


def _with_distinct_scopes(pieces: list[FactorGroup]) -> list[FactorGroup]:
    """Merge groups of one shape. A factor leaves its shared table only if another table has its scope too."""
    own, by_table, shared = [], defaultdict(list), []
    for scopes, tables in pieces:
        if isinstance(tables, SharedTables) and scopes.shape[1] > 1:
            by_table[tables.table.tobytes()].append((tables.table, FactorGroup(scopes, tables.scales)))
        else:
            own.append(FactorGroup(scopes, tables))
    for alike in by_table.values():
        scopes, scales = _merged([piece for _, piece in alike])
        shared.append(FactorGroup.of(scopes, np.ascontiguousarray(alike[0][0]), scales))
    if shared:
        most, whole, shared = SMALL_GROUP * max(1, _FEW_GROUPS // len(shared)), shared, []
        labels = label_rows(np.concatenate([scopes for scopes, _ in (*whole, *own)]))[1]
        is_alone = np.split(np.bincount(labels)[labels] == 1, np.cumsum([len(scopes) for scopes, _ in whole]))
        for group, stays in zip(whole, is_alone, strict=False):
            stays &= stays.sum() * group.tables[0].size > most
            shared += [group.only(stays)] if stays.any() else []
            own += [] if stays.all() else [group.only(~stays)]
    return [_merged(own), *shared] if own else shared


def _merged(pieces: list[FactorGroup]) -> FactorGroup:
    scopes, tables = (
        np.ascontiguousarray(np.concatenate(own) if own[1:] else own[0]) for own in zip(*pieces, strict=True)
    )
    keys = row_keys(scopes)[0]
    if (keys[1:] > keys[:-1]).all():
        return FactorGroup(scopes, tables)
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-1) > 0
    first, repeats = order[is_first], np.flatnonzero(~is_first)
    merged = tables.take(first, axis=0)
    if len(repeats):
        # Flat entries, because add.at is slow on rows and crashes on more than 32 axes.
        width, rows = merged[0].size, repeats - np.arange(1, len(repeats) + 1)
        entries = (rows[:, None] * width + np.arange(width)).ravel()
        np.add.at(merged.reshape(-1), entries, tables.take(order[repeats], axis=0).ravel())
    return FactorGroup(scopes.take(first, axis=0), merged)
