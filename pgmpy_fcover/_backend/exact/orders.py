"""Elimination orders: greedy min-fill, and sweeps across the graph."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels import orders as kernels
from ..kernels.compiling import runner
from ..model.arrays import FloatArray, IntArray, chunks_of, runs_of
from ..model.graph import graph_of, with_short_indices
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget

# Past this many neighbours no table fits, and further min-fill steps cost much and tell little.
_WIDEST = 64
# When its share of the time has run out, min-fill still joins up to this many neighbours.
_ALWAYS_AFFORDABLE = 4
# One min-fill order may take the steps of this many seconds in plain Python.
_MOST_PYTHON_SECONDS = 10
# A variable with this many times the square root of all as neighbours is a hub, which min-fill leaves to the end.
_HUB = 16
# A kernel makes about this many priced seconds of steps between two checks of the deadline.
_BETWEEN_CHECKS = 0.005
# A delay that puts a variable after all others.
LAST = 1e9


class Order(NamedTuple):
    """Variables in the order of elimination, and log2 of the entries in all its buckets and in the largest."""

    variables: IntArray
    log2_cost: float
    log2_width: float = math.inf


class OrderFinder:
    """Proposes orders of a problem's variables that have several states."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._graph = with_short_indices(graph_of(problem))
        self._free, self._bits = problem.cards > 1, np.log2(problem.cards)
        self._rng = np.random.default_rng(seed)
        degrees = np.diff(self._graph.indptr).astype(float)
        pairs = float(degrees @ np.minimum(degrees, 256))
        self._python_seconds = 2 * prices.VARIABLE * len(degrees) + prices.LISTED * pairs

    def min_fill_seconds(self, budget: Budget) -> float:
        """Return the least price of a `min_fill`."""
        return self._python_seconds * runner(kernels.min_fill, self._python_seconds, budget).price_ratio

    def priced(self, variables: Sequence[int] | IntArray, budget: Budget) -> Order:
        """Return an order with its cost, which is infinite if it is far out of reach."""
        order = np.asarray(variables, dtype=np.intp)
        if (cliques := self._cliques(order := order[self._free[order]], _WIDEST, budget)) is None:
            return Order(order, math.inf)
        return Order(order, math.log2(1 + np.exp2(np.minimum(cliques.bits, 900)).sum()), cliques.bits.max(initial=0))

    def cliques(self, variables: Sequence[int] | IntArray) -> list[list[int]]:
        """Return each variable's bucket: itself and its neighbours at the time it is eliminated."""
        cliques = self._cliques(np.asarray(variables, dtype=np.intp), len(variables), Budget())
        assert cliques is not None
        return list(runs_of(cliques.members[: cliques.starts[-1]], cliques.starts))

    def _cliques(self, order: IntArray, widest: int, budget: Budget) -> kernels.Cliques | None:
        count, graph, places = len(order), self._graph, np.full(len(self._bits), -1)
        places[order] = np.arange(count)
        links = np.full(count, -1), np.full(count, -1), np.full(len(places), -1)
        members = np.zeros(min(4 * count, 2**16) + widest, dtype=np.int32)
        cliques, done = kernels.Cliques(members, np.zeros(count + 1, dtype=np.intp), np.zeros(count), *links), 0
        run, price_ratio = runner(kernels.find_cliques, self._python_seconds * count / max(len(places), 1), budget)
        order = np.ascontiguousarray(order)
        while 0 <= (done := run(graph.indptr, graph.indices, self._bits, order, places, cliques, done, widest)) < count:
            members.resize(2 * len(members), refcheck=False)
        steps = prices.LISTED * int(cliques.starts.max()) + prices.STEP * np.count_nonzero(cliques.starts)
        budget.charge(prices.CALLS + prices.ENTRY * len(places) + price_ratio * steps)
        return None if done < 0 else cliques

    def patience(self, budget: Budget) -> Budget:
        """Return the work that one `min_fill` may take before it finishes by degree."""
        price_ratio = runner(kernels.min_fill, self._python_seconds, budget).price_ratio
        return budget.counted(min(0.2 + 4 * price_ratio * self._python_seconds, price_ratio * _MOST_PYTHON_SECONDS))

    def shallow(self, budget: Budget) -> Order:
        """Return min-fill for the smallest buckets, and then a sweep. It is quick, and splits well on lattices."""
        return self.min_fill(budget.counted(0.0))

    def natural(self, budget: Budget) -> Order:
        """Return the order of the variables' numbers, which is often a sweep that the modeller chose."""
        return self.priced(np.arange(len(self._bits)), budget)

    def sweep(self, budget: Budget, shuffled: bool = False) -> Order:
        """Return a reverse Cuthill-McKee order, which starts elsewhere each time if ``shuffled``."""
        count = len(self._bits)
        labels = self._rng.permutation(count) if shuffled else np.arange(count)
        graph = self._graph[labels][:, labels] if shuffled else self._graph
        order = labels[reverse_cuthill_mckee(graph, symmetric_mode=True)]
        if shuffled and self._rng.random() < 0.5:
            order = order[::-1]
        budget.charge(prices.GROUP + prices.COPIED * self._graph.nnz)
        return self.priced(order, budget)

    def min_fill(
        self,
        budget: Budget,
        shuffled: bool = False,
        last: Sequence[int] | IntArray = (),
        rng: np.random.Generator | None = None,
        delay: float = LAST,
    ) -> Order:
        """Return a greedy min-fill order, finished by degree where the graph is too dense or time runs out.

        The variables in ``last`` come after all others, or count as if they added ``delay`` more edges.
        """
        count, rng = len(self._bits), rng or self._rng
        bias = rng.random(count) * rng.choice([1.0, 2.0, 4.0]) if shuffled else np.zeros(count)
        bias[np.asarray(last, dtype=np.intp)] += delay
        size_weight = rng.choice([0.05, 0.3, 1.0]) if shuffled else 0.05
        degrees = np.diff(self._graph.indptr)
        if degrees[self._free].min(initial=count) > _WIDEST:
            return self.priced(np.argsort(degrees + bias, kind="stable"), budget)
        stretch = 1 + 0.2 * rng.random(count) if shuffled else np.ones(count)
        waits = self._free & (degrees <= _HUB * math.sqrt(count))
        graph = self._fill_graph(waits, size_weight * self._bits, stretch, bias, budget)
        order = self._eliminate(graph, int(waits.sum()), budget)
        rest = np.setdiff1d(np.flatnonzero(self._free), order, assume_unique=True)
        order = np.concatenate([order, rest[np.argsort(np.where(waits, graph.degrees, count)[rest], kind="stable")]])
        return self.priced(order[np.argsort(bias[order] >= LAST, kind="stable")], budget)

    def _fill_graph(
        self, waits: np.ndarray, weights: FloatArray, stretch: FloatArray, bias: FloatArray, budget: Budget
    ) -> kernels.FillGraph:
        """Return the graph of the variables that wait, with their scores in a heap."""
        graph, count = self._graph, len(waits)
        if not waits[self._free].all():
            graph = with_short_indices(csr_array(graph.multiply(waits[:, None]).multiply(waits) > 0))
        degrees, fill, marks = np.diff(graph.indptr).astype(np.intp), np.zeros(count, np.intp), np.full(count, -1)
        run, price_ratio = runner(kernels.count_fill, self._python_seconds, budget)
        for chunk in chunks_of(
            degrees * np.minimum(degrees, 256) + 8, int(_BETWEEN_CHECKS / prices.ENTRY / price_ratio)
        ):
            budget.check()
            run(graph.indptr, graph.indices, marks, fill, chunk.start, chunk.stop)
        budget.charge(prices.GROUP + prices.LISTED * (count + price_ratio * float(degrees @ degrees.clip(0, 256)) / 4))
        fill, around = (degrees * (degrees - 1) - fill) // 2, graph @ weights
        scores, heap = stretch * fill + around + bias, np.flatnonzero(waits)
        heap, places = heap[np.argsort(scores[heap], kind="stable")], np.full(count, -1)
        places[heap] = np.arange(len(heap))
        starts, ends = graph.indptr[:-1].astype(np.intp), graph.indptr[1:].astype(np.intp)
        lists = graph.indices.copy(), starts, ends.copy(), ends, degrees, fill
        scratch = np.full(count, -1), np.zeros(count, np.intp), np.zeros(count, np.uint8), np.zeros(count, np.intp)
        return kernels.FillGraph(*lists, weights, around, stretch, bias, scores, heap, places, *scratch)

    def _eliminate(self, graph: kernels.FillGraph, count: int, budget: Budget) -> IntArray:
        """Return the variables that go before the graph is too dense or the time runs out."""
        run, price_ratio = runner(kernels.min_fill, self._python_seconds, budget)
        done, used, code, step_price = 0, len(graph.neighbours), 0, price_ratio * prices.INTERPRETED
        most = int(_BETWEEN_CHECKS / step_price)
        while done < count and code != 1 and not budget.past_deadline:
            widest = _ALWAYS_AFFORDABLE if budget.expired else _WIDEST
            done, used, steps, code = run(graph, done, count - done, used, _WIDEST, widest, most)
            budget.charge(step_price * steps)
            if code == 2:
                graph.neighbours.resize(2 * len(graph.neighbours), refcheck=False)
        return graph.order[:done]
