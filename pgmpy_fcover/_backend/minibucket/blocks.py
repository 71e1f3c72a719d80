"""Regions that are processed together: many small ones through index arrays, or one large one in place.

A block's table is ``(states of the eliminated variable, columns)``; a column is one entry of a message.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import (
    CACHED_ENTRIES,
    FloatArray,
    IntArray,
    Scope,
    joined,
    lattice,
    ragged_range,
    starts_of,
    strides_of,
    sum_by,
)
from ..runtime.threads import for_each
from .broadcasting import broadcast_of


class Link(NamedTuple):
    """A flat table over ``scope`` that lies at ``start:stop`` of some vector."""

    scope: Scope
    start: int
    stop: int


class RegionInputs(NamedTuple):
    """What is added up in a region. Shifts lie in the vector of the region's level."""

    number: int
    scope: Scope
    size: int
    factors: list[tuple[Scope, FloatArray]]
    messages: list[Link]
    shifts: list[Link]


class Block(ABC):
    def __init__(self, regions: IntArray, widths: IntArray, card: int, first_column: int, is_matched: bool) -> None:
        self.regions, self.widths, self.is_matched = regions, widths, is_matched
        edges = starts_of(widths)
        self.starts = edges[:-1]
        self.columns = slice(first_column, first_column + int(edges[-1]))
        self.table: FloatArray = np.empty((card, int(edges[-1])))

    @abstractmethod
    def spread(self, values: FloatArray) -> FloatArray:
        """Return one value for each of the block's regions in a form that broadcasts over the columns."""

    @abstractmethod
    def assemble(self, messages: FloatArray, shifts: FloatArray) -> None:
        """Set the table to the sum of its factors, messages and shifts."""

    @abstractmethod
    def shift(self, change: FloatArray) -> None:
        """Add a change of the shifts to the table."""

    @abstractmethod
    def to_shifts(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        """Sum ``beliefs`` down to the scope of each shift, into zeroed ``marginals``."""

    @abstractmethod
    def to_messages(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        """Sum ``beliefs`` down to the scope of each incoming message."""

    def each_part(self, action: Callable[[slice], object]) -> None:
        """Call ``action`` on slices that cover the columns. Values from `spread` apply to each as they are."""
        action(slice(None))


@functools.lru_cache(maxsize=256)
def _states_seen(shape: Scope, strides: Scope) -> IntArray:
    return lattice(shape, strides)


class _Gather(NamedTuple):
    """Entry ``target[i]`` of a block takes in entry ``source[i]`` of a vector."""

    target: IntArray
    source: IntArray


class BatchedBlock(Block):
    """Small regions of any shapes whose eliminated variables have equally many states."""

    def __init__(self, regions: Sequence[RegionInputs], cards: Sequence[int], first_column: int) -> None:
        card = cards[regions[0].scope[0]]
        numbers, widths = np.array([r.number for r in regions]), np.array([r.size // card for r in regions])
        super().__init__(numbers, widths, card, first_column, any(region.shifts for region in regions))
        self._region_of_column = np.repeat(np.arange(len(regions)), self.widths)
        factor_links, tables, start = [], [], 0
        for region in regions:
            links = []
            for scope, table in region.factors:
                links.append(Link(scope, start, start := start + table.size))
                tables.append(table.ravel())
            factor_links.append(links)
        factors = self._gather(regions, cards, factor_links)
        self._base = self._added(factors, joined(tables, float))
        # Incoming messages lie all over their vector, so they are packed before they are summed into.
        incoming = [link for region in regions for link in region.messages]
        which, offset = ragged_range(np.array([link.stop - link.start for link in incoming], dtype=np.intp))
        self._incoming = np.array([link.start for link in incoming], dtype=np.intp)[which] + offset
        start = 0
        packed = [
            [Link(scope, start, start := start + stop - first) for scope, first, stop in region.messages]
            for region in regions
        ]
        self._messages = self._gather(regions, cards, packed)
        self._shifts = self._gather(regions, cards, [region.shifts for region in regions])

    def _gather(self, regions: Sequence[RegionInputs], cards: Sequence[int], links: list[list[Link]]) -> _Gather:
        patterns, owners, starts = [], [], []
        for owner, (region, own) in enumerate(zip(regions, links, strict=True)):
            shape = tuple(map(cards.__getitem__, region.scope)) if own else ()
            for scope, start, _ in own:
                strides = dict(zip(scope, strides_of([cards[v] for v in scope]), strict=True))
                patterns.append(_states_seen(shape, tuple([strides.get(v, 0) for v in region.scope])))
                owners.append(owner)
                starts.append(start)
        card, width = self.table.shape
        if not patterns:
            return _Gather(joined([]), joined([]))
        link, column = ragged_range(self.widths[owners])
        source = np.concatenate([pattern.reshape(card, -1) for pattern in patterns], axis=1)
        source += np.array(starts)[link]
        target = np.arange(card)[:, None] * width + (self.starts[owners][link] + column)
        return _Gather(target.ravel(), source.ravel())

    def _added(self, gather: _Gather, vector: FloatArray) -> FloatArray:
        values = vector.take(gather.source, mode="wrap")
        return sum_by(gather.target, values, self.table.size).reshape(self.table.shape)

    def spread(self, values: FloatArray) -> FloatArray:
        return values.take(self._region_of_column, mode="wrap")

    def assemble(self, messages: FloatArray, shifts: FloatArray) -> None:
        np.add(self._base, self._added(self._messages, messages[self._incoming]), out=self.table)
        if self.is_matched:
            self.shift(shifts)

    def shift(self, change: FloatArray) -> None:
        self.table += self._added(self._shifts, change)

    def to_shifts(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        target, source = self._shifts
        marginals += sum_by(source, beliefs.take(target, mode="wrap"), len(marginals))

    def to_messages(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        target, source = self._messages
        marginals[self._incoming] = sum_by(source, beliefs.take(target, mode="wrap"))


class LargeBlock(Block):
    """One region, too large for index arrays to pay."""

    def __init__(self, region: RegionInputs, cards: Sequence[int], first_column: int) -> None:
        card = cards[region.scope[0]]
        widths = np.array([region.size // card])
        super().__init__(np.array([region.number]), widths, card, first_column, bool(region.shifts))
        self._factors = []
        for scope, table in region.factors:
            axes = [scope.index(variable) for variable in region.scope if variable in scope]
            self._factors.append((broadcast_of(cards, region.scope, scope), table.transpose(axes)))
        self._messages, self._shifts = (
            [(broadcast_of(cards, region.scope, scope), slice(start, stop)) for scope, start, stop in links]
            for links in (region.messages, region.shifts)
        )

    def spread(self, values: FloatArray) -> FloatArray:
        return values

    def assemble(self, messages: FloatArray, shifts: FloatArray) -> None:
        self.table[...] = 0.0
        for broadcast, table in [*self._factors, *((each, messages[part]) for each, part in self._messages)]:
            broadcast.add(self.table, table)
        self.shift(shifts)

    def shift(self, change: FloatArray) -> None:
        for broadcast, part in self._shifts:
            broadcast.add(self.table, change[part])

    def to_shifts(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        for broadcast, part in self._shifts:
            marginals[part] = broadcast.total(beliefs)

    def to_messages(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        for broadcast, part in self._messages:
            marginals[part] = broadcast.total(beliefs)

    def each_part(self, action: Callable[[slice], object]) -> None:
        card, width = self.table.shape
        step = max(1, CACHED_ENTRIES // card)
        for_each(action, [slice(start, start + step) for start in range(0, width, step)], self.table.size)
