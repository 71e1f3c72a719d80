"""The time and memory of mini-buckets, and the largest regions that fit both."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.compiling import is_worth_compiling
from ..model.arrays import TINY, sum_by
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .passes import widths_of
from .splitting import BucketPrice, Heuristic, split_buckets
from .tree import BucketTree

# Smaller regions would save no time, since the cost of each region outweighs that of its entries.
_SMALLEST_USEFUL = 16
# For a first guess at the size of regions, an entry takes this many bytes.
_BYTES_PER_ENTRY = 24
_MOST_TRIES = 5
# A plan is expected to serve this many passes.
_TYPICAL_PASSES = 6
# Passes in NumPy are priced this many times too high beside compiled ones.
_OVERPRICING = 1.5
# With compiled passes, a region's weights and its place in the tree take this many bytes.
_REGION_BYTES = 150


class BucketPlan(NamedTuple):
    heuristic: Heuristic
    max_states: float
    tree: BucketTree
    price: BucketPrice
    # Whether more time would buy larger regions.
    is_time_bound: bool = False


def plan_buckets(
    problem: Problem, heuristic: Heuristic, max_states: float, max_bytes: float, budget: Budget
) -> BucketPlan:
    """Split and price the buckets for one size of region."""
    tree = split_buckets(problem, heuristic, max_states, budget)
    budget.charge(prices.GROUP + prices.DRAW * len(tree.sizes))
    return BucketPlan(heuristic, max_states, tree, price_buckets(problem, tree, max_bytes, budget))


def fit_buckets(
    problem: Problem,
    heuristic: Heuristic,
    max_states: float,
    max_bytes: float,
    pass_seconds: float,
    budget: Budget,
    guess: float | None = None,
) -> BucketPlan:
    """Plan regions about as large as the limits allow, starting from a ``guess``; small ones if none fit."""
    smallest = min(max_states, _SMALLEST_USEFUL)
    if guess is None:
        entries = min(pass_seconds / (2 * prices.ENTRY), max_bytes / _BYTES_PER_ENTRY)
        # Each variable makes a region; in a dense graph, every few factors do.
        guess = entries / max(len(heuristic.order) / 1.3, problem.factor_count - 4 * len(heuristic.order), 1)
    states = min(max_states, max(smallest, _power_below(guess)))
    best, too_large, out_of_memory = None, math.inf, False
    for attempt in itertools.count(1):
        plan = plan_buckets(problem, heuristic, states, max_bytes, budget)
        time_room, memory_room = pass_seconds / plan.price.pass_seconds, max_bytes / max(plan.price.bytes, 1)
        room = min(time_room, memory_room)
        # A large model's plan takes as long as several passes, so the search settles sooner.
        patience = 2 if plan.price.setup_seconds > 0.5 + 3 * pass_seconds else _MOST_TRIES
        if room >= 1:
            best = plan
            following = min(max_states, too_large / 2, states * _power_below(min(room, 64) * 1.3))
            out_of_memory |= memory_room < 1.6
            if following <= states or plan.tree.is_exact or attempt >= patience:
                break
        else:
            too_large, out_of_memory = states, memory_room < 1
            following = min(states, plan.tree.sizes.max(initial=1)) * _power_below(room) / 2 ** (attempt // 3)
            following = max(smallest, following)
            if following >= states or (best and (following <= best.max_states or attempt >= patience)):
                break
        states = following
    best = best or plan
    return best._replace(is_time_bound=best.max_states < max_states and not out_of_memory)


def _power_below(number: float) -> float:
    return 2.0 ** math.floor(math.log2(max(number, TINY)))


def price_buckets(problem: Problem, tree: BucketTree, max_bytes: float, budget: Budget) -> BucketPrice:
    """Price the passes in NumPy, unless compiled ones save enough time."""
    own = compiled_price(problem, tree)
    # Setting up a region in Python alone takes longer than its compiled passes do.
    if own.pass_seconds * _TYPICAL_PASSES < prices.FACTOR * len(tree.inputs) - prices.NUMBA:
        return own
    batched = _batched_price(problem, tree, max_bytes)
    batched_seconds, own_seconds = (each.setup_seconds + _TYPICAL_PASSES * each.pass_seconds for each in (batched, own))
    saved = batched_seconds / _OVERPRICING - own_seconds
    return own if is_worth_compiling(saved, budget) else batched


def compiled_price(problem: Problem, tree: BucketTree) -> BucketPrice:
    sizes, count, links = tree.sizes, len(tree.sizes), len(tree.inputs) + 4 * len(tree.link_regions)
    messages, shifts = float(widths_of(problem, tree).sum()), float(tree.match_sizes[tree.link_matches].sum())
    reads = float(sizes @ np.diff(tree.input_starts) + 2 * sizes[tree.link_regions].sum())
    exponentials = float(sizes.sum() + sizes[np.diff(tree.buckets)[_bucket_of(tree)] > 1].sum() / 2) + shifts
    seconds = prices.STREAMED * reads + prices.ENTRY * exponentials + 2 * prices.DRAW * links
    scratch = 2 * sum_by(tree.variable_of, sizes).max(initial=0)
    size = 20 * messages + 8 * (3 * shifts + scratch) + _REGION_BYTES * count
    return BucketPrice(None, float(size), 2 * prices.GROUP + seconds, prices.GROUP + prices.COPIED * len(tree.starts))


def _bucket_of(tree: BucketTree) -> np.ndarray:
    return tree.places[tree.starts[len(tree.homes) : -1]]


def _batched_price(problem: Problem, tree: BucketTree, max_bytes: float) -> BucketPrice:
    """Price the fastest layout that fits ``max_bytes``, or else the leanest one."""
    sizes, count, messages = tree.sizes, len(tree.sizes), float(widths_of(problem, tree).sum())
    children = np.bincount(tree.parents + 1, minlength=count + 1)[1:]
    factors, matched = np.bincount(tree.homes, minlength=count), np.bincount(tree.link_regions, minlength=count)
    shifts = float(tree.match_sizes[tree.link_matches].sum())
    visits = sizes * (2 + children + 2 * matched + 2 * (matched > 0))
    fixed = 8 * (sizes.sum() + 3 * messages + 8 * shifts + 4 * sizes.max(initial=0)) + 600 * count
    for batched_states in (2048, 256, 32):
        small = sizes <= batched_states
        indices = (sizes * (2.5 + 2 * children + 2 * matched))[small].sum()
        scratch = np.bincount(tree.levels[small], (sizes * (2 + factors + children + matched))[small])
        links = 1 + children + matched + factors
        total = fixed + 8 * (indices + 4 * scratch.max(initial=0)) + 4000 * links[~small].sum()
        if total <= max_bytes:
            break
    calls = prices.CALLS * links[~small].sum()
    entries = prices.STREAMED * visits[~small].sum() + prices.GATHERED * visits[small].sum() + 2 * prices.ENTRY * shifts
    pass_seconds = 2 * prices.CALLS * (tree.levels.max(initial=0) + 1) + calls + entries
    setup_seconds = prices.FACTOR * links.sum() + calls + prices.ENTRY * indices + pass_seconds
    return BucketPrice(batched_states, float(total), float(pass_seconds), float(setup_seconds))
