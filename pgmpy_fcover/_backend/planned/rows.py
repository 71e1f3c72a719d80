"""ln Z and the marginals under each row of a table of evidence, exactly and for many rows at once."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..minibucket.circuit import Circuit, stacked, tables_over
from ..model.arrays import CACHED_ENTRIES, BoolArray, FloatArray, IntArray, ragged_range, starts_of, sum_by
from ..model.softmax import log_of, without_floor
from ..runtime import prices
from ..runtime.budget import Budget
from ..runtime.threads import blas
from .exact import TreePartition, Varying
from .layout import Layout
from .peeling import open_cells, peel
from .places import ObservedLayout

EMPTY = -1
# Larger batches take more memory, and save little of the time in Python.
_MOST_ROWS = 2048
# Peeling takes this long for each factor that has an open cell in a row.
_TERM_PRICE = prices.STEP
# A batch has room for at least this many links for each such factor.
_LINKS_PER_TERM = 128


class RowEvidence(NamedTuple):
    """``(variables, rows)`` codes. One that is not negative is a state, and ``-1 - k`` allows the ``k``-th subset.

    ``subsets`` is a mask over states for each. The first is for `EMPTY`, and allows all.
    """

    codes: IntArray
    subsets: BoolArray

    def chosen(self, rows: IntArray) -> "RowEvidence":
        return RowEvidence(self.codes[:, rows], self.subsets)

    def allows(self, codes: IntArray, states: IntArray) -> BoolArray:
        if len(self.subsets) == 1:
            return (codes == states) | (codes == EMPTY)
        return np.where(codes < 0, self.subsets[np.maximum(-1 - codes, 0), states], codes == states)


class RowModel(NamedTuple):
    """Log tables, of which the first are flat ones for the variables that have several states, and what is asked.

    That is the probability of each of ``states``, of the variable that is at the same place in ``variables``.
    """

    layout: Layout
    logs: FloatArray
    variables: IntArray
    states: IntArray


class RowAnswers(NamedTuple):
    """ln Z for each row, or NaN where it was not solved, and the probabilities as ``(states, rows)``."""

    log_partitions: FloatArray
    probabilities: FloatArray


class RowSolver(ABC):
    batch_size: int
    # The price of one row in a full batch.
    price: float

    def __init__(self, model: RowModel) -> None:
        self._model = model

    def solve(self, rows: RowEvidence) -> RowAnswers:
        """Solve a batch on one thread, so that no number depends on how the batches are shared out."""
        # An observed variable is left with these probabilities.
        probabilities = (rows.codes[self._model.variables] == self._model.states[:, None]).astype(float)
        with blas().limit(limits=1):
            return RowAnswers(self._solve(rows, probabilities), probabilities)

    @abstractmethod
    def _solve(self, rows: RowEvidence, probabilities: FloatArray) -> FloatArray:
        """Return each row's ln Z, and fill in the ``probabilities`` of the variables that are not observed."""


class RowsAsAxis(RowSolver):
    """One contraction tree serves all rows. It holds every variable that some row leaves open."""

    def __init__(self, model: RowModel, observed: ObservedLayout, tree: TreePartition, has_evidence: BoolArray) -> None:
        super().__init__(model)
        self._observed, self._tree, cards = observed, tree, observed.layout.cards
        self._logs = model.logs[observed.sources]
        self._logs[observed.varying] = 0.0
        owners, states = ragged_range(cards * (cards > 1))
        # These are also the entries of the flat tables, which take the evidence.
        masked = np.flatnonzero(has_evidence[owners])
        self._masked, self._entries = (owners[masked], states[masked, None]), np.concatenate([observed.varying, masked])
        self._is_open = cards[model.variables] > 1
        self._places = (starts_of(cards * (cards > 1))[model.variables] + model.states)[self._is_open]
        self.batch_size, self.price = max(1, min(tree.batch_size, most_rows(model.layout))), tree.batched_price

    def _solve(self, rows: RowEvidence, probabilities: FloatArray) -> FloatArray:
        logs, (varying, closed), (owners, states) = self._model.logs, self._observed.selected(rows.codes), self._masked
        masks = np.where(rows.allows(rows.codes[owners], states), 0.0, -np.inf)
        batch = Varying(self._entries, np.concatenate([logs[varying], masks]))
        if len(self._places):
            log_partitions, marginals = self._tree.singles_at(self._logs, batch, Budget())
            probabilities[self._is_open] = marginals[self._places].reshape(len(self._places), -1)
        else:
            log_partitions = self._tree.values_at(self._logs, batch, Budget())
        return log_partitions + logs[closed].sum(axis=0)


class RowsAsOneProblem(RowSolver):
    """The open cells of all rows are the variables of one problem. That suits rows with few, at whichever places.

    A row may have about ``links`` in the circuit. One that needs far more is left unsolved.
    """

    def __init__(self, model: RowModel, rows: RowEvidence, links: float, most_links: float) -> None:
        super().__init__(model)
        degrees = np.bincount(model.layout.strides.indices, minlength=len(rows.codes))
        terms = float(degrees @ np.count_nonzero(rows.codes < 0, axis=1)) / rows.codes.shape[1]
        self.price, self._links = _TERM_PRICE * terms + prices.COPIED * len(model.layout.sizes), links
        most_terms, self._most_links = min(CACHED_ENTRIES, most_links / _LINKS_PER_TERM), most_links
        self.batch_size = max(1, min(int(most_terms / (terms + 1)), most_rows(model.layout)))

    def _solve(self, rows: RowEvidence, probabilities: FloatArray) -> FloatArray:
        (layout, logs, variables, states), budget = self._model, Budget()
        terms, cells, owners, entries, is_open = open_cells(layout, rows.codes)
        log_partitions, cards = np.where(is_open, 0.0, logs[entries]).sum(axis=0), layout.cards[cells]
        # One table for each cell takes its evidence and its unary terms. The gradient by that table is the marginal.
        (cell, state), singles = ragged_range(cards), terms.chosen(terms.arities == 1)
        own = log_of(rows.allows(rows.codes[cells, owners][cell], state).astype(float))
        term, state = ragged_range(cards[singles.strides.indices])
        read = logs[singles.offsets[term] + singles.strides.data[term] * state]
        own += sum_by(starts_of(cards)[singles.strides.indices[term]] + state, read, len(own))
        tables, inputs = tables_over(np.arange(len(cells))[:, None], cards, len(logs))[0], np.concatenate([logs, own])
        terms = stacked([tables, terms.chosen(terms.arities > 1)])
        peeling = peel(cards, terms, len(inputs), min(self._links * len(log_partitions), self._most_links), budget)
        if not peeling.is_complete:
            # The levels so far would be large, and of no use to the rows that are left, so the others start anew.
            done = np.setdiff1d(np.arange(len(log_partitions)), owners[peeling.left.strides.indices])
            log_partitions[:] = np.nan
            if len(done):
                log_partitions[done], probabilities[:, done] = self.solve(rows.chosen(done))
            return log_partitions
        circuit = Circuit(cards, len(inputs), peeling.levels, budget)
        values, conditionals = circuit.forward(inputs, budget)
        log_partitions += sum_by(owners[peeling.root_variables], values[peeling.roots], len(log_partitions))
        if len(variables):
            gradient, first_of = np.zeros(len(values)), np.zeros(rows.codes.shape, dtype=np.intp)
            gradient[peeling.roots], first_of[cells, owners] = 1.0, tables.offsets
            circuit.backward(gradient, conditionals)
            np.copyto(
                probabilities,
                without_floor(gradient[first_of[variables] + states[:, None]]),
                where=rows.codes[variables] < 0,
            )
        return log_partitions


def most_rows(layout: Layout) -> int:
    """Return how many rows may select their entries at once."""
    return min(_MOST_ROWS, 32 * CACHED_ENTRIES // len(layout.sizes))
