"""The mean of ln Z with each row of data clamped, which sums over the row's empty cells."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._limits import EMPTY_CELL_LINKS
from ..minibucket.circuit import COMPILING_PASSES, Circuit, links_within
from ..model.arrays import CACHED_ENTRIES, FloatArray, IntArray, chunks_of, label_rows, sum_by
from ..planned.layout import Layout
from ..planned.peeling import Peeling, open_cells, peel_what_fits
from ..planned.rows import EMPTY
from ..runtime import prices
from ..runtime.budget import Budget
from .mean_field import WarmMeanField

# A term is a factor with an empty cell in one row. A batch of rows has about this many terms.
_BATCH_TERMS = CACHED_ENTRIES
# A batch has at most about this many pairs of a factor and a row.
_BATCH_FACTORS = 2**21
# While a batch is built, it takes about this many bytes for each entry of its terms, and for each factor in each row.
_ENTRY_BYTES = 250
_FACTOR_BYTES = 32
# The sums that are kept may take this share of the memory for tables, so that ln Z has some.
_KEPT_SHARE = 0.85
# A batch's circuit may always have this many links for each term, however short the time.
_LINKS_PER_TERM = 16
# Mean field makes this many sweeps for each gradient. They need not converge, since the next gradient starts warm.
_SWEEPS = 3

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Rows(NamedTuple):
    """States as ``(variables, rows)``, with `EMPTY` where unknown, and each row's positive share of the data."""

    states: IntArray
    weights: FloatArray

    @property
    def has_hidden(self) -> bool:
        """Whether some variable is empty in all rows."""
        return bool((self.states.max(axis=1, initial=EMPTY) == EMPTY).any())

    def chosen(self, which: Any) -> "Rows":
        return Rows(self.states[:, which], self.weights[which])

    def thinned(self, count: int, rng: np.random.Generator) -> "Rows":
        """Return at most ``count`` rows that stand for these, with weights that add up to 1."""
        shares = self.weights / self.weights.sum()
        if len(shares) <= count:
            return Rows(self.states, shares)
        return Rows(self.states[:, rng.choice(len(shares), count, p=shares)], np.full(count, 1 / count))


class RowSums:
    """A weighted sum of logs of sums: exact over the eliminated variables, and by mean field over the rest."""

    def __init__(self, cards: IntArray, inputs: int, peeling: Peeling, weights: FloatArray, budget: Budget) -> None:
        self._circuit = Circuit(cards, inputs, peeling.levels, budget)
        self._roots, self._root_weights = peeling.roots, weights[peeling.root_variables]
        self._root_variables, self._count, self.exact = peeling.root_variables, len(cards), peeling.is_complete
        self.rest = None if self.exact else WarmMeanField(cards, peeling.left, weights, budget)
        self.price = self._circuit.price + (0.0 if self.rest is None else (_SWEEPS + 1) * self.rest.sweep_price)
        self.nbytes = self._circuit.nbytes + (0 if self.rest is None else self.rest.nbytes)
        budget.charge(COMPILING_PASSES * self.price)

    def at(self, logs: FloatArray, budget: Budget) -> tuple[float, FloatArray]:
        """Return the value and its gradient by the entries. The caller charges the price."""
        values, conditionals = self._circuit.forward(logs, budget)
        value, gradient = (
            (0.0, np.zeros(len(values))) if self.rest is None else self.rest.bound(values, _SWEEPS, budget)
        )
        gradient[self._roots] = self._root_weights
        self._circuit.backward(gradient, conditionals)
        return value + float(self._root_weights @ values[self._roots]), gradient[: len(logs)].copy()

    def by_variable(self, logs: FloatArray, sweeps: int) -> FloatArray:
        """Return the value in parts, so that those of a component's variables add up to its own."""
        values = self._circuit.forward(logs, Budget())[0]
        parts = sum_by(self._root_variables, self._root_weights * values[self._roots], self._count)
        return parts if self.rest is None else parts + self.rest.by_variable(values, sweeps)


class RowBatch(NamedTuple):
    """The counts of the factors that some rows fill completely, and the sums over the others."""

    counts: FloatArray
    sums: RowSums


def separated(layout: Layout, rows: Rows) -> tuple[FloatArray, Rows]:
    """Return the counts of the complete rows, and each distinct other row."""
    has_gaps = rows.states.min(axis=0, initial=0) == EMPTY
    if not has_gaps.any():
        return layout.counts(*rows), rows.chosen(has_gaps)
    states, weights = rows.chosen(has_gaps)
    first, labels = label_rows((states + 1).T)
    return layout.counts(*rows.chosen(~has_gaps)), Rows(states[:, first], sum_by(labels, weights))


def filled(layout: Layout, rows: Rows, rng: np.random.Generator) -> Rows:
    """Impute each empty cell from a random filled cell of its variable, or uniformly if the variable is hidden."""
    states = rows.states.copy()
    for variable in np.flatnonzero(states.min(axis=1, initial=0) == EMPTY).tolist():
        is_empty = states[variable] == EMPTY
        known = np.arange(layout.cards[variable]) if is_empty.all() else states[variable, ~is_empty]
        states[variable, is_empty] = rng.choice(known, np.count_nonzero(is_empty))
    return Rows(states, rows.weights)


def batched(layout: Layout, rows: Rows, links: float, batch_bytes: float) -> Iterator[tuple[Rows, float]]:
    """Yield the rows in batches that can be built in ``batch_bytes``, each with its part of about so many ``links``."""
    holds, most = layout.strides.astype(bool), links_within(np.inf, batch_bytes)
    terms = holds.sum(axis=0) @ csr_array(rows.states == EMPTY)
    for chunk in chunks_of(np.maximum(terms, len(layout.sizes) * _BATCH_TERMS // _BATCH_FACTORS), _BATCH_TERMS):
        some = rows.chosen(chunk)
        bits = holds @ (np.log2(layout.cards)[:, None] * csr_array(some.states == EMPTY))
        bits.data = np.exp2(bits.data)
        sizes = _ENTRY_BYTES * bits.sum(axis=0) + _FACTOR_BYTES * len(layout.sizes)
        for part in chunks_of(sizes.astype(np.intp), int(min(batch_bytes, sizes.sum())) + 1):
            own = terms[chunk][part].sum()
            yield some.chosen(part), max(min(links * own / terms.sum(), most), _LINKS_PER_TERM * own)


def batch_of(layout: Layout, rows: Rows, most_links: float, budget: Budget) -> RowBatch:
    """Make one problem of all rows, whose variables are the empty cells."""
    terms, variables, owners, entries, is_open = open_cells(layout, rows.states)
    counts = sum_by(entries.ravel(), np.where(is_open, 0.0, rows.weights).ravel(), layout.entry_count)
    cards = layout.cards[variables]
    peeling = peel_what_fits(cards, terms, layout.entry_count, most_links, budget)
    left = np.exp2(peeling.left.strides.astype(bool) @ np.log2(cards)) @ peeling.left.arities**2
    EMPTY_CELL_LINKS.check(left, "Mean field on the empty cells of a few rows")
    return RowBatch(counts, RowSums(cards, layout.entry_count, peeling, rows.weights[owners], budget))


class _Rebuilt:
    """Sums that do not fit the memory, and are built anew for each use. Only mean field's beliefs are kept."""

    def __init__(self, layout: Layout, part: tuple[Rows, float], sums: RowSums, building_price: float) -> None:
        self._layout, self._part, self.exact, self.price = layout, part, sums.exact, sums.price + building_price
        self._beliefs: FloatArray | None = None

    def at(self, logs: FloatArray, budget: Budget) -> tuple[float, FloatArray]:
        sums = batch_of(self._layout, *self._part, budget.uncharged()).sums
        if sums.rest is not None and self._beliefs is not None:
            sums.rest.beliefs = self._beliefs
        found = sums.at(logs, budget)
        self._beliefs = None if sums.rest is None else sums.rest.beliefs
        return found


class ClampedPartition:
    """A lower bound on the weighted sum of the rows' clamped ln Z. Complete rows cost nothing once they are counted.

    It keeps ``nbytes`` of sums, and would keep them all if ``max_bytes`` were ``wanted_bytes``. One batch at a time
    takes ``batch_bytes`` on top.
    """

    def __init__(
        self,
        layout: Layout,
        counts: FloatArray,
        gaps: Rows,
        links: float,
        budget: Budget,
        mapper: Mapper,
        max_bytes: float = np.inf,
        batch_bytes: float = np.inf,
    ) -> None:
        self._counts, self._mapper, self.nbytes, self.wanted_bytes = counts.copy(), mapper, 0, 0.0
        self._sums: list[RowSums | _Rebuilt] = []
        held = 0.0
        for part in batched(layout, gaps, links, batch_bytes):
            counts, sums = batch_of(layout, *part, building := budget.counted(np.inf))
            self._counts += counts
            held += sums.price / prices.GATHERED
            EMPTY_CELL_LINKS.check(held / 2, "Fitting so many distinct rows with empty cells or hidden variables")
            self.wanted_bytes += sums.nbytes / _KEPT_SHARE
            if self.wanted_bytes <= max_bytes:
                self._sums.append(sums)
                self.nbytes += sums.nbytes
            else:
                self._sums.append(_Rebuilt(layout, part, sums, building.charged))
            del sums
        self.exact = all(sums.exact for sums in self._sums)
        self.price = sum(sums.price for sums in self._sums)

    def at(self, logs: FloatArray, budget: Budget) -> tuple[float, FloatArray]:
        """Return the bound and its gradient by the entries, which are the expected counts."""
        budget.charge(self.price)
        value, gradient = float(self._counts @ logs), self._counts.copy()
        for own_value, own_gradient in self._mapper(lambda sums: sums.at(logs, budget), self._sums):
            value += own_value
            gradient += own_gradient
        return value, gradient
