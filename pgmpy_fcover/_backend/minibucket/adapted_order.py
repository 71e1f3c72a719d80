"""Multiple minimum degree on the graph that the splits leave: a bucket joins only the variables of each region.

Each round takes variables that have small buckets and share no table. The tree is then shallow, and matching settles
sooner, which matters most for maxima.
"""

import numpy as np

from ..kernels.compiling import runner
from ..kernels.splitting import Holders, SplittingRules, TableArrays, measure_buckets, split_independent
from ..model.arrays import ITEMS_BETWEEN_CHECKS, IntArray, joined
from ..model.flat import python_seconds
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .storage import empty_buckets, factor_tables, ints, make_room

# This share of the variables, those with the smallest buckets, may go in one round.
_CANDIDATES = 0.3
_DONE = 2


def adapting_seconds(problem: Problem) -> float:
    """Return the price of `adapted_order` in plain Python."""
    return 4 * python_seconds(problem)


def adapted_order(problem: Problem, rules: SplittingRules, budget: Budget) -> IntArray:
    variables, factors, rng = np.flatnonzero(problem.cards > 1), problem.factor_count, np.random.default_rng(0)
    buckets, tables = empty_buckets(problem.cards[variables], rules), factor_tables(problem, variables)
    holders, used = _holders_of(tables, factors, len(variables)), np.array([factors, factors, 0, 0, 0, 0])
    measure = runner(measure_buckets, adapting_seconds(problem), budget).run
    split, price_ratio = runner(split_independent, adapting_seconds(problem), budget)
    waiting, rounds = np.arange(len(variables)), list[IntArray]()
    while len(waiting):
        buckets.marks[waiting], holders.blocked[waiting], sizes = -1, 0, np.zeros(len(waiting))
        for start in range(0, len(waiting), ITEMS_BETWEEN_CHECKS):
            budget.check()
            measure(
                buckets, tables, holders, *(each[start : start + ITEMS_BETWEEN_CHECKS] for each in (waiting, sizes))
            )
        small = np.flatnonzero(sizes <= np.quantile(sizes, _CANDIDATES, method="lower"))
        # In the first round, the variables' own order takes every second one of a lattice.
        if rounds:
            small = rng.permutation(small)
            small = small[np.argsort(sizes[small], kind="stable")]
        buckets.marks[waiting], pending = -1, waiting[small]
        while len(pending := pending[split(rules, buckets, tables, holders, used, pending[:ITEMS_BETWEEN_CHECKS]) :]):
            budget.check()
            make_room([*tables[:-1]], used[1] + used[4])
            make_room([tables.scopes, holders.following, holders.tables], tables.starts[used[1]] + used[5])
            make_room([buckets.parts], used[4])
        rounds.append(waiting[small][holders.blocked[waiting[small]] == _DONE])
        budget.charge(prices.GROUP + 2 * prices.VARIABLE * price_ratio * len(waiting))
        waiting = waiting[holders.blocked[waiting] != _DONE]
    return variables[joined(rounds)]


def _holders_of(tables: TableArrays, factors: int, count: int) -> Holders:
    """Link each variable's positions in the factors' scopes, from the last back to the first."""
    holders = Holders(ints(count, -1), ints(count), ints(len(tables.scopes)), ints(len(tables.scopes)))
    positions = np.argsort(variables := tables.scopes[: tables.starts[factors]], kind="stable")
    is_repeat = np.diff(variables[positions], prepend=-1) == 0
    holders.tables[: len(variables)] = np.repeat(np.arange(factors), np.diff(tables.starts[: factors + 1]))
    holders.following[positions] = np.where(is_repeat, np.roll(positions, 1), -1)
    holders.heads[variables[positions]] = positions
    return holders
