"""Add small tables into a large one, and sum a large one down to small ones, at memory speed."""

import functools
import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np

from ..model.arrays import FloatArray, IntArray, Scope, lattice, strides_of
from ..runtime.threads import for_each, worth_threads

# NumPy is slow when its innermost loop is shorter than this.
_LONG_RUN = 32
_LONGEST_TAIL = 256


def _merged(axes: list[tuple[int, bool]]) -> list[tuple[int, bool]]:
    """Join neighbouring axes that are both kept or both summed."""
    return [(math.prod(n for n, _ in run), kept) for kept, run in itertools.groupby(axes, lambda axis: axis[1])]


class Broadcast:
    """The relation between a table of ``shape`` and the table over its ``kept`` axes, both flat.

    Neighbouring axes of one kind are merged. If the last is still short, several are fused into a tail
    that is handled by a gather or a matrix product.
    """

    def __init__(self, shape: Scope, kept: tuple[bool, ...]) -> None:
        axes = list(zip(shape, kept, strict=True))
        runs = _merged(axes)
        tail: list[tuple[int, bool]] = []
        if runs[-1][0] < _LONG_RUN:
            while (
                axes
                and (length := math.prod(n for n, _ in tail)) < 2 * _LONG_RUN
                and length * axes[-1][0] <= _LONGEST_TAIL
            ):
                tail.insert(0, axes.pop())
            runs = [*_merged(axes), (math.prod(n for n, _ in tail), True)]
        self._shape = tuple(length for length, _ in runs)
        self._narrow = tuple(length if is_kept else 1 for length, is_kept in runs)
        self._summed = tuple(axis for axis, (_, is_kept) in enumerate(runs) if not is_kept)
        self._tail: IntArray | None = None
        if not all(is_kept for _, is_kept in tail):
            lengths, flags = zip(*tail, strict=True)
            self._tail = lattice(lengths, strides_of(lengths, flags))

    def add(self, table: FloatArray, small: FloatArray) -> None:
        if self._tail is not None:
            small = small.reshape(-1, self._tail[-1] + 1).take(self._tail, axis=1, mode="wrap")
        table, small = table.reshape(self._shape), small.reshape(self._narrow)

        def work(rows: slice) -> None:
            table[rows] += small[rows] if len(small) > 1 else small

        half = len(table) // 2
        halves = [slice(half), slice(half, None)] if worth_threads(table.size) else [slice(None)]
        for_each(work, halves, table.size)

    def total(self, table: FloatArray) -> FloatArray:
        sums = table.reshape(self._shape).sum(axis=self._summed) if self._summed else table
        if self._tail is not None:
            sums = sums.reshape(-1, len(self._tail)) @ np.eye(self._tail[-1] + 1)[self._tail]
        return sums.ravel()


_broadcast = functools.lru_cache(maxsize=1024)(Broadcast)


def broadcast_of(cards: Sequence[int], scope: Scope, part: Collection[int]) -> Broadcast:
    """Return the relation between the tables over ``scope`` and over a ``part`` of it, with axes in the same order."""
    return _broadcast(tuple(cards[v] for v in scope), tuple(v in part for v in scope))
