"""Cutset selection: choose variables to clamp, so that the others can be eliminated with small tables."""

import heapq
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import FloatArray, runs_of, starts_of
from ..model.graph import graph_of
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget

# A variable's gain adds up the sizes of its buckets to this power, so that not only the largest counts.
_SIZE_POWER = 0.5
# Variables that gain this share of the best one's gain are taken with it, which saves passes over the buckets.
_NEARLY_BEST = 0.6


@collector_paused()
def greedy_cutset(
    problem: Problem, max_bits: float, losses: FloatArray, budget: Budget, first: Sequence[int] = ()
) -> tuple[list[int], list[int], list[set[int]]]:
    """Return variables to clamp, an order for the others, and its buckets, which have at most ``max_bits``.

    The smallest bucket goes first. When none fits, the variable with the most neighbours for its loss is clamped.
    Before all that, the ``first`` variables go in their order, and their other neighbours are clamped as needed.
    """
    graph = graph_of(problem)
    neighbours = list(map(set, runs_of(graph.indices, graph.indptr)))
    own_bits = np.log2(problem.cards)
    bits, own, loss = (graph @ own_bits + own_bits).tolist(), own_bits.tolist(), losses.tolist()
    waiting = set(np.flatnonzero(problem.cards > 1).tolist())
    smallest = sorted((bits[v], v) for v in waiting if bits[v] <= max_bits or not neighbours[v])
    crowded: list[tuple[float, int]] = []
    stale = set(waiting)
    clamped: list[int] = []
    order: list[int] = []
    steps, due, never_clamped = 0, list(reversed(first)), set(first)

    def appeal(variable: int) -> float:
        return -(len(neighbours[variable]) ** 2) * own[variable] / loss[variable]

    while waiting:
        budget.check()
        if due and bits[due[-1]] > max_bits + 1e-9 and (candidates := neighbours[due[-1]] - never_clamped):
            clamped.append(variable := min(candidates, key=loss.__getitem__))
            joined = set()
        elif due:
            order.append(variable := due.pop())
            joined = neighbours[variable]
        elif smallest:
            size, variable = heapq.heappop(smallest)
            if variable not in waiting or size != bits[variable]:
                continue
            order.append(variable)
            joined = neighbours[variable]
        else:
            for other in stale & waiting:
                heapq.heappush(crowded, (appeal(other), other))
            stale.clear()
            key, variable = heapq.heappop(crowded)
            if variable not in waiting or key != appeal(variable):
                continue
            clamped.append(variable)
            joined = set()
        waiting.remove(variable)
        stale |= neighbours[variable]
        steps += len(neighbours[variable]) + 1
        for other in neighbours[variable]:
            around = neighbours[other]
            around.remove(variable)
            fresh = joined - around
            fresh.discard(other)
            around |= fresh
            bits[other] += sum(map(own.__getitem__, fresh)) - own[variable]
            if bits[other] <= max_bits + 1e-9 or not around:
                heapq.heappush(smallest, (bits[other], other))
    budget.charge(2 * prices.STEP * steps)
    gone = set(clamped)
    return clamped, order, [neighbours[variable] - gone | {variable} for variable in order]


def cutset_of_order(
    cliques: Iterable[Iterable[int]],
    cards: Sequence[int],
    max_entries: float,
    losses: FloatArray,
    budget: Budget,
    max_loss: float = math.inf,
) -> list[int] | None:
    """Return variables without which ``cliques`` have at most ``max_entries`` in all, the most useful first.

    It gives up, with ``None``, once their losses are past ``max_loss``.
    """
    members = [list(clique) for clique in cliques]
    variables = np.array([variable for clique in members for variable in clique], dtype=np.intp)
    shape = len(members), len(cards)
    matrix = csr_array((np.ones(len(variables)), variables, starts_of(list(map(len, members)))), shape=shape)
    bits = np.log2(cards)
    sizes = matrix @ bits
    holders = matrix.T.tocsr()
    buckets_of = np.split(holders.indices, holders.indptr[1:-1])
    worth = (1 - np.exp2(-_SIZE_POWER * bits)) / losses
    clamped: list[int] = []
    budget.charge(prices.LISTED * len(variables))
    while (total := float(np.exp2(np.minimum(sizes, 900)).sum())) > max_entries and worth.any():
        budget.check()
        if losses[clamped].sum() > max_loss:
            return None
        budget.charge(prices.CALLS + prices.STREAMED * len(variables) + prices.COPIED * len(members))
        weights = np.exp2(_SIZE_POWER * (sizes - sizes.max()))
        gains = worth * (holders @ weights)
        best = np.argsort(-gains, kind="stable")[: 1 + len(clamped) // 4]
        for variable in best[worth[best] > 0].tolist():
            buckets = buckets_of[variable]
            if worth[variable] * weights[buckets].sum() >= _NEARLY_BEST * gains[best[0]]:
                clamped.append(variable)
                worth[variable] = 0
                sizes[buckets] -= bits[variable]
                weights[buckets] *= 2 ** (-_SIZE_POWER * bits[variable])
    budget.charge(prices.VARIABLE * len(clamped))
    # Later choices make some of the earlier ones needless.
    for variable in sorted(clamped, key=lambda variable: -losses[variable]):
        growth = float(np.exp2(sizes[buckets_of[variable]]).sum()) * (cards[variable] - 1)
        if total + growth <= max_entries:
            total += growth
            sizes[buckets_of[variable]] += bits[variable]
            clamped.remove(variable)
    return clamped
