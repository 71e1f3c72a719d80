"""Mini-buckets: split each variable's bucket into regions that fit a number of states, and join them into a tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.compiling import runner
from ..kernels.splitting import Agreements, SplittingRules, TableArrays, fill_buckets, split
from ..model.arrays import ITEMS_BETWEEN_CHECKS, IntArray, starts_of
from ..model.flat import python_seconds
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .adapted_order import adapted_order
from .storage import empty_buckets, factor_tables, ints, make_room
from .strengths import Strengths
from .tree import BucketTree

# A table is offered to this many of the latest regions, so that a bucket with thousands does not take quadratic time.
_OPEN_REGIONS = 24
# A region is matched with this many others, which it finds within this distance in its bucket.
_PARTNERS = 3
_PARTNER_WINDOW = 8


class BucketPrice(NamedTuple):
    """What mini-buckets cost in NumPy, with regions of up to ``batched_states`` in batches, or else compiled."""

    batched_states: int | None
    bytes: float
    pass_seconds: float
    setup_seconds: float


class Heuristic(NamedTuple):
    """A partitioning heuristic: the order, and how many variables a region with room to spare borrows from its bucket.

    Borrowed variables let regions agree on more. They are the bucket's variables that are eliminated last.
    """

    order: Sequence[int] | IntArray
    borrowed: int = 0
    # If set, an order that suits the size of the regions takes the place of ``order``.
    adapts: bool = False
    # If given, an order for the strong factors takes its place, and weak factors enlarge no region.
    strengths: Strengths | None = None


def split_buckets(problem: Problem, heuristic: Heuristic, max_states: float, budget: Budget) -> BucketTree:
    """Build the mini-buckets. Only a factor that is larger than ``max_states`` makes a larger region."""
    rules = SplittingRules(float(max_states), heuristic.borrowed, _OPEN_REGIONS, _PARTNERS, _PARTNER_WINDOW)
    order = adapted_order(problem, rules, budget) if heuristic.adapts else np.asarray(heuristic.order, dtype=np.intp)
    factors, strengths = problem.factor_count, heuristic.strengths
    if strengths is not None:
        is_strong, (order, *_) = strengths.strong_part(max_states, budget)
    buckets, tables = empty_buckets(problem.cards[order], rules), factor_tables(problem, order)
    if strengths is not None:
        tables.weak[:factors] = ~is_strong
    ranked = np.argsort(-(tables.sizes[:factors] if strengths is None else strengths.values), kind="stable")
    runner(fill_buckets, python_seconds(problem), budget).run(tables, buckets.lasts, ranked)
    matches = Agreements(*(ints(len(order) + 2) for _ in Agreements._fields))
    run, price_ratio = runner(split, python_seconds(problem), budget)
    used, done = np.array([factors, factors, 0, 0, 0, 0]), 0
    step = max(1, int(ITEMS_BETWEEN_CHECKS / price_ratio / 4 * len(order) / (len(order) + factors + 1)))
    while done < len(order):
        budget.check()
        last = min(done + step, len(order))
        if (done := run(rules, buckets, tables, matches, used, done, last)) < last:
            _, count, match_count, links, more, more_places = used.tolist()
            make_room([*tables[:-1]], count + more)
            make_room([tables.scopes], tables.starts[count] + more_places)
            make_room([*matches[:-1]], links + more)
            make_room([matches.scopes], matches.starts[match_count] + more_places)
            make_room([buckets.parts], more)
    tree = _finished(order, buckets.cards, tables, matches, *used[:4].tolist())
    steps = 2 * len(tree.places) + 8 * len(tree.link_regions) + 4 * len(tree.sizes)
    budget.charge(prices.GROUP + prices.STEP * price_ratio * steps + prices.COPIED * len(tree.starts))
    return tree


def _finished(order: IntArray, cards: IntArray, tables: TableArrays, matches: Agreements, *counts: int) -> BucketTree:
    factors, count, match_count, links = counts
    for vector, length in (
        (tables.scopes, tables.starts[count]),
        (tables.starts, count + 1),
        (tables.inputs, tables.input_starts[count]),
        (matches.scopes, matches.starts[match_count]),
        (matches.starts, match_count + 1),
    ):
        vector.resize(length, refcheck=False)
    sends, by_region = np.diff(tables.starts[factors:]) > 1, np.argsort(matches.link_regions[:links], kind="stable")
    match_sizes = np.multiply.reduceat(cards[matches.scopes], matches.starts[:-1], dtype=np.int64)
    return BucketTree(
        order,
        tables.starts,
        tables.scopes,
        starts_of(np.bincount(tables.scopes[tables.starts[factors:-1]], minlength=len(order))),
        tables.sizes[factors:count].copy(),
        np.where(sends, tables.homes[factors:count] - factors, -1),
        tables.levels[factors:count].copy(),
        tables.weak[factors:count] > 0,
        tables.homes[:factors] - factors,
        tables.input_starts[factors : count + 1].copy(),
        tables.inputs,
        matches.link_regions[by_region] - factors,
        matches.link_matches[by_region],
        matches.starts,
        matches.scopes,
        match_sizes,
    )
