"""Exact joints and clamped sums from buckets that need no split. They serve models too large for a contraction tree."""

import math
from collections.abc import Sequence

import numpy as np

from ..minibucket.descent import Descent
from ..minibucket.passes import Passes
from ..minibucket.sizing import plan_buckets
from ..minibucket.splitting import Heuristic
from ..model.arrays import LOWEST, FloatArray, IntArray
from ..model.problem import Problem
from ..runtime.budget import Budget


def summed_in_order(
    problem: Problem, order: IntArray, max_bytes: float, seconds: float, budget: Budget
) -> tuple[float, Passes] | None:
    """Return ln Z and the passes that hold its log tables, if those fit the memory and the priced ``seconds``."""
    plan = plan_buckets(problem, Heuristic(order), math.inf, max_bytes, budget)
    if plan.price.bytes > max_bytes or plan.price.pass_seconds / 2 > seconds:
        return None
    budget.charge(plan.price.pass_seconds / 2)
    passes = Descent(problem, plan.tree, plan.price).passes(budget)
    return passes.forward(passes.first_parameters(), np.ones(len(problem.cards)), budget, scores=True), passes


def joint_in_order(
    problem: Problem, order: IntArray, variables: Sequence[int], max_bytes: float, seconds: float, budget: Budget
) -> FloatArray | None:
    """Eliminate the ``variables`` last, and multiply the conditionals of their buckets."""
    order = np.concatenate([order[~np.isin(order, variables)], variables])
    if (found := summed_in_order(problem, order, max_bytes, seconds, budget)) is None:
        return None
    passes, logs = found[1], np.zeros(problem.cards[list(variables)])
    starts, members = passes.tree.members
    for region in range(len(order) - len(variables), len(order)):
        scope = members[starts[region] : starts[region + 1]]
        conditional = passes.table_of(region) - np.maximum(passes.message_of(region), LOWEST)
        logs += conditional.reshape(np.where(np.isin(variables, scope), logs.shape, 1))
    return np.exp(logs)
