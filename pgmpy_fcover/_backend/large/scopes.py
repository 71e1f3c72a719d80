"""Scopes of different lengths as the rows of one array, padded with a variable that has one state and comes last."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import IntArray, starts_of


class Scopes:
    """Arithmetic on such rows, for variables with the given numbers of states."""

    def __init__(self, cards: IntArray) -> None:
        self.pad = len(cards)
        self.cards = np.append(cards, 1)

    def stacked(self, blocks: Sequence[IntArray]) -> IntArray:
        rows = np.full((sum(map(len, blocks)), max(block.shape[1] for block in blocks)), self.pad, dtype=np.int32)
        for block, start in zip(blocks, starts_of([len(block) for block in blocks]).tolist(), strict=False):
            rows[start : start + len(block), : block.shape[1]] = block
        return rows

    def trimmed(self, rows: IntArray) -> IntArray:
        """Drop the columns that hold only padding, but for the first."""
        width = rows.shape[1]
        while width > 1 and (rows[:, width - 1] == self.pad).all():
            width -= 1
        return rows[:, :width]

    def sizes(self, rows: IntArray) -> IntArray:
        sizes = np.ones(len(rows), dtype=np.intp)
        for column in rows.T:
            sizes *= self.cards[column]
        return sizes

    def without(self, rows: IntArray, variables: IntArray) -> IntArray:
        """Take one variable out of each ascending row, which holds it."""
        return np.where(rows[:, :-1] < variables[:, None], rows[:, :-1], rows[:, 1:])

    def unions(self, rows: IntArray, labels: IntArray, count: int) -> IntArray:
        """Return, for each label, the ascending variables of all its rows."""
        row, column = np.nonzero(rows != self.pad)
        marks = csr_array((np.ones(len(row), dtype=bool), (labels[row], rows[row, column])), shape=(count, self.pad))
        marks.sum_duplicates()
        lengths = np.diff(marks.indptr)
        unions = np.full((count, lengths.max(initial=0)), self.pad, dtype=np.int32)
        unions[np.arange(unions.shape[1]) < lengths[:, None]] = marks.indices
        return unions

    def intersections(self, rows: IntArray, others: IntArray) -> IntArray:
        is_shared = np.zeros(rows.shape, dtype=bool)
        for column in others.T:
            is_shared |= rows == column[:, None]
        return np.sort(np.where(is_shared, rows, self.pad), axis=1)

    def strides_in(self, rows: IntArray, outer: IntArray) -> IntArray:
        """Return ``(axes of outer, rows)``: each axis's stride in the C-ordered table over the row, or 0."""
        outer, strides = np.ascontiguousarray(outer.T), np.ones(len(rows), dtype=np.int32)
        found = np.zeros(outer.shape, dtype=np.int32)
        for column in rows.T[::-1]:
            found += (outer == column) * (strides * (column != self.pad))
            strides *= self.cards[column]
        return found
