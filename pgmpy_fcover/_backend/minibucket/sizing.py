"""The time and memory of mini-buckets, and the largest regions that fit both."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import TINY
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .splitting import BucketPrice, BucketTree, Heuristic, split_buckets

# Smaller regions would save no time, since the cost of each region outweighs that of its entries.
_SMALLEST_USEFUL = 16
# For a first guess at the size of regions, an entry takes this many bytes.
_BYTES_PER_ENTRY = 24
_MOST_TRIES = 5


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
    budget.charge(prices.GROUP + 2 * prices.STEP * len(tree.sizes))
    return BucketPlan(heuristic, max_states, tree, price_buckets(problem, tree, max_bytes))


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
            following = min(states, max(plan.tree.sizes, default=1)) * _power_below(room) / 2 ** (attempt // 3)
            following = max(smallest, following)
            if following >= states or (best and (following <= best.max_states or attempt >= patience)):
                break
        states = following
    best = best or plan
    return best._replace(is_time_bound=best.max_states < max_states and not out_of_memory)


def _power_below(number: float) -> float:
    return 2.0 ** math.floor(math.log2(max(number, TINY)))


def price_buckets(problem: Problem, tree: BucketTree, max_bytes: float) -> BucketPrice:
    """Price the fastest layout that fits ``max_bytes``, or else the leanest one."""
    count = len(tree.sizes)
    sizes = np.array(tree.sizes, dtype=float)
    messages = float((sizes / problem.cards[[scope[0] for scope in tree.scopes]]).sum())
    children = np.bincount(np.array(tree.parents, dtype=np.intp) + 1, minlength=count + 1)[1:]
    factors = np.bincount(np.array(tree.homes, dtype=np.intp), minlength=count)
    matched = np.bincount(
        np.array([r for match in tree.matches for r in match.regions], dtype=np.intp), minlength=count
    )
    shifts = float(sum(match.size * len(match.regions) for match in tree.matches))
    visits = sizes * (2 + children + 2 * matched + 2 * (matched > 0))
    fixed = 8 * (sizes.sum() + 3 * messages + 8 * shifts + 4 * sizes.max(initial=0)) + 600 * count
    for batched_states in (2048, 256, 32):
        small = sizes <= batched_states
        indices = (sizes * (2.5 + 2 * children + 2 * matched))[small].sum()
        scratch = np.bincount(
            np.array(tree.levels, dtype=np.intp)[small], (sizes * (2 + factors + children + matched))[small]
        )
        links = 1 + children + matched + factors
        total = fixed + 8 * (indices + 4 * scratch.max(initial=0)) + 4000 * links[~small].sum()
        if total <= max_bytes:
            break
    calls = prices.CALLS * links[~small].sum()
    entries = prices.STREAMED * visits[~small].sum() + prices.GATHERED * visits[small].sum() + 2 * prices.ENTRY * shifts
    pass_seconds = 2 * prices.CALLS * (max(tree.levels, default=0) + 1) + calls + entries
    setup_seconds = prices.FACTOR * links.sum() + calls + prices.ENTRY * indices + pass_seconds
    return BucketPrice(batched_states, float(total), float(pass_seconds), float(setup_seconds))
