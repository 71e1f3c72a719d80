"""A dense pairwise model with its tables stacked in one matrix.

An array has a row and a column for each state of each variable, and one more row. In ``theta`` the symmetric square
holds the couplings and the last row the fields, both in the zero-sum gauge. Blocks that belong to no factor are 0.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..gibbs.potts import OneHot, PottsGibbs
from ..model.arrays import FloatArray, IntArray, Scope, ragged_range, sum_by
from ..planned.layout import Layout
from ..runtime import prices
from ..runtime.budget import Budget
from .family import GibbsChains, SampledModel
from .rows import Mapper

# A model is dense if its variables have this many neighbours on average, and its tables fill this much of the matrix.
_LEAST_DEGREE, _LEAST_FILL = 5, 0.1
# The matrix has at most this many entries.
_MOST_ENTRIES = 2**26


def is_dense_pairwise(cards: IntArray, scopes: Sequence[Scope]) -> bool:
    """Whether the scopes are single variables and many pairs, with none twice."""
    pairs = np.array([scope for scope in scopes if len(scope) == 2], dtype=np.intp).reshape(-1, 2)
    return (
        2 * len(pairs) >= _LEAST_DEGREE * len(cards)
        and int(cards.sum()) ** 2 <= min(2 * cards[pairs].prod(axis=1).sum() / _LEAST_FILL, _MOST_ENTRIES)
        and max(map(len, scopes)) == 2
        and len(set(map(frozenset, scopes))) == len(scopes)
    )


class StackedModel(SampledModel):
    def __init__(self, layout: Layout, mapper: Mapper) -> None:
        self.layout, self._mapper, self.one_hot = layout, mapper, OneHot(layout.cards)
        self._starts, self._owner = self.one_hot.starts, ragged_range(layout.cards)[0]
        self.sweep_price, self.calls_price = self.one_hot.sweep_price, prices.CALLS

    def chains(self, theta: FloatArray, states: IntArray, budget: Budget) -> GibbsChains:
        return PottsGibbs(self.one_hot, theta, states, np.zeros(len(self._owner)), self._mapper, budget)

    def theta_of(self, parameters: FloatArray) -> FloatArray:
        return self._in_gauge(self._stacked(parameters, np.float32))

    def _stacked(self, entries: FloatArray, dtype: type) -> FloatArray:
        array: FloatArray = np.zeros((len(self._owner) + 1, len(self._owner)), dtype)
        for places, rows, columns in self._blocks():
            array[rows, columns] = tables = entries[places]
            if places.ndim == 3:
                array[columns, rows] = tables
        return array

    def _unstacked(self, array: FloatArray) -> FloatArray:
        entries = np.empty(self.layout.entry_count)
        for places, rows, columns in self._blocks():
            entries[places] = array[rows, columns]
        return entries

    def _blocks(self) -> Iterator[tuple[IntArray, IntArray | int, IntArray]]:
        """Yield the places of equally shaped tables among the entries, and their rows and columns in an array."""
        for scopes, places in self.layout.stacks():
            columns = self._starts[scopes[:, -1:]] + np.arange(places.shape[-1])
            if scopes.shape[1] == 1:
                yield places, -1, columns
            else:
                yield places, (self._starts[scopes[:, :1]] + np.arange(places.shape[1]))[:, :, None], columns[:, None]

    def _in_gauge(self, theta: FloatArray) -> FloatArray:
        """Bring ``theta`` into the zero-sum gauge, in place."""
        square, cards = theta[:-1], self.layout.cards
        means = np.array(
            [square[start:end].sum(axis=0) / (end - start) for start, end in pairwise(self._starts.tolist())]
        )
        theta[-1] += means.sum(axis=0)
        theta[-1] -= (sum_by(self._owner, theta[-1]) / cards)[self._owner]
        means -= (np.add.reduceat(means, self._starts[:-1], axis=1) / (2 * cards))[:, self._owner]
        square -= means.repeat(cards, axis=0)
        square -= np.ascontiguousarray(means.T).repeat(cards, axis=1)
        return theta
