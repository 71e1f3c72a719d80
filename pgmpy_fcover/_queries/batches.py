"""Choose how the rows of a table of evidence are solved together. Those that fit no batch are left to sessions."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend.exact.pricing import BACKWARD_FACTOR
from .._backend.minibucket.circuit import COMPILING_PASSES, links_within
from .._backend.model.arrays import BoolArray, IntArray, equal_rows, ragged_range
from .._backend.model.problem import FactorGroup
from .._backend.planned.exact import TreePartition
from .._backend.planned.places import ObservedLayout
from .._backend.planned.planning import affordable_plan, search_for
from .._backend.planned.rows import EMPTY, RowAnswers, RowEvidence, RowModel, RowsAsAxis, RowsAsOneProblem, RowSolver
from .._backend.planned.stacked import BYTES_PER_ENTRY, entries_of, layout_of
from .._backend.runtime import prices
from .._backend.runtime.allowances import MAIN_SHARE, PREPARATION_SHARE, SHORT_WORK
from .._backend.runtime.budget import Budget, OutOfTimeError
from .._backend.runtime.workers import Workers
from .._backend.solver import Limits
from .network import Network
from .remainders import normalised

# Planning a batch takes about as long as solving this many rows one by one.
_PLANNING_ROWS = 4
# Peeling is tried on this many rows first.
_SAMPLED_ROWS = 64
# Each worker gets this many batches at a time, so that few wait in memory.
_BATCHES_AT_ONCE = 16

Solved = tuple[IntArray, RowAnswers]


def solved_in_batches(
    network: Network, rows: RowEvidence, wanted: Sequence[int], limits: Limits, row_seconds: float, workers: Workers
) -> Iterator[Solved]:
    """Yield some rows' numbers with their exact ln Z, and the marginals of ``wanted``, each up to a factor.

    A row may take ``row_seconds``.
    """
    count, factors = rows.codes.shape[1], network.factor_count
    fits = BYTES_PER_ENTRY * sum(tables.size for _, tables in network.groups) <= limits.max_bytes
    if fits and count and _PLANNING_ROWS * prices.CALLS * factors < count * min(row_seconds, _session_price(factors)):
        yield from _Batches(network, rows, wanted, limits, row_seconds, workers).solved()


def _session_price(factors: float) -> float:
    """Return about what a session takes for the marginals under one row, if elimination is cheap."""
    return BACKWARD_FACTOR * (4 * prices.SETUP + min(prices.CALLS * factors, prices.NUMBA + prices.STEP * factors))


class _Batches:
    def __init__(
        self,
        network: Network,
        rows: RowEvidence,
        wanted: Sequence[int],
        limits: Limits,
        row_seconds: float,
        workers: Workers,
    ) -> None:
        self._limits, self._row_seconds, self._workers = limits, row_seconds, workers
        matters = _matters(network, rows.codes != EMPTY)
        nodes = network.ancestors([*wanted, *np.flatnonzero(matters.any(axis=1)).tolist()])
        barren = set(np.flatnonzero(~matters.all(axis=1)).tolist()).intersection(nodes)
        # A session leaves out the nodes that are barren in its row, unless their marginals are wanted.
        self._share = 1.0 if wanted else np.count_nonzero(matters) / matters.shape[1] / max(len(nodes), 1)
        cards, groups, log_scales = normalised(network, nodes, barren, for_marginals=bool(wanted))
        free = np.flatnonzero(cards > 1)
        flat = [FactorGroup(np.array([[v]]), np.zeros((1, cards[v]))) for v in free.tolist()]
        logs, constant = entries_of(flat + groups)
        self._constants = np.full(matters.shape[1], constant)
        for node in np.flatnonzero(log_scales).tolist():
            self._constants += log_scales[node] * matters[node]
        owners, states = ragged_range(network.cards[list(wanted)])
        self._model = RowModel(layout_of(cards, flat + groups), logs, np.array(wanted, np.intp)[owners], states)
        self._rows, self._is_left = rows, np.ones(matters.shape[1], dtype=bool)

    def solved(self) -> Iterator[Solved]:
        """Try one tree for all rows, after peeling if that is cheaper. Then try a tree for each common pattern."""
        if not self._model.layout.entry_count:
            return
        tree = self._tree(self._rows.codes)
        if tree is None or _is_mixed(self._rows.codes):
            yield from self._peeled(tree)
        left = np.flatnonzero(self._is_left)
        if tree is not None:
            yield from self._run(tree, left)
            return
        for alike in map(left.__getitem__, equal_rows((self._chosen(left).codes < 0).T)):
            is_common = _PLANNING_ROWS <= len(alike) < len(self._is_left)
            if is_common and (tree := self._tree(self._rows.codes[:, alike])) is not None:
                yield from self._run(tree, alike)

    def _peeled(self, tree: RowsAsAxis | None) -> Iterator[Solved]:
        """Peel a sample of the rows, and the others too if that solved enough of them to pay."""
        count, max_bytes = len(self._is_left), self._limits.max_bytes
        price = self._alone(len(self._model.layout.sizes)) if tree is None else tree.price
        sample = np.arange(0, count, -(-count // _SAMPLED_ROWS))
        rows, links = self._chosen(sample), links_within(price / COMPILING_PASSES, max_bytes)
        peeling = RowsAsOneProblem(self._model, rows, links, links_within(np.inf, max_bytes))
        # Peeling does not keep to a limit on regions.
        if 2 * peeling.price < price and (self._limits.max_states == np.inf or (self._rows.codes >= 0).all()):
            yield from self._run(peeling, sample)
            if self._is_left[sample].mean() < MAIN_SHARE:
                yield from self._run(peeling, np.setdiff1d(np.arange(count), sample))

    def _tree(self, codes: IntArray) -> RowsAsAxis | None:
        limits, count = self._limits, codes.shape[1]
        is_observed = (codes.min(axis=1) >= 0) | (self._model.layout.cards == 1)
        if is_observed.all():
            return None
        observed = ObservedLayout(self._model.layout, is_observed)
        factors, search = len(observed.layout.sizes), search_for(observed.layout, limits)
        # Under mixed patterns, a session has a smaller problem than the tree has.
        price = (
            self._alone(factors) if _is_mixed(codes) else min(_session_price(factors) + SHORT_WORK, self._row_seconds)
        )
        allowed, searching = price + 3 * prices.CALLS * factors, min(SHORT_WORK, PREPARATION_SHARE * price * count)
        budget, plan = Budget(seconds=PREPARATION_SHARE * count * self._row_seconds, work=np.inf), None
        with contextlib.suppress(OutOfTimeError):
            plan = affordable_plan(search, limits.max_bytes, allowed, searching, budget, count)
        if plan is None:
            return None
        has_evidence = (codes.min(axis=1) != EMPTY) | (codes.max(axis=1) != EMPTY)
        return RowsAsAxis(self._model, observed, TreePartition(observed.layout, plan), has_evidence)

    def _alone(self, factors: int) -> float:
        return min(_session_price(self._share * factors), self._row_seconds)

    def _chosen(self, which: IntArray) -> RowEvidence:
        """Return some rows, in which a variable with one state counts as observed."""
        rows = self._rows.chosen(which)
        rows.codes[self._model.layout.cards == 1] = 0
        return rows

    def _run(self, solver: RowSolver, which: IntArray) -> Iterator[Solved]:
        batches = np.array_split(which, -(-len(which) // solver.batch_size)) if len(which) else []
        step = 1 if self._workers.count == 1 else _BATCHES_AT_ONCE * self._workers.count
        for some in (batches[start : start + step] for start in range(0, len(batches), step)):
            calls = [functools.partial(solver.solve, self._chosen(batch)) for batch in some]
            for number, (log_partitions, probabilities) in self._workers.each(calls, self._row_seconds * len(which)):
                if not (is_solved := ~np.isnan(log_partitions)).all():
                    log_partitions, probabilities = log_partitions[is_solved], probabilities[:, is_solved]
                self._is_left[batch := some[number][is_solved]] = False
                yield batch, RowAnswers(log_partitions + self._constants[batch], probabilities)


def _is_mixed(codes: IntArray) -> bool:
    """Whether some variable is observed in one row and open in another."""
    return bool(((codes.min(axis=1) < 0) & (codes.max(axis=1) >= 0)).any())


def _matters(network: Network, has_evidence: BoolArray) -> BoolArray:
    """Mark the nodes that are not barren, as ``(variables, rows)``."""
    if network.parents is None:
        return np.broadcast_to(True, has_evidence.shape)
    for node in np.argsort(network.depths)[::-1].tolist():
        for parent in network.parents[node]:
            has_evidence[parent] |= has_evidence[node]
    return has_evidence
