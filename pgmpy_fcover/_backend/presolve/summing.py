"""Sum out the variables whose removal makes no table larger and the graph no wider."""

import math
from collections.abc import Collection
from enum import IntEnum

import numpy as np

from ..model.arrays import BoolArray, Scope
from ..model.graph import graph_of
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget
from .conditionals import Conditional, Conditionals
from .editing import EditedProblem, rebuilding_seconds
from .slack import Slack

# A variable with more tables is passed over, so that a hub is not inspected each time it loses a neighbour.
_MOST_TABLES = 16
# A link is summed out only up to this many states, since its bucket is kept for sampling.
_MOST_LINK_STATES = 16
# The result is dropped if the sums took less than this share of the time to rebuild the problem.
_LEAST_WORK = 0.01


class Reach(IntEnum):
    """Which variables are summed out. Each kind includes those before it."""

    # In one table at most, as a childless variable of a Bayesian network is.
    LONE = 0
    # All neighbours lie in one table.
    LEAF = 1
    # All but one do, and that one, which has no more states, takes the variable's place there.
    LINK = 2


@collector_paused()
def summed(
    problem: Problem, reach: Reach, kept: Collection[int], slack: Slack, budget: Budget, fold: np.ufunc = np.logaddexp
) -> tuple[Problem, Conditionals] | None:
    """Sum out variables until none is within ``reach``; ``None`` if hardly any was."""
    overhead = rebuilding_seconds(problem)
    if budget.remaining < 2 * overhead:
        return None
    budget.charge(overhead / 2)
    pending = [v for v in np.flatnonzero(_screened(problem, reach)).tolist() if v not in kept]
    if not pending:
        return None
    edited, buckets, worked = EditedProblem(problem), list[Conditional](), 0.0
    while pending:
        # Neighbours wait for the next wave, so that a chain is drawn again in few levels.
        waiting: set[int] = set()
        for variable in pending:
            if variable in waiting or (given := _neighbours_within(reach, edited, variable)) is None:
                continue
            seconds = prices.CALLS + prices.COPIED * math.prod(edited.cards[v] for v in given)
            if budget.remaining < seconds + overhead + prices.FACTOR * len(edited.tables):
                continue
            budget.charge(seconds)
            worked += seconds
            buckets.append(_sum_out(edited, variable, given, slack, fold))
            waiting.update(given)
            if budget.remaining < overhead + prices.FACTOR * len(edited.tables) + 2 * prices.CALLS:
                waiting.clear()
                break
        pending = sorted(variable for variable in waiting if variable not in kept)
    if not buckets or worked < _LEAST_WORK * overhead:
        return None
    budget.charge(overhead)
    return edited.assembled(), Conditionals(buckets)


def _screened(problem: Problem, reach: Reach) -> BoolArray:
    """Mark the variables that may be within reach, all at once."""
    count = len(problem.cards)
    tables, widest = np.zeros(count, dtype=np.intp), np.ones(count, dtype=np.intp)
    for scopes, _ in sorted(problem.groups, key=lambda group: group.scopes.shape[1]):
        tables += np.bincount(scopes.ravel(), minlength=count)
        widest[scopes] = scopes.shape[1]
    marked = (problem.cards > 1) & (tables <= (1 if reach is Reach.LONE else _MOST_TABLES))
    if reach is not Reach.LONE and marked.any():
        marked &= np.diff(graph_of(problem).indptr) < widest + (reach is Reach.LINK)
    return marked


def _neighbours_within(reach: Reach, edited: EditedProblem, variable: int) -> Scope | None:
    scopes, cards = edited.around(variable), edited.cards
    if len(scopes) > (1 if reach is Reach.LONE else _MOST_TABLES):
        return None
    neighbours = {other for scope in scopes for other in scope if other != variable}
    outside = len(neighbours) + 1 - max(map(len, scopes), default=1)
    if outside == 0 or (
        outside == 1
        and reach is Reach.LINK
        and cards[variable] <= _MOST_LINK_STATES
        and math.prod(cards[other] for other in neighbours) <= max(edited.tables[scope].size for scope in scopes)
    ):
        return tuple(sorted(neighbours))
    return None


def _sum_out(edited: EditedProblem, variable: int, given: Scope, slack: Slack, fold: np.ufunc) -> Conditional:
    cards, whole = edited.cards, sorted((*given, variable))
    parts = [
        edited.take(scope).reshape([cards[v] if v in scope else 1 for v in whole])
        for scope in sorted(edited.around(variable))
    ]
    logs = sum(parts[1:], parts[0]) if parts else np.zeros(cards[variable])
    logs = logs.transpose([whole.index(v) for v in (*given, variable)])
    message = fold.reduce(logs, axis=-1)
    high, low = float(message.max()), float(message.min())
    if high == low or slack.admit(high - low):
        edited.constant += high
    else:
        edited.put(given, message)
    cards[variable] = 1
    return Conditional(variable, given, logs)
