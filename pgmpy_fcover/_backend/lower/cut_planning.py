"""Plan cuts that lose little and leave a given amount of exact work: cutsets, slabs and clusters."""

import math
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..exact.cutsets import cutset_of_order, greedy_cutset
from ..exact.orders import Order, OrderFinder
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.graph import adjacency_of, checked_runs, colour_greedily, graph_of, source_side, with_short_indices
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .losses import Losses, is_edge
from .structured import Cut, Remainder

# A slab is this many steps thick for each bit of a bucket's size.
_THICKNESS = 1.6
# A cutset is selected for a known order only if the order is at most this many bits too costly.
_MOST_EXCESS_BITS = 36
# A cluster's variables have this many times the bits of a round's entries. The second number fits a complete graph.
_CLUSTER_BITS = 2.5, 0.85
# Flows are whole numbers, in this unit of nats.
_UNIT = 1e-3
_UNCUTTABLE = 2**30
# The middle of a slab, this share of its thickness, is never cut.
_MIDDLE = 0.6


class CutPlan(NamedTuple):
    """What a cut leaves, an order for that, and an estimate of the nats lost."""

    remainder: Remainder
    order: list[int]
    loss: float


class CutPlanner:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._graph = graph_of(problem)
        self._free = np.flatnonzero(problem.cards > 1)
        self._outside = np.zeros(len(problem.cards), dtype=bool)
        self.known_orders: list[IntArray] = [np.arange(len(problem.cards))]

    @property
    def _free_count(self) -> int:
        return len(self._free) - int(self._outside.sum())

    def set_free(self, share: float) -> None:
        """Let later plans clamp all but that share of the variables, which lie around a random one."""
        self._outside = np.zeros_like(self._outside)
        if share < 1:
            depths = depths_from(self._graph, int(self._rng.choice(self._free)))[self._free]
            by_depth = np.argsort(np.where(depths < 0, np.inf, depths), kind="stable")
            self._outside[self._free[by_depth[math.ceil(share * len(depths)) :]]] = True

    def plain(self, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan:
        """Clamp single variables."""
        count = len(self._problem.cards)
        return self._narrowed(
            Cut(np.zeros(count, dtype=bool), np.zeros(count, dtype=np.intp)), beliefs, losses, entries, budget
        )

    def slabs(self, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan | None:
        """Cut slabs around a random variable first; ``None`` if the model is too compact for that."""
        thickness = max(_THICKNESS * math.log2(entries / self._free_count + 1), 2.0)
        depths = depths_from(self._graph, int(self._rng.choice(self._free)))
        if self._rng.random() < 0.5:
            depths = depths_from(self._graph, int(depths.argmax()))
        if depths.max() < thickness:
            return None
        cut = slab_cut(self._problem, losses, depths / thickness + 2 * self._rng.random(), depths >= 0, budget)
        return self._narrowed(cut, beliefs, losses, entries, budget)

    def clusters(self, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan:
        """Cut the weak edges between clusters of strongly coupled variables first."""
        plans: list[CutPlan] = []
        for factor in _CLUSTER_BITS:
            sides = cluster_sides(self._problem, losses, factor * math.log2(entries), budget)
            plans.append(self._narrowed(Cut(np.zeros(len(sides), dtype=bool), sides), beliefs, losses, entries, budget))
            if not plans[-1].remainder.cut.clamped.any():
                break
        return min(plans, key=lambda plan: plan.loss)

    def _narrowed(self, cut: Cut, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan:
        cut = Cut(cut.clamped | self._outside, cut.sides)
        remainder = Remainder(self._problem, beliefs, cut, budget)
        clamped, order = self._clamped(remainder.problem, losses.variables, entries, budget)
        if clamped:
            cut.clamped[clamped] = True
            remainder = Remainder(self._problem, beliefs, cut, budget)
        return CutPlan(remainder, order, _loss(cut, losses))

    def _clamped(
        self, problem: Problem, losses: FloatArray, entries: float, budget: Budget
    ) -> tuple[list[int], list[int]]:
        """Return the cutset that loses least, and an elimination order for the other variables."""
        finder, cards = OrderFinder(problem, int(self._rng.integers(2**31))), problem.cards.tolist()
        # The largest bucket of a greedy order is far above the mean.
        bits = math.log2(entries) - 0.55 * math.log2(self._free_count)
        greedy, rest, cliques = greedy_cutset(problem, bits, losses, budget)
        orders: list[Order] = [finder.sweep(budget, shuffled=True)]
        orders += [finder.priced(order, budget) for order in self.known_orders]
        cheapest = min(orders, key=lambda order: order.log2_cost)
        clamped = greedy + (cutset_of_order(cliques, cards, entries, losses, budget) or [])
        if clamped and cheapest.log2_cost < math.log2(entries) + _MOST_EXCESS_BITS:
            loss = float(losses[clamped].sum())
            cutset = cutset_of_order(finder.cliques(cheapest.variables), cards, entries, losses, budget, 1.2 * loss)
            if cutset is not None and losses[cutset].sum() < loss:
                return cutset, cheapest.variables.tolist()
        return clamped, rest + greedy


def _loss(cut: Cut, losses: Losses) -> float:
    severed = np.not_equal(*cut.sides[losses.ends.T]) & ~cut.clamped[losses.ends].any(axis=1)
    return float(losses.variables[cut.clamped].sum() + losses.edges[severed].sum())


def depths_from(graph: csr_array, root: int) -> FloatArray:
    """Return each variable's distance from ``root``; -1 if there is no path."""
    depths = dijkstra(with_short_indices(graph), indices=root, unweighted=True)
    return np.where(np.isfinite(depths), depths, -1.0)


def slab_cut(problem: Problem, losses: Losses, heights: FloatArray, reached: BoolArray, budget: Budget) -> Cut:
    """Put slabs on the two sides in turn, with borders near the whole numbers of ``heights``."""
    in_middle = reached & (np.abs(heights % 1 - 0.5) < _MIDDLE / 2)
    odd = heights % 2 >= 1
    return _minimum_cut(problem, losses, in_middle & odd, in_middle & ~odd, budget)


def cluster_sides(problem: Problem, losses: Losses, most_bits: float, budget: Budget) -> IntArray:
    """Join clusters along the strongest edges, up to so many bits each. Clusters that no edge joins share a side."""
    count, labels = connected_components(_rigid_graph(problem), directed=False)
    bits, ends = np.bincount(labels, np.log2(problem.cards)).tolist(), labels[losses.ends]
    clusters = DisjointSet(range(count))
    budget.charge(prices.SETUP + 2 * prices.FACTOR * (count + len(ends)))
    for pair in ends[np.argsort(-losses.edges, kind="stable")].tolist():
        one, other = map(clusters.__getitem__, pair)
        if one != other and (total := bits[one] + bits[other]) <= most_bits:
            clusters.merge(one, other)
            bits[one] = bits[other] = total
    roots = np.array([clusters[label] for label in range(count)])
    joining = np.unique(np.sort(roots[ends], axis=1), axis=0)
    around = csr_array((np.ones(joining.size), (joining.ravel(), np.arange(joining.size) // 2)), (count, len(joining)))
    return colour_greedily(checked_runs(around.indices, around.indptr, budget), len(joining))[roots[labels]]


def _rigid_graph(problem: Problem) -> csr_array:
    """Return the graph of the factors that cannot be cut."""
    return adjacency_of(len(problem.cards), (scopes[~is_edge(tables)] for scopes, tables in problem.groups))


def _minimum_cut(problem: Problem, losses: Losses, far: BoolArray, near: BoolArray, budget: Budget) -> Cut:
    """Separate ``far`` from ``near``. In the network a variable is an entrance and an exit, joined by its loss."""
    count = len(problem.cards)
    source, sink, variables = 2 * count, 2 * count + 1, np.arange(count)
    rigid = _rigid_graph(problem).tocoo()
    arcs = [
        np.broadcast_arrays(variables, variables + count, losses.variables / _UNIT + 1),
        np.broadcast_arrays(rigid.row + count, rigid.col, _UNCUTTABLE),
        np.broadcast_arrays(losses.ends[:, 0] + count, losses.ends[:, 1], losses.edges / _UNIT + 1),
        np.broadcast_arrays(losses.ends[:, 1] + count, losses.ends[:, 0], losses.edges / _UNIT + 1),
        np.broadcast_arrays(source, variables[far], _UNCUTTABLE),
        np.broadcast_arrays(variables[near] + count, sink, _UNCUTTABLE),
    ]
    tails, heads, room = (np.concatenate(part).astype(np.int32) for part in zip(*arcs, strict=True))
    network = csr_array((room, (tails, heads)), shape=(sink + 1,) * 2)
    budget.check()
    budget.charge(prices.SETUP + prices.STEP * len(room))
    reached = source_side(network, source, sink)
    entered, left = reached[:count], reached[count:source]
    return Cut(entered & ~left, left.astype(np.intp))
