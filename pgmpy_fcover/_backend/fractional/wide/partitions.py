"""Partition the variables into regions that can be eliminated with small tables.

A partition is a cover, and so is any mixture of partitions. Regions merge two at a time, first those whose variables
depend on each other most, so that the factors left between regions are the weak ones.
"""

import heapq
import math

import numpy as np
from scipy.sparse import csr_array

from ...model.arrays import FloatArray, IntArray, runs_of
from ...runtime import prices
from ...runtime.allocation import collector_paused
from ...runtime.budget import Budget
from .eliminated import OrderedRegion

# Strengths get random noise of this size, which breaks ties differently in each partition.
_NOISE = 0.1
# A queued merger is made if it is still worth this share of its queued value.
_STALE_SHARE = 0.85


class Partitioner:
    """Merges regions while one order of the whole problem keeps their buckets small.

    That order makes the test of a merger cheap. Variables are known here by their places in it.
    """

    def __init__(self, members: csr_array, cards: IntArray, order: IntArray, *, tabulates: bool = False) -> None:
        """``members`` marks each factor's variables. If it ``tabulates``, a region is one table."""
        self._order, self._cards, self._tabulates = order, cards[order].tolist(), tabulates
        self._members = members[:, order]
        self._members.sort_indices()
        around = self._members.T.tocsr()
        self._scopes = list(runs_of(self._members.indices, self._members.indptr))
        self._around = list(runs_of(around.indices, around.indptr))
        self._price = partition_price(len(order), np.diff(self._members.indptr))

    @collector_paused()
    def partition(self, strengths: FloatArray, max_states: float, budget: Budget) -> list[OrderedRegion]:
        """Return regions, in this order, that cut little of the tables' ``strengths``."""
        scopes, buckets = self._scopes, _SymbolicBuckets(self._cards, max_states)
        links = _links(self._members, strengths)
        others, amounts = runs_of(links.indices, links.indptr), runs_of(links.data, links.indptr)
        # For each region: its variables, what it shares with each neighbour, and the factors that it cuts.
        members = [[v] for v in range(len(self._cards))]
        shared = [dict[int, float](zip(*pair, strict=True)) for pair in zip(others, amounts, strict=True)]
        cut, pieces = list(map(set, self._around)), list(map(len, scopes))
        offers = [(-amount, a, b) for a, own in enumerate(shared) for b, amount in own.items() if a < b]
        heapq.heapify(offers)

        def offer(one: int, other: int) -> tuple[float, int, int]:
            return -shared[one][other] / math.sqrt(len(members[one]) * len(members[other])), one, other

        while offers:
            stated, kept, gone = heapq.heappop(offers)
            if shared[kept].get(gone, 0.0) <= 0:
                continue
            # An offer gets worse as its regions grow, which is noticed only when its turn comes.
            if (present := offer(kept, gone))[0] > _STALE_SHARE * stated:
                heapq.heappush(offers, present)
                continue
            budget.check()
            common = cut[kept] & cut[gone]
            whole = [factor for factor in common if pieces[factor] == 2]
            if self._tabulates:
                fits = math.prod(map(self._cards.__getitem__, members[kept] + members[gone])) <= max_states
            else:
                fits = buckets.admit([scopes[factor] for factor in whole])
            if not fits:
                # Buckets only grow, so no later merger of these two can fit.
                shared[kept][gone] = shared[gone][kept] = -math.inf
                continue
            if len(shared[kept]) < len(shared[gone]):
                kept, gone = gone, kept
            for factor in common:
                pieces[factor] -= 1
            members[kept] += members[gone]
            cut[kept] |= cut[gone]
            cut[kept].difference_update(whole)
            del shared[kept][gone], shared[gone][kept]
            for other, amount in shared[gone].items():
                del shared[other][gone]
                shared[kept][other] = shared[other][kept] = total = shared[kept].get(other, 0.0) + amount
                if total > 0:
                    heapq.heappush(offers, offer(kept, other))
            members[gone], shared[gone], cut[gone] = [], {}, set()
        budget.charge(self._price)
        sizes = buckets.states.__getitem__
        return [OrderedRegion(self._order[sorted(own)], float(sum(map(sizes, own)))) for own in members if own]


def varied(strengths: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return the strengths with a little noise."""
    return strengths * np.exp(_NOISE * rng.standard_normal(len(strengths)))


def partition_price(variables: int, arities: IntArray) -> float:
    return prices.VARIABLE * variables + prices.FACTOR * float((arities * (arities - 1)).sum()) / 2


def _links(members: csr_array, strengths: FloatArray) -> csr_array:
    """Return what each pair of variables shares. A factor's strength is spread over the mergers that join it."""
    each = strengths / np.maximum(np.diff(members.indptr) - 1, 1)
    links = csr_array(members.T @ (members * each[:, None]))
    links.setdiag(0)
    links.eliminate_zeros()
    return links


class _SymbolicBuckets:
    """Symbolic elimination of the factors admitted so far: each variable's later neighbours, with fill."""

    def __init__(self, cards: list[int], max_states: float) -> None:
        self._cards, self._max_states = cards, max_states
        self._later, self.states = [frozenset[int]()] * len(cards), list(cards)

    def admit(self, scopes: list[list[int]]) -> bool:
        """Add all the ascending scopes, or none if a bucket would then outgrow both the limit and the scope."""
        later, states, cards, trail = self._later, self.states, self._cards, []
        for scope in scopes:
            bucket, added = scope[0], frozenset(scope[1:])
            limit = max(self._max_states, math.prod(map(cards.__getitem__, scope)))
            while added := added - later[bucket]:
                before = later[bucket]
                trail.append((bucket, before, states[bucket]))
                later[bucket] = after = before | added
                states[bucket] *= math.prod(map(cards.__getitem__, added))
                if states[bucket] > limit:
                    for changed, neighbours, size in reversed(trail):
                        later[changed], states[changed] = neighbours, size
                    return False
                # The bucket's message goes to its earliest neighbour, which gains the others as neighbours.
                bucket = min(after)
                added = (added if bucket in before else after) - {bucket}
        return True
