"""Two ways to solve what a cut leaves: in batches of small buckets, or by a contraction tree."""

import math
from collections.abc import Sequence

import numpy as np

from ..exact.elimination import Elimination, PartialSum
from ..exact.orders import OrderFinder
from ..exact.pricing import plan_exact
from ..exact.search import ExactSearch
from ..minibucket.passes import Passes
from ..minibucket.sizing import plan_buckets
from ..minibucket.splitting import Heuristic
from ..model.clauses import zero_holders
from ..model.problem import Problem
from ..model.ties import simplified
from ..runtime.budget import Budget, OutOfTimeError
from .structured import Solution

# Bookkeeping of this size comes with the model itself, however little memory is allowed for tables.
_BYTES_PER_VARIABLE = 2000
# What marginals cost, together with ln Z, in passes for ln Z alone.
_MARGINALS_FACTOR = 3.5


def solve_in_batches(problem: Problem, order: Sequence[int], max_bytes: float, budget: Budget) -> Solution | None:
    """Return ln Z, marginals and a possible assignment from unsplit buckets; ``None`` if those do not fit."""
    cards = problem.cards.tolist()
    if not (order := [variable for variable in order if cards[variable] > 1]):
        return _solve_nothing(problem)
    plan = plan_buckets(problem, Heuristic(order), math.inf, max_bytes, budget)
    if plan.price.bytes > max_bytes + _BYTES_PER_VARIABLE * len(order):
        return None
    budget.charge(plan.price.setup_seconds + plan.price.pass_seconds)
    passes = Passes(problem, plan.tree, plan.price.batched_states, budget)
    parameters = passes.even_parameters()
    log_z = passes.forward(parameters, np.ones(len(cards)), budget)
    # The tables now hold conditional distributions, and the likeliest state of each is a possible one.
    assignment = passes.decode() if zero_holders(problem).any() else None
    passes.backward(budget)
    beliefs = passes.variable_beliefs(parameters.shares)
    return Solution(log_z, beliefs, problem.likeliest(beliefs) if assignment is None else assignment)


def solve_by_tree(
    problem: Problem, order: list[int] | None, max_bytes: float, seed: int, budget: Budget, *, marginals: bool
) -> Solution | None:
    """Return ln Z, and ``marginals`` if asked; ``None`` if no tree is found that fits the limits."""
    if not (problem.cards > 1).any():
        return _solve_nothing(problem)
    thinned = simplified(problem)
    budget.charge(2e-3 + 5e-6 * problem.factor_count)
    # Ties usually thin the graph, but they can spoil an order.
    if order is None or _cost(thinned, order, budget) <= _cost(problem, order, budget):
        problem = thinned
    search = ExactSearch(problem, max_bytes, seed, suggested_order=order)
    if (plan := search.find(budget.part(budget.remaining / _MARGINALS_FACTOR) if marginals else budget)) is None:
        return None
    backward = (
        plan_exact(plan.tree, problem.cards.tolist(), max_bytes, budget.remaining, marginals=True)
        if marginals
        else None
    )
    if marginals and backward is None:
        return None
    partial_sum = PartialSum()
    try:
        for partial_sum in Elimination(problem, plan, budget).partial_sums(PartialSum()):  # noqa: B007
            pass
    except OutOfTimeError:
        if marginals or not partial_sum.slices:
            raise
        return Solution(partial_sum.log_sum, is_complete=False)
    return Solution(
        partial_sum.log_sum, None if backward is None else Elimination(problem, backward, budget).marginals()
    )


def _cost(problem: Problem, order: list[int], budget: Budget) -> float:
    return OrderFinder(problem, 0).priced(order, budget).log2_cost


def _solve_nothing(problem: Problem) -> Solution:
    return Solution(problem.constant, np.ones(len(problem.cards)), np.zeros_like(problem.cards))
