"""Maps between the entries of a layout and those of other tables over the same variables."""

from collections.abc import Sequence

import numpy as np

from ..minibucket.circuit import Terms, padded_scopes, tables_over
from ..model.arrays import BoolArray, IntArray, Scope, ragged_range
from .layout import Layout


def entries_read(layout: Layout, terms: Terms) -> IntArray:
    """Return the value that each entry of the layout reads, given one term for each of its factors."""
    places = np.empty(layout.entry_count, dtype=np.intp)
    for factors, grid, values in terms.expanded(padded_scopes(layout.scopes), layout.cards):
        places[layout.starts[factors, None] + np.arange(grid.shape[1])] = values
    return places


def places_in(layout: Layout, scopes: Sequence[Scope]) -> tuple[IntArray, IntArray]:
    """Return where each entry lies in consecutive tables over the sorted ``scopes``, and where those tables start."""
    number, is_free = dict(zip(scopes, range(len(scopes)), strict=True)), (layout.cards > 1).tolist()
    tables, end = tables_over(padded_scopes(scopes), layout.cards, 0)
    own = [number[tuple(sorted(filter(is_free.__getitem__, scope)))] for scope in layout.scopes]
    return entries_read(layout, tables.chosen(np.array(own, dtype=np.intp))), np.append(tables.offsets, end)


class ObservedLayout:
    """The ``layout`` that is left of a whole one when some variables are observed, in whichever states."""

    def __init__(self, whole: Layout, is_observed: BoolArray) -> None:
        self._whole, self._is_observed = whole, is_observed
        is_open = whole.strides @ ~is_observed > 0
        self._open, self._closed = np.flatnonzero(is_open), np.flatnonzero(~is_open)
        self.layout = Layout(np.where(is_observed, 1, whole.cards), [whole.scopes[f] for f in self._open.tolist()], {})
        self._factors = self._open[ragged_range(self.layout.sizes)[0]]
        # Each entry's place in the whole layout, if all observed variables are in state 0.
        self.sources = entries_read(self.layout, Terms(whole.strides, whole.starts[:-1]).chosen(self._open))
        # The entries that depend on the observed states.
        self.varying = np.flatnonzero((whole.strides @ is_observed > 0)[self._factors])

    def selected(self, states: IntArray) -> tuple[IntArray, IntArray]:
        """Return the whole layout's entries that each column of ``states`` selects.

        Those are the ones of `varying`, and one in each factor whose variables are all observed.
        """
        offsets = self._whole.strides @ np.where(self._is_observed[:, None], states, 0)
        varying = self.sources[self.varying, None] + offsets[self._factors[self.varying]]
        return varying, self._whole.starts[self._closed, None] + offsets[self._closed]
