"""Choose the partitions of a wide cover: each joins what the earlier ones cut."""

import itertools
import math

import numpy as np

from ...model.arrays import FloatArray, IntArray
from ...runtime.budget import Budget
from .eliminated import OrderedRegion, RegionOrders
from .partitions import Partitioner, varied

# A cover mixes a number of partitions in this range.
FEWEST_PARTITIONS, MOST_PARTITIONS = 3, 40
# More partitions are added while all of them cut this share of the tables' strength.
_UNCOVERED_SHARE = 0.003
# Planning a partition's elimination takes this many times as long as finding it.
PLANNING_FACTOR = 5.0
# It takes less if the regions keep the order of the whole problem.
QUICK_PLANNING_FACTOR = 2.5
# A partition is made again, up to this many times, if its entries are off their allowance by more than twice.
_MOST_ATTEMPTS = 4


class Mixture:
    """Planning should fit what is left of ``budget``, in which finding one partition takes about ``seconds``."""

    def __init__(
        self, orders: RegionOrders, strengths: FloatArray, rng: np.random.Generator, budget: Budget, seconds: float
    ) -> None:
        self._orders, self._tables, self._strengths = orders, orders.tables, strengths
        self._rng, self._budget, self._seconds = rng, budget, seconds
        self.partitions: list[list[IntArray]] = []
        self.max_states = 0.0

    def best_partitioner(self, max_states: float) -> Partitioner:
        """Return the partitioner, among those for the orders of the whole problem, that cuts least."""

        def cut(partitioner: Partitioner) -> float:
            regions = partitioner.partition(self._strengths, max_states, self._budget)
            return float(self._strengths @ self._tables.are_cut_by([region.variables for region in regions]))

        orders, members, cards = self._orders.whole_orders, self._tables.members, self._tables.cards
        if self._budget.remaining < (len(orders) + 2 * QUICK_PLANNING_FACTOR) * self._seconds:
            return Partitioner(members, cards, orders[0])
        return min((Partitioner(members, cards, order) for order in orders), key=cut)

    def fill(self, partitioner: Partitioner, max_states: float, entries: float, count: int, is_trial: bool) -> None:
        """Make about ``count`` partitions with so many ``entries`` in all. A trial makes enough to cover the tables."""
        self.max_states, budget, strengths = max_states, self._budget, self._strengths
        keeps_order = PLANNING_FACTOR * count * self._seconds > budget.remaining
        cuts, used, before = np.zeros(len(strengths)), 0.0, budget.spent
        for made in range(1, MOST_PARTITIONS + 1):
            may_grow = made == 1 and not is_trial and not keeps_order
            # A table counts for less the more of the earlier partitions have joined it.
            weighted = strengths / (made - 1 - cuts + 0.5) ** 2
            regions = self._fitted(partitioner, weighted, entries / count, keeps_order, may_grow)
            self.partitions.append([region.variables for region in regions])
            cuts += self._tables.are_cut_by(self.partitions[-1])
            used += sum(region.entries for region in regions)
            if strengths @ (cuts == made) <= _UNCOVERED_SHARE * strengths.sum():
                wants_more = made <= count and used * (1 + 1 / made) < entries
            else:
                wants_more = is_trial or made < count or used < entries
            # Every partition still has to be wired, which takes about as long as finding it did.
            each = (budget.spent - before) / made
            has_time = budget.remaining > each + made * self._seconds
            is_late = budget.seconds_to_deadline < 2 * (made + 2) * each
            is_enough = made >= FEWEST_PARTITIONS and not (wants_more and has_time)
            if is_enough or not cuts.any() or (made > 1 and is_late):
                return

    def _fitted(
        self, partitioner: Partitioner, strengths: FloatArray, entries: float, keeps_order: bool, may_grow: bool
    ) -> list[OrderedRegion]:
        """Return a partition of about so many ``entries``. ``keeps_order`` skips the search for better orders."""
        strengths = varied(strengths, self._rng)
        for attempt in itertools.count(1):
            regions = partitioner.partition(strengths, self.max_states, self._budget)
            if keeps_order:
                regions = self._orders.adopt(regions)
            else:
                regions = self._orders.of([np.sort(region.variables) for region in regions], self._budget)
            # No partition has fewer entries than the tables themselves.
            ratio = max(entries, len(self._tables.logs)) / sum(region.entries for region in regions)
            may_grow &= self._budget.remaining > 2 * self._budget.spent and len(regions) > 1
            if attempt == _MOST_ATTEMPTS or 1 / 2 < ratio < (2 if may_grow else math.inf):
                break
            may_grow &= ratio > 1
            self.max_states *= min(ratio, 8) if may_grow else min(ratio, 0.5)
        return regions
