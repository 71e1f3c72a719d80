"""ln Z and the factors' marginals by elimination: in one circuit for small tables, and on BLAS for larger ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..exact.elimination import Elimination
from ..exact.tensors import BATCH, Tensor, from_logs
from ..exact.trees import ExactPlan, leaf_scopes
from ..minibucket.circuit import COMPILING_PASSES, Circuit, Terms
from ..model.arrays import CACHED_ENTRIES, LOWEST, FloatArray, IntArray, sum_by
from ..model.softmax import without_floor
from ..runtime import prices
from ..runtime.budget import Budget
from .layout import Layout
from .partition import Bound, Partition
from .peeling import Peeling, peel
from .places import places_in

# A circuit is quicker than a contraction tree up to about this many links for each factor.
_LINKS_PER_FACTOR = 4000
# A batch is sized so that the mean table of a tree has this many entries. Larger ones miss the caches.
_BATCH_ENTRIES = CACHED_ENTRIES // 2
# The tables of a batch take no more bytes than this, whatever memory there is.
_BATCH_BYTES = 2**28


class NarrowPartition(Partition):
    """Exact, by one circuit. That is quickest for small tables, since it does no work in Python for each factor."""

    def __init__(self, layout: Layout, peeling: Peeling, most_links: float, budget: Budget) -> None:
        self._circuit, self._roots = Circuit(layout.cards, layout.entry_count, peeling.levels, budget), peeling.roots
        self.price = self._circuit.price
        self.batch_size = int(min(most_links, _BATCH_ENTRIES * len(peeling.levels)) / self._circuit.size)
        budget.charge(COMPILING_PASSES * self.price)

    @classmethod
    def if_it_fits(cls, layout: Layout, most_links: float, budget: Budget) -> "NarrowPartition | None":
        terms = Terms(layout.strides, layout.starts[:-1])
        links = min(_LINKS_PER_FACTOR * len(layout.sizes), most_links) + 2 * layout.entry_count
        peeling = peel(layout.cards, terms, layout.entry_count, links, budget)
        return cls(layout, peeling, most_links, budget) if peeling.is_complete else None

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        values, conditionals = self._circuit.forward(logs, budget)
        gradient = np.zeros(values.shape)
        gradient[self._roots] = 1.0
        self._circuit.backward(gradient, conditionals)
        return Bound(values[self._roots].sum(axis=0).tolist(), without_floor(gradient[: len(logs)]))


class Varying(NamedTuple):
    """The entries of whole factors, and the ``(entries, batch)`` logs that each problem of a batch adds to them."""

    entries: IntArray
    logs: FloatArray


class TreePartition(Partition):
    """Exact, by a contraction tree on BLAS whose backward pass goes down to the factors."""

    def __init__(self, layout: Layout, plan: ExactPlan) -> None:
        self._problem, self._plan = layout.problem(np.zeros(layout.entry_count)), plan
        self._scopes = leaf_scopes(self._problem)
        self._places, self._starts = places_in(layout, self._scopes)
        self.price = plan.seconds + prices.CALLS * plan.tree.leaf_count
        sizes = [float(math.prod(map(plan.cards.__getitem__, scope))) for scope in plan.tree.scopes]
        # The backward pass holds all tables, and a step makes several copies of the largest.
        most = min(plan.bytes, _BATCH_BYTES) / (8 * sum(sizes) + 48 * max(sizes) + 24 * layout.entry_count)
        self.batch_size = int(min(most, _BATCH_ENTRIES * len(sizes) / sum(sizes)))
        # The price of each problem in a full batch.
        self.batched_price = min(self.price, self.price / max(self.batch_size, 1) + prices.ENTRY * sum(sizes))

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        if logs.ndim == 1:
            elimination = self._elimination(logs, None, budget)
        else:
            elimination = self._elimination(np.zeros(len(logs)), Varying(np.arange(len(logs)), logs), budget)
        log_z, marginals = self._marginals(elimination, len(self._scopes))
        return Bound(log_z.tolist(), marginals[self._places])

    def values_at(self, logs: FloatArray, varying: Varying, budget: Budget) -> FloatArray:
        """Return ln Z for each problem of a batch. Tables that do not vary are multiplied once for all."""
        return np.logaddexp.reduce([root.logs() for root in self._elimination(logs, varying, budget).roots()])

    def singles_at(self, logs: FloatArray, varying: Varying, budget: Budget) -> tuple[FloatArray, FloatArray]:
        """As `values_at`, with the marginals of the variables that have several states, as ``(states, batch)``."""
        return self._marginals(self._elimination(logs, varying, budget), self._problem.free_count)

    def _marginals(self, elimination: Elimination, leaf_count: int) -> tuple[FloatArray, FloatArray]:
        sums = elimination.clamped_sums(leaf_count)
        log_z = np.logaddexp.reduce(sums[: self._starts[1]])
        sums -= np.maximum(log_z, LOWEST)
        return log_z, np.exp(sums, out=sums)

    def _elimination(self, logs: FloatArray, varying: Varying | None, budget: Budget) -> Elimination:
        merged, starts, leaves = sum_by(self._places, logs, self._starts[-1]), self._starts.tolist(), []
        firsts = [0] * len(starts)
        if varying is not None:
            varied, rows = np.unique(self._places[varying.entries], return_inverse=True)
            batch = (
                csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(varied), len(rows))) @ varying.logs
            )
            batch += merged[varied, None]
            firsts = np.searchsorted(varied, starts).tolist()
        for leaf, scope in enumerate(self._scopes):
            shape, (first, last) = [self._plan.cards[v] for v in scope], firsts[leaf : leaf + 2]
            if first < last:
                leaves.append(from_logs((*scope, BATCH), batch[first:last].reshape(*shape, -1)))
            elif (own := merged[starts[leaf] : starts[leaf + 1]]).any():
                leaves.append(from_logs(scope, own.reshape(shape)))
            else:
                leaves.append(Tensor(scope, np.ones(shape)))
        return Elimination(self._problem, self._plan, budget.uncharged(), leaves)
