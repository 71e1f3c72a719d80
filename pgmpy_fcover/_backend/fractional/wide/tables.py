"""The tables on which eliminated regions are made to agree, and disjoint copies of them for each region."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ...minibucket.circuit import padded
from ...model.arrays import (
    LOWEST,
    BoolArray,
    FloatArray,
    IntArray,
    groups_of,
    joined,
    label_rows,
    runs_of,
    starts_of,
    sum_by,
)
from ...model.problem import FactorGroup, Problem, assemble
from ...model.softmax import segment_log_sum
from ..regions import Regions, blocks_of

# The subsets of a region up to this length are looked up. On a dense graph, its neighbours would be far more.
_SHORT_REGION = 3


class Copies(NamedTuple):
    """Regions side by side, as one graph whose ``variables`` are numbered region by region from ``starts``.

    There is a row of ``scopes``, padded with -1, for each pair of a region and a table within it.
    """

    variables: IntArray
    starts: IntArray
    cards: IntArray
    regions: IntArray
    tables: IntArray
    scopes: IntArray

    def structure(self) -> Problem:
        """Return a problem for planning only, since it has scopes and no entries. Its factors are in the same order."""
        arities = (self.scopes >= 0).sum(axis=1)
        groups = (FactorGroup(self.scopes[rows, : arities[rows[0]]], np.zeros(0)) for rows in groups_of(arities))
        return Problem(self.cards, tuple(groups), 0.0)


class Tables:
    """A problem's tables as one vector of log entries, shortest scopes first. Each free variable has its own table."""

    def __init__(self, problem: Problem, shared: Sequence[IntArray] = ()) -> None:
        """The ``shared`` scopes get tables of zeros, so that regions agree on them too."""
        self.cards, self.variables = problem.cards, np.flatnonzero(problem.cards > 1)
        blanks = [
            FactorGroup(scopes[rows], np.zeros((len(rows), *self.cards[scopes[rows[0]]])))
            for scopes in (self.variables[:, None], *shared)
            for rows in groups_of(label_rows(self.cards[scopes])[1])
        ]
        whole = assemble(self.cards, [*problem.groups, *blanks], problem.constant)
        groups = sorted(whole.groups, key=lambda group: group.scopes.shape[1])
        counts = [len(scopes) for scopes, _ in groups]
        self.constant, self.logs = whole.constant, joined([tables.ravel() for _, tables in groups], float)
        self.arities = np.repeat([scopes.shape[1] for scopes, _ in groups], counts).astype(np.intp)
        self.sizes = np.repeat([tables[0].size for _, tables in groups], counts).astype(np.intp)
        self.starts = starts_of(self.sizes)
        self._scopes = Regions(len(self.cards), [scopes for scopes, _ in groups])
        self._table_of_scope = np.argsort(joined([self._scopes.find(scopes) for scopes, _ in groups]))
        self.members = incidence(joined([scopes.ravel() for scopes, _ in groups]), self.arities, len(self.cards))

    def scope(self, table: int) -> IntArray:
        return self.members.indices[self.members.indptr[table] : self.members.indptr[table + 1]].astype(np.intp)

    def parts_of(self, regions: csr_array) -> list[IntArray]:
        """Return the free variables in each row of ``regions``, in ascending order. Rows without any are left out."""
        members = regions[:, self.variables]
        return [self.variables[sorted(part)] for part in runs_of(members.indices, members.indptr) if part]

    def within(self, regions: Sequence[IntArray]) -> tuple[IntArray, IntArray]:
        """Return the pairs of a region and a table that lies within it, sorted by table."""
        lengths = np.array([len(region) for region in regions], dtype=np.intp)
        members, long = incidence(joined(regions), lengths, len(self.cards)), np.flatnonzero(lengths > _SHORT_REGION)
        overlaps = (self.members @ members[long].T.tocsr()).tocoo()
        is_whole = overlaps.data == self.arities[overlaps.row]
        holders, tables = [long[overlaps.col[is_whole]]], [overlaps.row[is_whole].astype(np.intp)]
        for length in range(1, _SHORT_REGION + 1):
            short = np.flatnonzero(lengths == length)
            rows = np.sort(members[short].indices.reshape(-1, length), axis=1)
            for size in range(1, length + 1 if len(short) else 0):
                for columns in itertools.combinations(range(length), size):
                    found = self._scopes.find(rows[:, columns])
                    holders.append(short[found >= 0])
                    tables.append(self._table_of_scope[found[found >= 0]])
        order = np.argsort(joined(tables), kind="stable")
        return joined(holders)[order], joined(tables)[order]

    def are_cut_by(self, regions: Sequence[IntArray]) -> BoolArray:
        """Mark the tables that lie in none of the regions."""
        return np.bincount(self.within(regions)[1], minlength=len(self.sizes)) == 0

    def scopes_cut_by(self, regions: Sequence[IntArray]) -> list[IntArray]:
        """Return those tables' scopes, stacked by length."""
        return blocks_of(map(self.scope, np.flatnonzero(self.are_cut_by(regions)).tolist()))

    def copies(self, regions: Sequence[IntArray]) -> Copies:
        variables, starts = joined(regions), starts_of([len(region) for region in regions])
        holders, tables = self.within(regions)
        keys = np.repeat(np.arange(len(regions)), np.diff(starts)) * len(self.cards) + variables
        wanted = np.repeat(holders, self.arities[tables]) * len(self.cards) + self.members[tables].indices
        order = np.argsort(keys)
        scopes = padded(order[np.searchsorted(keys[order], wanted)], self.arities[tables])
        return Copies(variables, starts, self.cards[variables], holders, tables, scopes)

    @cached_property
    def spans(self) -> FloatArray:
        """The range of each table's finite entries."""
        lowest = np.minimum.reduceat(np.where(self.logs > -np.inf, self.logs, np.inf), self.starts[:-1])
        return np.maximum(np.maximum.reduceat(self.logs, self.starts[:-1]) - lowest, 0.0)

    def entropies(self, beliefs: FloatArray) -> FloatArray:
        return np.add.reduceat(entr(beliefs), self.starts[:-1])

    def dependence(self, beliefs: FloatArray) -> FloatArray:
        """Return each table's total correlation, which is about what the bound loses where its scope is cut."""
        entropies, count = self.entropies(beliefs), len(self.variables)
        singles = sum_by(self.members.indices[:count], entropies[:count], len(self.cards))
        return np.maximum(self.members @ singles - entropies, 0.0)

    def own_dependence(self) -> FloatArray:
        """Return each table's divergence from uniform, which stands in for its dependence before there are beliefs."""
        table = np.repeat(np.arange(len(self.sizes)), self.sizes)
        totals = np.maximum(segment_log_sum(self.logs, self.starts[:-1], table), LOWEST)
        return np.maximum(np.log(self.sizes) - self.entropies(np.exp(self.logs - totals[table])), 0.0)


def incidence(variables: IntArray, lengths: IntArray | Sequence[int], count: int) -> csr_array:
    """Return the 0/1 matrix with a row for each run of ``variables``, and ``count`` columns."""
    return csr_array((np.ones(len(variables)), variables, starts_of(lengths)), shape=(len(lengths), count))
