"""Theorem 1's sums for regions that are eliminated instead of tabulated.

Each region has a copy of every table that lies within it, and the copies of a table add up to the table. So::

    D = sum_r c_r log sum_{x_r} exp(sum of r's copies / c_r)

is the paper's dual, with messages between each region and the factors and variables in it. Its gradient by a copy is
the region's marginal there. One circuit over the regions, side by side, gives all the sums and marginals.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...exact.orders import OrderFinder
from ...minibucket.circuit import COMPILING_PASSES, CompiledTree, circuit_price, compile_tree, tables_over
from ...minibucket.splitting import Heuristic, split_buckets
from ...model.arrays import FloatArray, IntArray, ragged_range, sum_by
from ...runtime import prices
from ...runtime.budget import Budget
from .tables import Tables

# A region of at most this many states is cheap in any order.
_FEW_STATES = 64
# The descent on the messages takes this many bytes for each entry of a copy.
_BYTES_PER_COPIED_ENTRY = 200
# The circuit takes this many bytes for each link, and for each entry of a bucket.
_LINK_BYTES = 10
BUCKET_ENTRY_BYTES = 32
# Up to this many of those bytes count as bookkeeping in proportion to the model, outside the memory limit.
_FREE_COPY_BYTES = 2**24


def copy_bytes(entries: float) -> float:
    return max(_BYTES_PER_COPIED_ENTRY * entries - _FREE_COPY_BYTES, 0.0)


class OrderedRegion(NamedTuple):
    """A region's variables in the order of elimination, and the table entries that eliminating them visits."""

    variables: IntArray
    entries: float


class RegionOrders:
    """Finds each region's order once: the cheapest of min-fill, a sweep, and some orders of the whole problem."""

    def __init__(self, tables: Tables, whole_orders: Sequence[IntArray]) -> None:
        self.tables, self.whole_orders = tables, whole_orders
        self._ranks = [sum_by(order, np.arange(len(order), dtype=float), len(tables.cards)) for order in whole_orders]
        self._known: dict[bytes, OrderedRegion] = {}

    def of(self, regions: Sequence[IntArray], budget: Budget) -> list[OrderedRegion]:
        """Order regions that are given in ascending order."""
        fresh = {region.tobytes(): region for region in regions if region.tobytes() not in self._known}
        bits, wide = np.log2(self.tables.cards), []
        for key, region in fresh.items():
            if (size := bits[region].sum()) <= np.log2(_FEW_STATES):
                self._known[key] = OrderedRegion(region, 2 ** (size + 1))
            else:
                wide.append(region)
        budget.charge(prices.FACTOR * len(regions))
        self._known.update(zip([region.tobytes() for region in wide], self._search(wide, budget), strict=True))
        return [self._known[region.tobytes()] for region in regions]

    def adopt(self, regions: list[OrderedRegion]) -> list[OrderedRegion]:
        """Take these orders as they are, where no better ones are known."""
        return [self._known.setdefault(np.sort(region.variables).tobytes(), region) for region in regions]

    def _search(self, regions: list[IntArray], budget: Budget) -> list[OrderedRegion]:
        if not regions:
            return []
        copies = self.tables.copies(regions)
        finder, owner = OrderFinder(copies.structure(), 0), np.repeat(np.arange(len(regions)), np.diff(copies.starts))
        own = (finder.min_fill(finder.patience(budget)), finder.sweep(budget))
        budget.check()
        ranks = [*(np.argsort(order.variables) for order in own), *(rank[copies.variables] for rank in self._ranks)]
        candidates, found = [np.lexsort((rank, owner)) for rank in ranks], []
        for start, stop in itertools.pairwise(copies.starts.tolist()):
            budget.check()
            best = min((finder.priced(order[start:stop], budget) for order in candidates), key=lambda o: o.log2_cost)
            found.append(OrderedRegion(copies.variables[best.variables], 2.0**best.log2_cost))
        return found


class RegionValues(NamedTuple):
    """Each region's ``log sum exp(copies / c)``, and its marginals, laid out as the copies."""

    log_sums: FloatArray
    marginals: FloatArray


class EliminatedRegions:
    """A plan that is made once, and evaluated for any messages and weights. Every table must lie in some region.

    A vector over the copies' entries holds ``original[i]`` of the tables for the region ``holder[i]``.
    """

    def __init__(self, tables: Tables, orders: Sequence[IntArray], budget: Budget) -> None:
        """Each region is given as its variables, in the order of elimination."""
        self.tables, self.copies, self.count = tables, (copies := tables.copies(orders)), len(orders)
        self._tree = tree = split_buckets(copies.structure(), Heuristic(range(len(copies.cards))), np.inf, budget)
        sizes, parents = tree.sizes, tree.parents
        self._region_of_root = np.searchsorted(copies.starts, np.flatnonzero(parents < 0), side="right") - 1
        self.largest_table = int(sizes.max())
        links, entries = sizes[tree.homes].sum() + sizes[parents[parents >= 0]].sum(), tables.sizes[copies.tables].sum()
        blocks = len(set(zip(tree.levels.tolist(), copies.cards.tolist(), strict=True)))
        self.entries = float(sizes.sum())
        # The part of the price that smaller regions would not save.
        self.overhead = circuit_price(blocks, 0, 0) + prices.COPIED * float(entries)
        self.price = self.overhead + circuit_price(0, self.entries, float(links))
        self.bytes = float(_LINK_BYTES * links + BUCKET_ENTRY_BYTES * self.entries + copy_bytes(entries))
        copy, place = ragged_range(tables.sizes[copies.tables])
        self.holder, self.original = copies.regions[copy], tables.starts[copies.tables][copy] + place
        self._impossible = np.flatnonzero(tables.logs[self.original] == -np.inf)
        self._compiled: CompiledTree | None = None

    @property
    def retained_bytes(self) -> float:
        circuit = 0 if self._compiled is None else self._compiled.circuit.nbytes
        return circuit + _BYTES_PER_COPIED_ENTRY * len(self.holder)

    def release(self) -> None:
        """Free the circuit. The next evaluation compiles it again."""
        self._compiled = None

    def evaluate(self, copies: FloatArray, weights: FloatArray, budget: Budget, marginals: bool = True) -> RegionValues:
        """Sum each region at its positive weight. The ``copies`` are finite, and the tables' zeros are put in here."""
        circuit, _, roots = self._compiled = self._compiled or self._compile(budget)
        inputs = copies / weights[self.holder]
        inputs[self._impossible] = -np.inf
        values, conditionals = circuit.forward(inputs, budget)
        gradient = np.zeros(len(values))
        if marginals:
            gradient[roots] = 1.0
            circuit.backward(gradient, conditionals)
        budget.charge(self.price * (1.0 if marginals else 0.5))
        return RegionValues(sum_by(self._region_of_root, values[roots], self.count), gradient[: len(inputs)].copy())

    def _compile(self, budget: Budget) -> CompiledTree:
        inputs, count = tables_over(self.copies.scopes, self.copies.cards, 0)
        compiled = compile_tree(self.copies.cards, self._tree, inputs, self._tree.homes, count, budget)
        budget.charge(COMPILING_PASSES * self.price)
        return compiled
