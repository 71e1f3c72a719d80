"""Choose how a structure is evaluated: by a circuit, by a contraction tree, or on split buckets."""

import math

import numpy as np

from ..exact.pricing import BACKWARD_FACTOR, plan_exact
from ..exact.search import ExactSearch
from ..exact.trees import ExactPlan
from ..minibucket.circuit import links_within
from ..minibucket.sizing import fit_buckets
from ..minibucket.splitting import Heuristic, split_buckets
from ..minibucket.tree import BucketTree
from ..runtime import prices
from ..runtime.allowances import TRIAL_SHARE
from ..runtime.budget import Budget
from ..solver import Limits
from .exact import NarrowPartition, TreePartition
from .layout import Layout
from .matched import MatchedPartition
from .partition import Partition

# The search for a cheaper contraction tree goes on only if the best so far is at most this many times too costly.
_MOST_EXCESS = 30
# Unless it is known, a plan is taken to serve this many evaluations.
_EVALUATIONS = 40
# A function that is called again and again is exact if one call has at most this price.
_CALL_PRICE = 0.5
# Otherwise its regions have up to this many states by default. Four times as many gain little, at thrice the price.
_REGION_STATES = 1024
# Orders are compared by their bounds on random tables, after this many passes.
_TRIAL_PASSES = 4


def affordable_plan(
    search: ExactSearch,
    max_bytes: float,
    gradient_price: float,
    search_price: float,
    budget: Budget,
    evaluations: int = _EVALUATIONS,
) -> ExactPlan | None:
    """Return a plan whose passes forward and back have at most ``gradient_price``, if the search finds one."""
    search.open(budget)
    allowed = gradient_price - prices.CALLS * search.problem.factor_count
    if not search.has_tree and BACKWARD_FACTOR * search.forecast()[0] < allowed:
        search.build_tree(budget)
    while search.has_tree and (price := BACKWARD_FACTOR * search.forecast()[0]) < _MOST_EXCESS * allowed:
        # The search cannot shorten the steps in Python, and one round of it takes about as long as they do.
        fixed = prices.CALLS * (search.problem.factor_count + search.problem.free_count)
        if search.spent + fixed >= min(TRIAL_SHARE * evaluations * (price - fixed), search_price):
            break
        search.improve(budget)
    if search.plan is None or allowed <= 0:
        return None
    return plan_exact(search.plan.tree, search.plan.cards, max_bytes, allowed, marginals=True)


def search_for(layout: Layout, limits: Limits) -> ExactSearch:
    return ExactSearch(layout.problem(np.zeros(layout.entry_count)), limits.max_bytes, limits.seed, limits.max_states)


def exact_partition(
    layout: Layout, search: ExactSearch, limits: Limits, price: float, budget: Budget, evaluations: int = _EVALUATIONS
) -> Partition | None:
    """Return the quickest exact function. Beyond what any method takes, a call has at most that ``price``."""
    if limits.max_states == math.inf:
        links = links_within(price + prices.CALLS * len(layout.sizes), limits.max_bytes)
        if (narrow := NarrowPartition.if_it_fits(layout, links, budget)) is not None:
            return narrow
    search.open(budget)
    if search.unsplit_seconds(search.narrowest) <= price + prices.FACTOR * len(layout.sizes):
        tree = split_buckets(search.problem, Heuristic(search.narrowest.variables), math.inf, budget)
        return MatchedPartition(layout, search.problem, tree, limits.max_bytes)
    plan = affordable_plan(
        search, limits.max_bytes, price + 2 * prices.CALLS * len(layout.sizes), price, budget, evaluations
    )
    return None if plan is None else TreePartition(layout, plan)


def planned_partition(layout: Layout, limits: Limits) -> Partition:
    """Return an exact function if that is affordable, and else a bound. The choice depends on the scopes alone."""
    search, budget = search_for(layout, limits), Budget(work=math.inf)
    if (exact := exact_partition(layout, search, limits, _CALL_PRICE, budget)) is not None:
        return exact
    problem, order, logs = (
        search.problem,
        search.narrowest.variables,
        np.random.default_rng(0).normal(size=(layout.entry_count, 1)),
    )
    states, price = (_REGION_STATES, _CALL_PRICE) if limits.max_states == math.inf else (limits.max_states, math.inf)

    def trial(tree: BucketTree) -> float:
        return MatchedPartition(layout, problem, tree, 0).tightened(logs, _TRIAL_PASSES, budget).value[0]

    heuristics = Heuristic(order), Heuristic(order, adapts=True)
    trees = [fit_buckets(problem, each, states, limits.max_bytes, price, budget).tree for each in heuristics]
    return MatchedPartition(layout, problem, min(trees, key=trial), limits.max_bytes)
