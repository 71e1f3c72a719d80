"""Add small tables into a large one, and sum a large one down to small ones, at memory speed."""

import functools
import itertools
import math
from collections.abc import Sequence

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

    def add(self, table: FloatArray, small: FloatArray, *, overwrite: bool = False) -> None:
        if self._tail is not None:
            small = small.reshape(-1, self._tail[-1] + 1).take(self._tail, axis=1, mode="wrap")
        table, small = table.reshape(self._shape), small.reshape(self._narrow)

        def work(rows: slice) -> None:
            part, addend = table[rows], small[rows] if len(small) > 1 else small
            if overwrite:
                part[...] = addend
            else:
                part += addend

        half = len(table) // 2
        halves = [slice(half), slice(half, None)] if worth_threads(table.size) else [slice(None)]
        for_each(work, halves, table.size)

    def total(self, table: FloatArray) -> FloatArray:
        sums = table.reshape(self._shape).sum(axis=self._summed) if self._summed else table
        if self._tail is not None:
            sums = sums.reshape(-1, len(self._tail)) @ np.eye(self._tail[-1] + 1)[self._tail]
        return sums.ravel()


_spread = functools.lru_cache(maxsize=1024)(Broadcast)


class BroadcastTree:
    """Several tables over subsets of one ``scope``, each with its axes in that scope's order.

    Small ones meet in a table of middle size first, which spares passes over the large one.
    """

    def __init__(self, cards: Sequence[int], scope: Scope, inputs: Sequence[Scope]) -> None:
        def size(variables: set[int]) -> int:
            return math.prod(map(cards.__getitem__, variables))

        most = size(set(scope)) // 16
        groups: list[tuple[set[int], list[int]]] = []
        for number in sorted(range(len(inputs)), key=lambda number: -size(set(inputs[number]))):
            for variables, members in groups[-8:]:
                if size(variables.union(inputs[number])) <= most:
                    variables.update(inputs[number])
                    members.append(number)
                    break
            else:
                groups.append((set(inputs[number]), [number]))
        self._branches: list[tuple[Broadcast, list[int], BroadcastTree | None, int]] = []
        for variables, members in groups:
            spread = _spread(tuple(cards[v] for v in scope), tuple(v in variables for v in scope))
            middle = tuple(v for v in scope if v in variables)
            inner = BroadcastTree(cards, middle, [inputs[number] for number in members]) if len(members) > 1 else None
            self._branches.append((spread, members, inner, size(variables)))

    def add(self, table: FloatArray, inputs: Sequence[FloatArray], *, overwrite: bool = False) -> None:
        """Add the inputs to ``table``, or replace it by their sum."""
        if overwrite and not self._branches:
            table[...] = 0.0
        for spread, members, inner, size in self._branches:
            addend = inputs[members[0]]
            if inner is not None:
                addend = np.empty(size)
                inner.add(addend, [inputs[number] for number in members], overwrite=True)
            spread.add(table, addend, overwrite=overwrite)
            overwrite = False

    def totals(self, table: FloatArray, outputs: Sequence[FloatArray | None]) -> None:
        """Write the sums of ``table`` over each input's scope to ``outputs``, where there is one."""
        for spread, members, inner, _ in self._branches:
            wanted = [outputs[number] for number in members]
            if inner is not None and any(output is not None for output in wanted):
                inner.totals(spread.total(table), wanted)
            elif wanted[0] is not None:
                wanted[0][:] = spread.total(table)
