"""Sum out the variables whose removal makes no table larger and the graph no wider.

They go in waves of variables that share no table, so a chain takes a number of waves that is the log of its length.
"""

from collections.abc import Collection
from enum import IntEnum

import numpy as np

from ..model.arrays import LOWEST, BoolArray, FloatArray, IntArray, joined, sum_by
from ..model.problem import FactorGroup, Problem
from ..model.shared import SharedTables, held_entries
from ..model.softmax import log_of
from ..runtime import prices
from ..runtime.budget import Budget
from .conditionals import Conditionals
from .pool import PooledBuckets, TablePool
from .slack import Slack

# A variable with more tables is passed over, so that a hub is not inspected each time it loses a neighbour.
_MOST_TABLES = 16
# A link is summed out only up to this many states, since its bucket is kept for sampling.
_MOST_LINK_STATES = 16
# The buckets copy a shared table out, so its variables stay unless the table or the whole group is this small.
_MOST_COPIED_TABLE = 16
_MOST_COPIED_GROUP = 2**22
# A wave looks at this many variables at most, and stops at this many entries, which keeps it in the cache and short.
_WAVE_VARIABLES = 2**15
_WAVE_ENTRIES = 2**20
# Past this many waves, they go on only while they average this many variables. Elimination does a thin tail sooner.
_FREE_WAVES = 256
_THIN_WAVE = 8
# The result is dropped if the buckets had less than this share of the problem's entries.
_LEAST_SHARE = 1e-4
# No wave is made if they could not remove this share of the variables.
_LEAST_GAIN = 0.01


class Reach(IntEnum):
    """Which variables are summed out. Each kind includes those before it."""

    # In one table at most, as a childless variable of a Bayesian network is.
    LONE = 0
    # All neighbours lie in one table.
    LEAF = 1
    # All but one do, and that one, which has no more states, takes the variable's place there.
    LINK = 2

    @property
    def most_tables(self) -> int:
        return 1 if self is Reach.LONE else _MOST_TABLES


def summed(
    problem: Problem, reach: Reach, kept: Collection[int], slack: Slack, budget: Budget, fold: np.ufunc = np.logaddexp
) -> tuple[Problem, Conditionals] | None:
    """Sum out variables until none is within ``reach``; ``None`` if hardly any was."""
    entries = sum(held_entries(tables) for _, tables in problem.groups)
    overhead = prices.GATHERED * entries + sum(prices.CALLS + prices.COPIED * s.size for s, _ in problem.groups)
    if budget.remaining < 4 * overhead:
        return None
    budget.charge(overhead / 4)
    is_free = problem.cards > 1
    is_free[list(kept)] = False
    for scopes, tables in problem.groups:
        if isinstance(tables, SharedTables) and tables.table.size > _MOST_COPIED_TABLE:
            is_free[scopes] &= tables.size <= _MOST_COPIED_GROUP
    if not len(pending := np.flatnonzero(is_pending := is_free & _screened(problem, reach))):
        return None
    # Among pairs, waves hardly widen. A few variables, such as a grid's corners, then lead to too few to matter.
    is_thin = len(pending) < _THIN_WAVE and all(scopes.shape[1] <= 2 for scopes, _ in problem.groups)
    if is_thin and len(pending) * _FREE_WAVES < _LEAST_GAIN * problem.free_count:
        return None
    budget.charge(overhead)
    pool, waves, count, summed_entries = TablePool(problem), list[list[FactorGroup]](), 0, 0
    while len(pending) and budget.remaining > overhead and len(waves) < _FREE_WAVES + count / _THIN_WAVE:
        variables, pending = pending[:_WAVE_VARIABLES], pending[_WAVE_VARIABLES:]
        is_pending[variables] = False
        buckets = pool.buckets(variables[pool.degrees[variables] + pool.has_unary[variables] <= reach.most_tables])
        budget.charge(prices.GROUP + 2 * prices.COPIED * len(buckets.members))
        is_ready, is_chosen = _next_wave(pool, buckets, reach, budget.remaining - overhead)
        if not is_chosen.any():
            continue
        waiting = buckets.variables[is_ready & ~is_chosen]
        buckets = buckets if is_chosen.all() else pool.buckets(buckets.variables[is_chosen])
        waves.append(wave := _sum_out(pool, buckets, slack, fold))
        size = sum(tables.size for _, tables in wave)
        budget.charge(2 * prices.CALLS * len(wave) + prices.LISTED * len(buckets.factors) + prices.COPIED * size)
        count, summed_entries = count + len(buckets.variables), summed_entries + size
        touched = np.sort(joined([waiting, buckets.neighbours]))
        is_new = is_free[touched] & ~is_pending[touched]
        is_new[1:] &= touched[1:] > touched[:-1]
        touched = touched[is_new]
        is_pending[touched], pending = True, joined([pending, touched])
    if summed_entries <= _LEAST_SHARE * entries:
        return None
    budget.charge(overhead)
    return pool.assembled(), Conditionals(waves)


def _screened(problem: Problem, reach: Reach) -> BoolArray:
    """Mark the variables that may be within reach, judging by their numbers of tables and of pairs."""
    count = len(problem.cards)
    (tables, pairs), widest = np.zeros((2, count), dtype=np.intp), np.ones(count, dtype=np.intp)
    for scopes, _ in sorted(problem.groups, key=lambda group: group.scopes.shape[1]):
        np.add.at(tables, scopes.ravel(), 1)
        if scopes.shape[1] == 2:
            np.add.at(pairs, scopes.ravel(), 1)
        widest[scopes] = scopes.shape[1]
    may_link = (reach is Reach.LINK) & (problem.cards <= _MOST_LINK_STATES)
    return (tables <= reach.most_tables) & (pairs < widest + may_link)


def _next_wave(pool: TablePool, buckets: PooledBuckets, reach: Reach, seconds: float) -> tuple[BoolArray, BoolArray]:
    """Mark the variables that are within reach, and among them some that share no table and fit the time."""
    cards, owners, count = pool.cards[buckets.variables], buckets.neighbour_buckets, len(buckets.variables)
    widest, largest = np.ones((2, count), dtype=np.intp)
    np.maximum.at(widest, buckets.part_buckets, pool.arities[buckets.factors])
    np.maximum.at(largest, buckets.part_buckets, pool.sizes[buckets.factors])
    outside = np.bincount(owners, minlength=count) + 1 - widest
    sizes = np.exp(np.minimum(sum_by(owners, np.log(pool.cards[buckets.neighbours]), count), 100.0))
    is_link = (outside == 1) & (reach is Reach.LINK) & (cards <= _MOST_LINK_STATES) & (sizes < largest + 0.5)
    is_ready = ((outside == 0) | is_link) & (prices.COPIED * cards * sizes < seconds)
    is_chosen = _independent(buckets, is_ready) if np.count_nonzero(is_ready) > 1 else is_ready
    sizes *= cards * is_chosen
    return is_ready, is_chosen & (np.cumsum(sizes) - sizes < min(_WAVE_ENTRIES, seconds / prices.COPIED))


def _independent(buckets: PooledBuckets, is_open: BoolArray) -> BoolArray:
    """Return a maximal set of the open variables in which no two are neighbours, by Luby's algorithm."""
    variables, ends, order = buckets.variables, buckets.neighbour_buckets, np.argsort(buckets.variables, kind="stable")
    others = order[np.searchsorted(variables[order], buckets.neighbours) % len(order)]
    # A multiplicative hash ranks the variables as if at random, however they are numbered.
    ranks = variables.astype(np.uint32) * np.uint32(2654435769)
    is_edge = (variables[others] == buckets.neighbours) & (ranks[ends] < ranks[others])
    ends, others, is_open, is_chosen = ends[is_edge], others[is_edge], is_open.copy(), np.zeros_like(is_open)
    while (is_edge := is_open[ends] & is_open[others]).any():
        ends, others, is_first = ends[is_edge], others[is_edge], is_open.copy()
        is_first[others] = False
        is_chosen |= is_first
        is_open[others[is_first[ends]]] = is_open[is_first] = False
    return is_chosen | is_open


def _sum_out(pool: TablePool, buckets: PooledBuckets, slack: Slack, fold: np.ufunc) -> list[FactorGroup]:
    """Replace the buckets by their messages, and return them as tables with the summed variable first."""
    wave = []
    for scopes, slots, logs, factors in pool.take(buckets):
        wave.append(FactorGroup(scopes, logs.transpose(-1, *range(logs.ndim - 1))))
        messages = _folded(logs, fold)
        flat = messages.reshape(-1, len(scopes))
        highs, lows = flat.max(axis=0), flat.min(axis=0)
        is_flat = slack.admit_many(np.subtract(highs, lows, out=np.zeros(len(highs)), where=highs > lows))
        pool.constant += float(highs[is_flat].sum())
        if not is_flat.all():
            rows: IntArray | slice = np.flatnonzero(~is_flat) if is_flat.any() else slice(None)
            pool.put(scopes[rows, 1:], slots[rows], messages[..., rows], factors[rows])
    return wave


def _folded(logs: FloatArray, fold: np.ufunc) -> FloatArray:
    if fold is not np.logaddexp or logs.size < 256:
        return fold.reduce(logs, axis=0)
    # On all but the smallest arrays, this is several times quicker than logaddexp.
    peaks = np.maximum(logs.max(axis=0), LOWEST)
    return peaks + log_of(np.exp(logs - peaks).sum(axis=0))
