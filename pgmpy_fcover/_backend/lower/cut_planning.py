"""Plan cuts that lose little and leave a given amount of exact work."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..exact.cutsets import cutset_of_order, greedy_cutset
from ..exact.orders import Order, OrderFinder
from ..model.arrays import FloatArray
from ..model.graph import graph_of
from ..model.problem import Problem
from ..runtime.budget import Budget
from .losses import Losses
from .slabs import depths_from, slab_cut
from .structured import Cut, Remainder

# A slab is about this many steps thick for each bit of a bucket's size; the planner then learns better.
_FIRST_THICKNESS = 1.6
# Slabs are best when the variables that must still be clamped inside them lose this much beside their borders.
_INNER_LOSS = 0.35
# Carving an order that is this many bits too costly holds far more variables than peeling does.
_FARTHEST_CARVING = 36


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
        self._thickness = _FIRST_THICKNESS
        self.known_orders: list[Sequence[int]] = [range(len(problem.cards))]

    @property
    def _free_count(self) -> int:
        return len(self._free) - int(self._outside.sum())

    def set_free(self, share: float) -> None:
        """Let later plans hold all but that share of the variables, which lie around a random one."""
        self._outside = np.zeros_like(self._outside)
        if share < 1:
            depths = depths_from(self._graph, int(self._rng.choice(self._free)))[self._free]
            by_depth = np.argsort(np.where(depths < 0, np.inf, depths), kind="stable")
            self._outside[self._free[by_depth[math.ceil(share * len(depths)) :]]] = True

    def plain(self, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan:
        """Hold single variables."""
        nothing = np.zeros(len(self._problem.cards), dtype=bool)
        return self._narrowed(Cut(nothing, nothing), beliefs, losses, entries, budget)

    def slabs(self, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan | None:
        """Cut slabs around a random variable first; ``None`` if the model is too compact for that."""
        thickness = max(self._thickness * math.log2(entries / self._free_count + 1), 2.0)
        depths = depths_from(self._graph, int(self._rng.choice(self._free)))
        if self._rng.random() < 0.5:
            depths = depths_from(self._graph, int(depths.argmax()))
        if depths.max() < thickness:
            return None
        cut = slab_cut(self._problem, losses, depths / thickness + 2 * self._rng.random(), depths >= 0, budget)
        plan = self._narrowed(cut, beliefs, losses, entries, budget)
        border = _loss(Cut(cut.clamped | self._outside, cut.far), losses)
        self._thickness *= 0.9 if plan.loss - border > _INNER_LOSS * border else 1.1
        return plan

    def _narrowed(self, cut: Cut, beliefs: FloatArray, losses: Losses, entries: float, budget: Budget) -> CutPlan:
        cut = Cut(cut.clamped | self._outside, cut.far)
        remainder = Remainder(self._problem, beliefs, cut, budget)
        clamped, order = self._clamped(remainder.problem, losses.variables, entries, budget)
        if clamped:
            cut.clamped[clamped] = True
            remainder = Remainder(self._problem, beliefs, cut, budget)
        return CutPlan(remainder, order, _loss(cut, losses))

    def _clamped(
        self, problem: Problem, losses: FloatArray, entries: float, budget: Budget
    ) -> tuple[list[int], list[int]]:
        """Return the variables to hold, the most useful first, and their order, for the order that loses least."""
        finder, cards = OrderFinder(problem, int(self._rng.integers(2**31))), problem.cards.tolist()
        # The largest bucket of a greedy order is far above the mean.
        bits = math.log2(entries) - 0.55 * math.log2(self._free_count)
        peeled, rest, cliques = greedy_cutset(problem, bits, losses, budget)
        orders: list[Order] = [finder.sweep(budget, shuffled=True)]
        orders += [finder.priced(list(order), budget) for order in self.known_orders]
        cheapest = min(orders, key=lambda order: order.log2_cost)
        clamped = peeled + (cutset_of_order(cliques, cards, entries, losses, budget) or [])
        if clamped and cheapest.log2_cost < math.log2(entries) + _FARTHEST_CARVING:
            loss = float(losses[clamped].sum())
            carved = cutset_of_order(finder.cliques(cheapest.variables), cards, entries, losses, budget, 1.2 * loss)
            if carved is not None and losses[carved].sum() < loss:
                return carved, cheapest.variables
        return clamped, rest + peeled


def _loss(cut: Cut, losses: Losses) -> float:
    severed = (cut.far[losses.ends].sum(axis=1) == 1) & ~cut.clamped[losses.ends].any(axis=1)
    return float(losses.variables[cut.clamped].sum() + losses.edges[severed].sum())
