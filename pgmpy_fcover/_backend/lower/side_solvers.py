"""Two ways to solve what a cut leaves: in batches of small buckets, or by a contraction tree."""

import math
from collections.abc import Sequence

import numpy as np

from ..exact.elimination import Elimination, PartialSum
from ..exact.pricing import BACKWARD_FACTOR, plan_exact
from ..exact.search import ExactSearch
from ..minibucket.descent import Descent
from ..minibucket.sizing import plan_buckets
from ..minibucket.splitting import Heuristic
from ..model.problem import Problem
from ..model.sat import zero_holders
from ..runtime.budget import Budget, OutOfTimeError
from .structured import Solution

# This many bytes for each variable count as part of the model, outside the memory limit.
_BYTES_PER_VARIABLE = 2000


def solve_in_batches(problem: Problem, order: Sequence[int], max_bytes: float, budget: Budget) -> Solution | None:
    """Return ln Z, marginals and a possible assignment from unsplit buckets; ``None`` if those do not fit."""
    cards = problem.cards.tolist()
    if not (order := [variable for variable in order if cards[variable] > 1]):
        return _solve_nothing(problem)
    plan = plan_buckets(problem, Heuristic(order), math.inf, max_bytes, budget)
    if plan.price.bytes > max_bytes + _BYTES_PER_VARIABLE * len(order):
        return None
    budget.charge(plan.price.pass_seconds)
    passes = Descent(problem, plan.tree, plan.price).passes(budget)
    parameters = passes.first_parameters()
    log_z = passes.forward(parameters, np.ones(len(cards)), budget)
    # The likeliest state of each variable, given the later ones, is a possible one.
    assignment = passes.decode(budget) if zero_holders(problem).any() else None
    passes.backward(budget)
    beliefs = passes.variable_beliefs(parameters.shares)
    return Solution(log_z, beliefs, problem.likeliest(beliefs) if assignment is None else assignment)


def solve_by_tree(
    problem: Problem, order: list[int] | None, max_bytes: float, seed: int, budget: Budget, *, marginals: bool
) -> Solution | None:
    """Return ln Z, and ``marginals`` if asked; ``None`` if no tree is found that fits the limits."""
    if not (problem.cards > 1).any():
        return _solve_nothing(problem)
    search = ExactSearch(problem, max_bytes, seed, suggested_order=order)
    if (plan := search.find(budget.part(budget.remaining / BACKWARD_FACTOR) if marginals else budget)) is None:
        return None
    if marginals:
        if (plan := plan_exact(plan.tree, problem.cards.tolist(), max_bytes, budget.remaining, marginals=True)) is None:
            return None
        return Solution(*Elimination(problem, plan, budget).log_partition_and_marginals())
    partial_sum = PartialSum()
    try:
        for partial_sum in Elimination(problem, plan, budget).partial_sums(PartialSum()):  # noqa: B007
            pass
    except OutOfTimeError:
        if not partial_sum.slices:
            raise
    return Solution(partial_sum.log_sum, is_complete=partial_sum.slices == plan.slice_count)


def _solve_nothing(problem: Problem) -> Solution:
    return Solution(problem.constant, np.ones(len(problem.cards)), np.zeros_like(problem.cards))
