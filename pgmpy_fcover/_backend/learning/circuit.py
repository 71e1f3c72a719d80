"""Elimination compiled to sparse matrices, which gives the gradient by every input and takes new inputs for free.

One vector of values holds the inputs and then every message. A level adds up some of them in each of its regions,
and sums out each region's first variable with a weight: ``message = w * log(sum(exp(table / w)))``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse, vstack

from ..core.arrays import BoolArray, FloatArray, IntArray, groups_of, joined, label_rows, ragged_range, starts_of
from ..core.budget import Budget
from ..core.kernels import soft_max

# Priced seconds of a forward and a backward pass: for a block, an entry of a table, and an input added to an entry.
_BLOCK_SECONDS, _ENTRY_SECONDS, LINK_SECONDS = 6e-5, 1.2e-8, 4e-9
# Compiling takes as long as this many passes.
COMPILING_PASSES = 8
# A link, with its part of the tables, takes this many bytes. More than the most would leave the caches too far behind.
_LINK_BYTES, _MOST_LINKS = 32, 2**25


def links_within(price: float, max_bytes: float) -> float:
    """Return about how many links fit, if a pass is to have that price."""
    return min(price / (2 * LINK_SECONDS), max_bytes / _LINK_BYTES, _MOST_LINKS)


def bytes_of(*parts: Any) -> int:
    """Return the memory of the arrays and the sparse matrices among the parts."""
    fields = (vars(part).values() if issparse(part) else [part] for part in parts)
    arrays = (each for own in fields for field in own for each in (field if type(field) is tuple else [field]))
    return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class Terms(NamedTuple):
    """Log tables that lie in the vector of values, at ``offsets + strides @ states``."""

    strides: csr_array
    offsets: IntArray

    @property
    def arities(self) -> IntArray:
        return np.diff(self.strides.indptr)

    def chosen(self, which: IntArray | BoolArray) -> Terms:
        return Terms(self.strides[which], self.offsets[which])

    def expanded(self, scopes: IntArray, cards: IntArray) -> Iterator[tuple[IntArray, IntArray, IntArray]]:
        """Spread each term over its row of the padded ``scopes``, and yield them shape by shape.

        That is: which terms, the ``(axes, entries)`` states of the shape, and each term's value at each entry.
        """
        shapes = shapes_of(scopes, cards)
        for which in groups_of(label_rows(shapes)[1]):
            own = scopes[which][:, shapes[which[0]] > 1]
            grid = np.indices(cards[own[0]].tolist()).reshape(own.shape[1], -1)
            strides = np.asarray(self.strides[np.repeat(which, own.shape[1]), own.ravel()], dtype=float)
            # BLAS takes floats only, and they hold these integers exactly.
            sources = (strides.reshape(own.shape) @ grid.astype(float)).astype(np.intp)
            sources += self.offsets[which, None]
            yield which, grid, sources


class Level(NamedTuple):
    """Regions that do not depend on each other, and the region that each term is added to.

    ``scopes`` are padded with -1, and sorted by the number of states of their first variables.
    """

    scopes: IntArray
    terms: Terms
    homes: IntArray


def stacked(parts: Sequence[Terms]) -> Terms:
    return Terms(csr_array(vstack([part.strides for part in parts])), joined([part.offsets for part in parts]))


def padded(values: IntArray, lengths: IntArray) -> IntArray:
    """Return consecutive runs as rows, filled up with -1."""
    rows = np.full((len(lengths), lengths.max(initial=0)), -1)
    rows[ragged_range(lengths)] = values
    return rows


def shapes_of(scopes: IntArray, cards: IntArray) -> IntArray:
    return np.where(scopes >= 0, cards[scopes], 1)


def tables_over(scopes: IntArray, cards: IntArray, start: int) -> tuple[Terms, int]:
    """Return C-ordered tables over padded scopes that lie one after another from ``start``, and their end."""
    shapes, present = shapes_of(scopes, cards), scopes >= 0
    sizes = shapes.prod(axis=1)
    strides = (sizes[:, None] // shapes.cumprod(axis=1))[present]
    matrix = csr_array((strides, scopes[present], starts_of(present.sum(axis=1))), shape=(len(scopes), len(cards)))
    edges = start + starts_of(sizes)
    return Terms(matrix, edges[:-1]), int(edges[-1])


class _Block(NamedTuple):
    """A level's regions whose first variables have ``card`` states. Their table is ``adding @ values[used]``."""

    card: int
    regions: slice
    widths: IntArray
    messages: slice
    used: IntArray
    adding: coo_array
    summing: coo_array


class Circuit:
    """Regions are numbered level by level, and their messages follow the inputs in that order."""

    def __init__(self, cards: IntArray, input_count: int, levels: Iterable[Level], budget: Budget) -> None:
        self._blocks: list[_Block] = []
        self.size, self._region_count, self.price, self.nbytes = input_count, 0, 0.0, 0
        for scopes, terms, homes in levels:
            for regions in groups_of(cards[scopes[:, 0]]):
                budget.check()
                own = np.flatnonzero((homes >= regions[0]) & (homes <= regions[-1]))
                self._add_block(cards, Level(scopes[regions], terms.chosen(own), homes[own] - regions[0]))

    def _add_block(self, cards: IntArray, level: Level) -> None:
        card, widths = int(cards[level.scopes[0, 0]]), shapes_of(level.scopes[:, 1:], cards).prod(axis=1)
        starts, targets, sources = starts_of(widths), [], []
        width = int(starts[-1])
        for which, grid, values in level.terms.expanded(level.scopes[level.homes], cards):
            within = grid[0] * width + np.arange(grid.shape[1]) % (grid.shape[1] // card)
            targets.append((starts[level.homes[which], None] + within).astype(np.int32).ravel())
            sources.append(values.ravel())
        used, source = _renumbered(joined(sources), self.size)
        links = np.ones(len(source)), (joined(targets, np.int32), source)
        adding = coo_array(links, shape=(card * width, len(used)))
        regions = slice(self._region_count, self._region_count + len(widths))
        self._blocks.append(_Block(card, regions, widths, slice(self.size, self.size + width), used, adding, adding.T))
        self.nbytes += bytes_of(widths, used, adding)
        self.size, self._region_count = self.size + width, regions.stop
        self.price += _BLOCK_SECONDS + _ENTRY_SECONDS * card * width + LINK_SECONDS * len(source)

    def forward(
        self, inputs: FloatArray, budget: Budget, weights: FloatArray | None = None
    ) -> tuple[FloatArray, list[FloatArray]]:
        """Return all values, and each block's distributions of its first variables given the others."""
        values, conditionals = np.empty(self.size), []
        values[: len(inputs)] = inputs
        for block in self._blocks:
            budget.check()
            table = (block.adding @ values[block.used]).reshape(block.card, -1)
            weight = 1.0 if weights is None else np.repeat(weights[block.regions], block.widths)
            values[block.messages], sums = soft_max(table, weight, 1 / weight, table)
            table /= sums
            conditionals.append(table)
        return values, conditionals

    def backward(self, slopes: FloatArray, conditionals: list[FloatArray], entropies: FloatArray | None = None) -> None:
        """Given a function's direct ``slopes`` by each value, add those through the messages, in place.

        ``entropies`` receives its slopes by the weights. The conditionals are used up.
        """
        for block in reversed(self._blocks):
            table = conditionals.pop()
            logs = None if entropies is None else np.log(table)
            # The floor keeps products of small beliefs away from subnormal numbers, which are slow.
            table *= slopes[block.messages] + 1e-100
            if entropies is not None and logs is not None:
                columns = np.einsum("sc,sc->c", logs, table)
                entropies[block.regions] = -np.add.reduceat(columns, starts_of(block.widths)[:-1])
            slopes[block.used] += block.summing @ table.ravel()


def _renumbered(numbers: IntArray, limit: int) -> tuple[IntArray, IntArray]:
    """Return the distinct numbers, and where each is among them. Unlike ``np.unique``, it takes linear time."""
    places, positions = np.empty(limit, dtype=np.int32), np.arange(len(numbers), dtype=np.int32)
    places[numbers] = positions
    distinct = numbers[places[numbers] == positions]
    places[distinct] = positions[: len(distinct)]
    return distinct, places[numbers]
