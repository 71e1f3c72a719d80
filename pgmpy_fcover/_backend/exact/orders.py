"""Elimination orders: greedy min-fill, and sweeps across the graph."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..model.arrays import runs_of
from ..model.graph import graph_of
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget

# Past this many neighbours no table fits, and further min-fill steps cost much and tell little.
_WIDEST = 64
# A delay that puts a variable after all others.
LAST = 1e9


class Order(NamedTuple):
    """Variables in the order of elimination, and log2 of the table entries that exact elimination visits."""

    variables: list[int]
    log2_cost: float


class OrderFinder:
    """Proposes orders of a problem's variables that have several states."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._graph = graph_of(problem)
        self._free = problem.cards > 1
        self._bits: list[float] = np.log2(problem.cards).tolist()
        self._rng = np.random.default_rng(seed)
        self._neighbours = list(runs_of(self._graph.indices, self._graph.indptr))
        degrees = np.diff(self._graph.indptr)
        self.min_fill_seconds = prices.VARIABLE * len(degrees) + prices.LISTED * float(
            degrees @ np.minimum(degrees, 256)
        )

    @collector_paused()
    def priced(self, variables: list[int], budget: Budget) -> Order:
        """Return an order with its cost, which is infinite if it is far out of reach."""
        variables = [variable for variable in variables if self._free[variable]]
        entries, steps = 1.0, 0
        for clique in self.cliques(variables):
            steps += len(clique)
            if len(clique) > _WIDEST:
                entries = math.inf
                break
            entries += 2.0 ** min(sum(map(self._bits.__getitem__, clique)), 900)
        budget.charge(prices.LISTED * steps + prices.STEP * len(variables))
        return Order(variables, math.log2(entries))

    def cliques(self, variables: list[int]) -> Iterator[set[int]]:
        """Yield each variable's bucket: itself and its neighbours at the time it is eliminated."""
        position = dict(zip(variables, range(len(variables)), strict=True))
        inherited: dict[int, set[int]] = {}
        for step, variable in enumerate(variables):
            clique = inherited.pop(variable, {variable})
            clique.update([other for other in self._neighbours[variable] if position[other] > step])
            yield clique
            if rest := clique - {variable}:
                inherited.setdefault(min(rest, key=position.__getitem__), set()).update(rest)

    def patience(self, budget: Budget) -> Budget:
        """Return the work that one `min_fill` may take before it finishes by degree."""
        return budget.counted(0.2 + 4 * self.min_fill_seconds)

    def natural(self, budget: Budget) -> Order:
        """Return the order of the variables' numbers, which is often a sweep that the modeller chose."""
        return self.priced(list(range(len(self._bits))), budget)

    def sweep(self, budget: Budget, shuffled: bool = False) -> Order:
        """Return a reverse Cuthill-McKee order, which starts elsewhere each time if ``shuffled``."""
        count = len(self._bits)
        labels = self._rng.permutation(count) if shuffled else np.arange(count)
        order = labels[reverse_cuthill_mckee(self._graph[labels][:, labels], symmetric_mode=True)]
        if shuffled and self._rng.random() < 0.5:
            order = order[::-1]
        budget.charge(prices.GROUP + prices.COPIED * self._graph.nnz)
        return self.priced(order.tolist(), budget)

    @collector_paused()
    def min_fill(
        self,
        budget: Budget,
        shuffled: bool = False,
        last: Sequence[int] = (),
        rng: np.random.Generator | None = None,
        delay: float = LAST,
    ) -> Order:
        """Return a greedy min-fill order, finished by degree where the graph is too dense or time runs out.

        The variables in ``last`` come after all others, or count as if they added ``delay`` more edges.
        """
        count, rng = len(self._bits), rng or self._rng
        noise = rng.random(count) * rng.choice([1.0, 2.0, 4.0]) if shuffled else np.zeros(count)
        noise[list(last)] += delay
        size_weight = rng.choice([0.05, 0.3, 1.0]) if shuffled else 0.05
        bias = noise.tolist()
        degrees = np.diff(self._graph.indptr)
        if degrees[self._free].min(initial=count) > _WIDEST:
            return self.priced(np.argsort(degrees + noise, kind="stable").tolist(), budget)
        graph = _FillGraph(self._neighbours, self._bits)
        stretch = (1 + 0.2 * rng.random(count) if shuffled else np.ones(count)).tolist()

        def score(variable: int) -> float:
            return stretch[variable] * graph.fill[variable] + size_weight * graph.bits[variable] + bias[variable]

        scores = {variable: score(variable) for variable in np.flatnonzero(self._free).tolist()}
        heap = [(value, variable) for variable, value in scores.items()]
        heapq.heapify(heap)
        budget.charge(self.min_fill_seconds / 2)
        order: list[int] = []
        while heap:
            value, variable = heapq.heappop(heap)
            if scores.get(variable) != value:
                continue
            degree = len(graph.neighbours[variable])
            if degree > _WIDEST or (budget.expired if degree > 8 else budget.past_deadline):
                break
            budget.charge(prices.VARIABLE / 2 + prices.LISTED * degree**2 + prices.FACTOR / 2 * graph.fill[variable])
            del scores[variable]
            order.append(variable)
            for other in graph.eliminate(variable):
                scores[other] = score(other)
                heapq.heappush(heap, (scores[other], other))
        order += sorted(scores, key=lambda variable: (bias[variable] >= LAST, len(graph.neighbours[variable])))
        return self.priced(order, budget)


class _FillGraph:
    """A graph that keeps, for each variable, the count of missing edges among its neighbours, and their size."""

    def __init__(self, neighbours: list[list[int]], bits: list[float]) -> None:
        self.neighbours = sets = [set(around) for around in neighbours]
        self._own_bits = bits
        self.bits = [sum(map(bits.__getitem__, around)) for around in neighbours]
        self.fill = [
            (len(around) * (len(around) - 1) - sum([len(around & sets[other]) for other in around])) // 2
            for around in sets
        ]

    def eliminate(self, variable: int) -> set[int]:
        """Join the neighbours of ``variable`` and remove it; return the variables whose numbers changed."""
        neighbours, fill, bits, own_bits = self.neighbours, self.fill, self.bits, self._own_bits
        clique = neighbours[variable]
        changed = set(clique)
        for one in clique if fill[variable] else ():
            for other in clique - neighbours[one] - {one}:
                common = neighbours[one] & neighbours[other]
                for witness in common:
                    fill[witness] -= 1
                changed |= common
                for end, far_end in ((one, other), (other, one)):
                    fill[end] += len(neighbours[end]) - len(common)
                    bits[end] += own_bits[far_end]
                    neighbours[end].add(far_end)
        for one in clique:
            fill[one] -= len(neighbours[one]) - len(clique)
            bits[one] -= own_bits[variable]
            neighbours[one].remove(variable)
        changed.discard(variable)
        return changed
