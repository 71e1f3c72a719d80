"""Find the states that the zeros rule out beyond propagation, with a SAT solver. These are the formula's backbone."""

import contextlib

import numpy as np

from ..model.arrays import BoolArray
from ..model.problem import Problem
from ..model.sat import QUESTION_SHARE, Formula, InfeasibleError, SatSolver, formula_of
from ..runtime import prices
from ..runtime.budget import Budget, OutOfTimeError

# This many random models come first, since each shows many states to be possible at once.
_FIRST_MODELS = 12
# The search gives up after this many states that it could not rule out.
_PATIENCE = 24
# Each proof allows this many more.
_PATIENCE_PER_PROOF = 4


def possible_states(problem: Problem, budget: Budget) -> BoolArray:
    """Return the states that are not proved impossible in time. Raise `InfeasibleError` on a proof that Z is 0."""
    if problem.constant == -np.inf:
        raise InfeasibleError
    allowed = np.ones(problem.state_starts[-1], dtype=bool)
    with contextlib.suppress(OutOfTimeError):
        if (formula := formula_of(problem, budget, budget.remaining / prices.STEP)).clauses:
            _rule_out(problem, formula, allowed, budget)
    return allowed


def _rule_out(problem: Problem, formula: Formula, allowed: BoolArray, budget: Budget) -> None:
    """Ask for a model with each state that no model has had so far, and clear it in ``allowed`` if there is none."""
    sat, rng, unseen = SatSolver(formula, budget), np.random.default_rng(0), formula.literals != 0

    def solve(share: Budget, assumptions: list[int]) -> bool | None:
        if satisfiable := sat.solve(share, assumptions):
            unseen[sat.states()] = False
            # The next model is steered toward states not yet seen, and elsewhere at random.
            appeal = rng.random(len(unseen)) + 0.5 * (unseen & allowed)
            sat.prefer(problem.indicator(problem.likeliest(appeal)), appeal)
            budget.charge(prices.CALLS + prices.LISTED * len(appeal))
        return satisfiable

    for _ in range(_FIRST_MODELS):
        if (satisfiable := solve(budget, [])) is False:
            raise InfeasibleError
        if satisfiable is None or budget.expired:
            return
    patience = _PATIENCE
    for state in rng.permutation(np.flatnonzero(unseen)).tolist():
        if budget.expired or patience < 0:
            return
        if unseen[state]:
            literal = int(formula.literals[state])
            allowed[state] = solve(budget.fraction(QUESTION_SHARE), [literal]) is not False
            if not allowed[state]:
                sat.add([-literal])
            patience += -1 if allowed[state] else _PATIENCE_PER_PROOF
