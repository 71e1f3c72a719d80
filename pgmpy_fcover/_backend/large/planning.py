"""Eliminate in rounds: each takes many variables that have small buckets and share no table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..minibucket.splitting import BucketPrice
from ..model.arrays import BoolArray, FloatArray, IntArray, chunks_of, groups_of, joined, starts_of
from ..model.graph import with_short_indices
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .partition import Buckets
from .scopes import Scopes
from .stage import Place, Stage, wire_stage

# This share of the variables, those with the smallest buckets, may go in a round. Less is nearer to min-degree.
_CANDIDATES = 0.3
# The draws that make a round's independent set. Each adds fewer variables than the last.
_DRAWS = 3
# A bucket that is at most this many times too large stays whole.
_STRETCH = 1.5
# A stage has about this many entries, and no more parts: it stays in the cache, and a deadline is soon noticed.
_STAGE_ENTRIES, _STAGE_PARTS = 2**18, 2**16
# The last parts are few, so their regions may be larger: they share this many entries, up to a most for each.
_LATE_ENTRIES, _MOST_LATE_STATES = 2**21, 2**12
# Over all the rounds that are left, each of those entries takes about this many bytes.
_LATE_BYTES = 125
# Bytes while passes run: for a column's message and beliefs, for a shift's copies, and for a region's weights.
_COLUMN_BYTES, _SHIFT_BYTES, _REGION_BYTES = 20, 32, 130
# And for the arrays that come and go within a stage.
_SCRATCH_BYTES = 24 * _STAGE_ENTRIES


class RoundPlan(NamedTuple):
    """Mini-buckets for the variables that were eliminated so far, and the parts that wait for the others.

    ``wiring_bytes`` are held by the plan itself, and are part of the price.
    """

    max_states: float
    waiting: IntArray
    scopes: IntArray
    offsets: IntArray
    stages: tuple[Stage, ...] = ()
    price: BucketPrice = BucketPrice(0, _SCRATCH_BYTES, 0.0, 0.0)
    wiring_bytes: float = 0.0
    planning_seconds: float = 0.0

    @property
    def is_complete(self) -> bool:
        return not len(self.waiting)

    @property
    def end(self) -> Place:
        return self.stages[-1].end if self.stages else Place()


def factor_entries(problem: Problem) -> FloatArray:
    """Return the vector of factors: every variable's own table, zeros if it has none, and then the longer ones."""
    return joined([problem.unary, *(t.ravel() for _, t in problem.groups if t.ndim > 2)], float)


def empty_plan(problem: Problem, max_states: float) -> RoundPlan:
    free = np.flatnonzero(problem.cards > 1)
    longer = [group for group in problem.groups if group.scopes.shape[1] > 1]
    sizes = np.repeat([tables[0].size for _, tables in longer], [len(tables) for _, tables in longer])
    offsets = joined([problem.state_starts[free], problem.state_starts[-1] + starts_of(sizes)[:-1]])
    scopes = Scopes(problem.cards).stacked([free[:, None], *(scopes for scopes, _ in longer)])
    return RoundPlan(max_states, free, scopes, ~offsets)


def with_next_round(
    problem: Problem, plan: RoundPlan, most_states: float, spare_bytes: float, seed: int, budget: Budget
) -> RoundPlan:
    """Return the plan with one more round, whose regions may grow up to ``most_states`` if few parts are left."""
    algebra, waiting, stages = Scopes(problem.cards), plan.waiting, list(plan.stages)
    late_entries = min(_LATE_ENTRIES, spare_bytes / _LATE_BYTES)
    max_states = max(plan.max_states, min(late_entries / len(plan.scopes), _MOST_LATE_STATES, most_states))
    place_of = np.full(algebra.pad + 1, len(waiting), dtype=np.int32)
    place_of[waiting] = np.arange(len(waiting))
    places = place_of[plan.scopes]
    graph = _graph(places, len(waiting), budget)
    bits = graph @ np.log2(problem.cards[waiting])
    ties = np.random.default_rng([seed, len(stages)]).random(len(bits))
    # Where the graph is nearly bipartite, taking one side removes half of the variables, and random draws a third.
    goes = _independent_set(graph, bits, ties if stages else (ties + _parities(graph, budget)) / 2)
    del graph
    budget.check()
    going = np.flatnonzero(goes)
    going = going[np.argsort(problem.cards[waiting[going]], kind="stable")]
    bucket_at = np.full(len(waiting) + 1, -1, dtype=np.int32)
    bucket_at[going] = np.arange(len(going))
    owners = np.maximum.reduce([bucket_at[column] for column in places.T])
    taken, kept = np.flatnonzero(owners >= 0), owners < 0
    taken = taken[np.argsort(owners[taken], kind="stable")]
    fits = bits[going] <= np.log2(max(min(_STRETCH * max_states, most_states), max_states)) + 1e-9
    buckets = Buckets(waiting[going], fits, owners[taken].astype(np.intp), plan.scopes[taken], plan.offsets[taken])
    for some in _in_chunks(algebra, buckets, np.exp2(np.minimum(bits[going], np.log2(max_states)))):
        budget.check()
        stages.append(wire_stage(algebra, some, max_states, stages[-1].end if stages else Place()))
    fresh = stages[len(plan.stages) :]
    senders = [batch for stage in fresh for batch in stage.batches if batch.width > 1]
    work = prices.LISTED / 2 * len(plan.scopes) + prices.STEP * len(taken) + prices.SETUP / 2 * len(senders)
    budget.charge(work)
    return _priced(plan, fresh)._replace(
        waiting=waiting[~goes],
        scopes=algebra.trimmed(algebra.stacked([plan.scopes[kept], *(batch.scopes[:, 1:] for batch in senders)])),
        offsets=joined([plan.offsets[kept], *(b.first_column + b.width * np.arange(len(b.scopes)) for b in senders)]),
        stages=tuple(stages),
        planning_seconds=plan.planning_seconds + work,
    )


def _graph(places: IntArray, count: int, budget: Budget) -> csr_array:
    """Return the matrix whose rows are the buckets: each variable and those that share a part with it."""
    is_real = places < count
    edges = starts_of(np.count_nonzero(is_real, axis=1))
    members = csr_array((np.ones(edges[-1], dtype=bool), places[is_real], edges), shape=(len(places), count))
    budget.check()
    around = members.T.tocsr()
    budget.check()
    return around @ members


def _parities(graph: csr_array, budget: Budget) -> IntArray:
    """Return the parity of each variable's distance from the first of its component."""
    budget.check()
    labels = connected_components(graph, connection="strong")[1]
    firsts = np.unique(labels, return_index=True)[1]
    budget.check()
    return dijkstra(with_short_indices(graph), indices=firsts, unweighted=True, min_only=True).astype(np.intp) % 2


def _independent_set(graph: csr_array, bits: FloatArray, ties: FloatArray) -> BoolArray:
    """Choose among the variables with the smallest buckets, by Luby's draws: one that beats its neighbours goes."""
    open_ = np.flatnonzero(bits <= np.quantile(bits, _CANDIDATES, method="lower") + 1e-9)
    keys, goes = np.full(len(bits), np.inf), np.zeros(len(bits), dtype=bool)
    # Ranks, since a tie between neighbours would let both go.
    keys[open_[np.argsort(bits[open_] + 1e-3 * ties[open_])]] = np.arange(len(open_))
    for _ in range(_DRAWS):
        if not len(open_):
            break
        rows = graph[open_]
        wins = keys[open_] == np.minimum.reduceat(keys[rows.indices], rows.indptr[:-1])
        goes[open_[wins]] = True
        keys[rows.indices[np.repeat(wins, np.diff(rows.indptr))]] = np.inf
        open_ = open_[keys[open_] < np.inf]
    return goes


def _in_chunks(algebra: Scopes, buckets: Buckets, states: FloatArray) -> Iterator[Buckets]:
    """Cut buckets, sorted by their variables' states, into stages. Their regions have about ``states`` states."""
    counts = np.bincount(buckets.owners)
    largest = np.maximum.reduceat(algebra.sizes(buckets.scopes), (edges := starts_of(counts))[:-1])
    costs = counts * np.maximum(np.maximum(states, largest) / 4, _STAGE_ENTRIES / _STAGE_PARTS)
    for alike in groups_of(algebra.cards[buckets.variables]):
        for chunk in chunks_of(costs[alike].astype(np.intp), _STAGE_ENTRIES):
            first, last = alike[chunk][[0, -1]].tolist()
            own, parts = slice(first, last + 1), slice(edges[first], edges[last + 1])
            yield Buckets(
                buckets.variables[own],
                buckets.fits[own],
                buckets.owners[parts] - first,
                algebra.trimmed(buckets.scopes[parts]),
                buckets.offsets[parts],
            )


def _priced(plan: RoundPlan, stages: list[Stage]) -> RoundPlan:
    _, size, pass_seconds, setup_seconds = plan.price
    wiring = 0.0
    for stage in stages:
        regions, columns, shifts = np.subtract(stage.end, stage.start).tolist()
        wiring += sum(slots.nbytes for slots in stage.slots) + 24 * regions
        size += _COLUMN_BYTES * columns + _SHIFT_BYTES * shifts + (_REGION_BYTES + 32 * stage.card) * regions
        for batch in stage.batches:
            entries = stage.card * batch.width * len(batch.scopes)
            factors, messages, matches = (
                0 if links is None else links.entries for links in (batch.factors, batch.messages, batch.shifts)
            )
            wiring += batch.scopes.nbytes + sum(links.nbytes for links in batch.links)
            size += 8 * entries * (1 + batch.has_longer_factors)
            pass_seconds += prices.GROUP + prices.ENTRY * entries + 2 * prices.GATHERED * (messages + 1.5 * matches)
            setup_seconds += prices.GROUP / 4 + 2 * prices.GATHERED * (entries + factors / 2)
    price = BucketPrice(0, size + wiring, pass_seconds, setup_seconds)
    return plan._replace(price=price, wiring_bytes=plan.wiring_bytes + wiring)
