"""Choose the partitions of a wide cover: each joins what the earlier ones cut."""

import math

import numpy as np

from ..core.arrays import FloatArray, IntArray
from ..core.budget import Budget
from .eliminated import OrderedRegion, RegionOrders
from .partitions import Partitioner, merged_further, partition_price

# A cover mixes at least so many partitions, and more, up to the most, while they all cut this share of the strength.
FEWEST_PARTITIONS, _MOST_PARTITIONS, _UNCOVERED_SHARE = 3, 10, 0.003
# A table's strength grows by this factor for each earlier partition that cut it, and by the second if all did.
_RECUT_PENALTY, _UNCOVERED_PENALTY = 2.0, 4.0
# Strengths vary at random by about this share, which breaks ties differently in each partition.
_NOISE = 0.1
# Planning a partition's elimination takes this many times as long as finding it, or less if its regions keep the order
# of the whole problem.
PLANNING_FACTOR, HURRIED_PLANNING_FACTOR = 5.0, 2.5
# Mergers under new orders may take this many priced seconds for each entry of a partition's buckets.
_MERGING_SECONDS = 2e-7
# A partition is made again if its entries exceed their allowance by the first factor, or miss it by the second.
_TOO_LARGE, _TOO_SMALL = 1.4, 2.5


class Mixture:
    """The work that is left in ``budget`` is what planning should take. Only its deadline is enforced."""

    def __init__(self, orders: RegionOrders, strengths: FloatArray, rng: np.random.Generator, budget: Budget) -> None:
        self._orders, self._tables, self._strengths = orders, orders.tables, strengths
        self._rng, self._budget = rng, budget
        self._price = partition_price(len(self._tables.variables), self._tables.arities)
        self.partitions: list[list[IntArray]] = []
        self.max_states = 0.0

    def best_partitioner(self, max_states: float) -> Partitioner:
        """Return the partitioner, among those for the orders of the whole problem, that cuts least."""

        def cut(partitioner: Partitioner) -> float:
            regions = partitioner.partition(self._strengths, max_states, self._budget)
            return float(self._strengths @ self._tables.are_cut_by([region.variables for region in regions]))

        return min((Partitioner(self._tables, order) for order in self._orders.whole_orders), key=cut)

    def fill(self, partitioner: Partitioner, max_states: float, entries: float, count: int, is_trial: bool) -> None:
        """Make about ``count`` partitions with so many ``entries`` in all. A trial takes as many as cover the tables."""
        budget, strengths, each = self._budget, self._strengths, entries / count
        is_hurried = PLANNING_FACTOR * count * self._price > budget.remaining + budget.spent
        merging = 0.0 if is_trial else _MERGING_SECONDS * each

        def partition(emphasis: FloatArray | float) -> list[OrderedRegion]:
            varied = strengths * emphasis * np.exp(_NOISE * self._rng.standard_normal(len(strengths)))
            regions = partitioner.partition(varied, self.max_states, budget)
            if is_hurried:
                return self._orders.adopt(regions)
            return merged_further(regions, varied, self.max_states, self._orders, merging, budget)

        self.max_states = max_states
        regions = partition(1.0)
        for _ in range(3):
            ratio = each / sum(region.entries for region in regions)
            has_time = budget.remaining > (count + 1) * PLANNING_FACTOR * self._price
            if 1 / _TOO_LARGE < ratio < (_TOO_SMALL if has_time else math.inf) or len(regions) == 1:
                break
            self.max_states *= min(ratio, 8) if ratio > 1 else min(ratio, 0.5)
            regions = partition(1.0)

        cuts, used = np.zeros(len(strengths)), 0.0
        while True:
            self.partitions.append([region.variables for region in regions])
            cuts += self._tables.are_cut_by(self.partitions[-1])
            made, used = len(self.partitions), used + sum(region.entries for region in regions)
            is_covered = strengths @ (cuts == made) <= _UNCOVERED_SHARE * strengths.sum()
            has_room = used * (1 + 0.5 / made) < entries and made <= count if is_covered else is_trial or used < entries
            has_time = budget.remaining > HURRIED_PLANNING_FACTOR * made * self._price / 2
            if (
                not cuts.any()
                or made == _MOST_PARTITIONS
                or (made >= FEWEST_PARTITIONS and not (has_room and has_time))
            ):
                return
            regions = partition(1 + _RECUT_PENALTY * cuts + _UNCOVERED_PENALTY * (cuts == made))
