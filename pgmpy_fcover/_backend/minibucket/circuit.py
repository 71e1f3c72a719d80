"""Elimination compiled to sparse matrices, which gives the gradient by every input and takes new inputs for free.

One vector of values holds the inputs and then every message. A level adds up some of them in each of its regions,
and sums out each region's first variable with a weight: ``message = w * log(sum(exp(table / w)))``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse, vstack

from ..model.arrays import (
    CACHED_ENTRIES,
    BoolArray,
    FloatArray,
    IntArray,
    Scope,
    groups_of,
    joined,
    label_rows,
    ragged_range,
    starts_of,
)
from ..model.softmax import soft_max
from ..runtime import prices
from ..runtime.budget import Budget
from .tree import BucketTree

# A link is one input that is added to one entry. With its part of the tables, it takes this many bytes.
_LINK_BYTES = 32
# A circuit with more links than this misses the caches too often.
_MOST_LINKS = 2**25
# Compiling takes as long as this many passes.
COMPILING_PASSES = 8


def circuit_price(blocks: float, entries: float, links: float) -> float:
    return prices.CALLS * blocks + prices.ENTRY * entries + prices.GATHERED * links


def links_within(price: float, max_bytes: float) -> float:
    """Return about how many links fit, if a pass is to have that price."""
    return min(price / (2 * prices.GATHERED), max_bytes / _LINK_BYTES, _MOST_LINKS)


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
        """Broadcast each term over its row of the padded ``scopes``, and yield them shape by shape.

        That is: which terms, the ``(axes, entries)`` states of the shape, and each term's value at each entry.
        """
        shapes = shapes_of(scopes, cards)
        rows, axes = np.nonzero(shapes > 1)
        # BLAS takes floats only, and they hold these integers exactly.
        strides = np.zeros(scopes.shape)
        strides[rows, axes] = self.strides[rows, scopes[rows, axes]] if len(rows) else 0
        for alike in groups_of(label_rows(shapes)[1]):
            own = np.flatnonzero(shapes[alike[0]] > 1)
            grid = np.indices(shapes[alike[0], own].tolist(), dtype=np.int32).reshape(len(own), -1)
            states, step = grid.astype(float), max(1, CACHED_ENTRIES // grid.shape[1])
            for which in (alike[start : start + step] for start in range(0, len(alike), step)):
                yield which, grid, (strides[which][:, own] @ states).astype(np.intp) + self.offsets[which, None]


class Levels(NamedTuple):
    """Regions with their ascending ``levels``, and the region that each term is added to.

    Regions of one level do not depend on each other, and are sorted by the number of states of their first variables.
    ``scopes`` are padded with -1.
    """

    scopes: IntArray
    levels: IntArray
    terms: Terms
    homes: IntArray


def stacked(parts: Sequence[Terms]) -> Terms:
    return Terms(csr_array(vstack([part.strides for part in parts])), joined([part.offsets for part in parts]))


def padded(values: IntArray, lengths: IntArray) -> IntArray:
    """Return consecutive runs as rows, filled up with -1."""
    rows = np.full((len(lengths), lengths.max(initial=0)), -1)
    rows[ragged_range(lengths)] = values
    return rows


def padded_scopes(scopes: Sequence[Scope]) -> IntArray:
    lengths = np.array([len(scope) for scope in scopes], dtype=np.intp)
    return padded(np.fromiter(chain.from_iterable(scopes), np.intp, lengths.sum()), lengths)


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


class _CompiledLevel(NamedTuple):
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

    def __init__(self, cards: IntArray, input_count: int, parts: Iterable[Levels], budget: Budget) -> None:
        self._blocks: list[_CompiledLevel] = []
        self.size, self.price, self.nbytes = input_count, 0.0, 0
        for part in parts:
            self._add(cards, part, budget)

    def _add(self, cards: IntArray, regions: Levels, budget: Budget) -> None:
        """Work out the links of all the levels at once, since a deep tree has too many to take one by one."""
        scopes, levels, order = regions.scopes, regions.levels, np.argsort(regions.homes, kind="stable")
        terms, homes = regions.terms.chosen(order), regions.homes[order]
        firsts, widths = cards[scopes[:, 0]], shapes_of(scopes[:, 1:], cards).prod(axis=1)
        edges = [*np.flatnonzero(np.diff(levels, prepend=-1) | np.diff(firsts, prepend=0)).tolist(), len(scopes)]
        columns, links = starts_of(widths), starts_of((firsts * widths)[homes])
        first_message, first_region = self.size, self._blocks[-1].regions.stop if self._blocks else 0
        self.size += int(columns[-1])
        self.price += circuit_price(len(edges) - 1, float(firsts @ widths), float(links[-1]))

        block_columns, block_of = columns[edges], np.repeat(np.arange(len(edges) - 1), np.diff(edges))[homes]
        row_lengths, first_targets = np.diff(block_columns)[block_of], columns[homes] - block_columns[block_of]
        targets, sources = np.empty((2, links[-1]), dtype=np.int32)
        for which, grid, values in terms.expanded(scopes[homes], cards):
            budget.check()
            entries = np.arange(grid.shape[1])
            places = links[which, None] + entries
            sources[places] = values
            within = entries % widths[homes[which[0]]]
            targets[places] = row_lengths[which, None] * grid[0] + (first_targets[which, None] + within)

        block_links = links[np.searchsorted(homes, edges)]
        ones, scratch = np.ones(np.diff(block_links).max(initial=0)), np.empty(self.size, dtype=np.int32)
        for (first, last), (start, stop) in zip(pairwise(edges), pairwise(block_links.tolist()), strict=True):
            budget.check()
            used, card = _renumber(sources[start:stop], scratch), int(firsts[first])
            messages = slice(first_message + int(columns[first]), first_message + int(columns[last]))
            shape = card * (messages.stop - messages.start), len(used)
            adding = coo_array((ones[: stop - start], (targets[start:stop], sources[start:stop])), shape=shape)
            own = slice(first_region + first, first_region + last)
            self._blocks.append(_CompiledLevel(card, own, widths[first:last], messages, used, adding, adding.T))
            self.nbytes += bytes_of(widths[first:last], used, adding)

    def forward(
        self, inputs: FloatArray, budget: Budget, weights: FloatArray | None = None
    ) -> tuple[FloatArray, list[FloatArray]]:
        """Return all values, and each block's distributions of its first variables given the others.

        Without weights, the inputs may have a second axis, for a batch.
        """
        values, conditionals = np.empty((self.size, *inputs.shape[1:])), []
        values[: len(inputs)] = inputs
        for block in self._blocks:
            budget.check()
            table = (block.adding @ values[block.used]).reshape(block.card, -1, *inputs.shape[1:])
            weight = 1.0 if weights is None else np.repeat(weights[block.regions], block.widths)
            values[block.messages], sums = soft_max(table, weight, 1 / weight, table)
            table /= sums
            conditionals.append(table)
        return values, conditionals

    def backward(
        self, gradient: FloatArray, conditionals: list[FloatArray], entropies: FloatArray | None = None
    ) -> None:
        """Given a function's direct ``gradient`` by each value, add those through the messages, in place.

        ``entropies`` receives its gradient by the weights. The conditionals are used up.
        """
        for block in reversed(self._blocks):
            table = conditionals.pop()
            logs = None if entropies is None else np.log(table)
            # The floor keeps products of small beliefs away from subnormal numbers, which are slow.
            table *= gradient[block.messages] + 1e-100
            if entropies is not None and logs is not None:
                columns = np.einsum("sc,sc->c", logs, table)
                entropies[block.regions] = -np.add.reduceat(columns, starts_of(block.widths)[:-1])
            gradient[block.used] += block.summing @ table.reshape(-1, *gradient.shape[1:])


class CompiledTree(NamedTuple):
    """A bucket tree as a circuit. ``numbers`` has each region's number there, and ``roots`` the constants' places."""

    circuit: Circuit
    numbers: IntArray
    roots: IntArray


def compile_tree(
    cards: IntArray, tree: BucketTree, inputs: Terms, homes: IntArray, input_count: int, budget: Budget
) -> CompiledTree:
    """Compile a tree to whose regions ``homes`` the ``inputs`` are added. Roots are in the order of the tree."""
    (starts, variables), levels, parents = tree.members, tree.levels, tree.parents
    scopes = padded(variables, np.diff(starts))
    order = np.lexsort((cards[scopes[:, 0]], levels))
    numbers, sends = np.argsort(order), parents[order] >= 0
    messages, _ = tables_over(scopes[order, 1:], cards, input_count)
    receivers = numbers[np.concatenate([homes, parents[order][sends]])]
    regions = Levels(scopes[order], levels[order], stacked([inputs, messages.chosen(sends)]), receivers)
    return CompiledTree(Circuit(cards, input_count, [regions], budget), numbers, messages.offsets[numbers[parents < 0]])


def _renumber(numbers: IntArray, places: IntArray) -> IntArray:
    """Return the distinct numbers, and replace each by its place among them. Unlike ``np.unique``, in linear time."""
    wide, positions = numbers.astype(np.intp), np.arange(len(numbers), dtype=np.int32)
    places[wide] = positions
    distinct = wide[places[wide] == positions]
    places[distinct] = positions[: len(distinct)]
    places.take(wide, out=numbers, mode="wrap")
    return distinct
