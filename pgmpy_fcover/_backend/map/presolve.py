"""Simplify a problem for its maximum, or for the maximum of a sum."""

from functools import partial

import numpy as np

from ..lower.local import LocalSearch
from ..model.arrays import IntArray
from ..model.objective import Objective
from ..model.problem import Problem
from ..model.restriction import clamping, restrict_to_support
from ..presolve.presolved import PresolvedModel, presolve_by
from ..presolve.reduce import Reduction, reduce_sum
from ..presolve.slack import Slack
from ..presolve.steps import PartialReduction
from ..runtime.budget import Budget
from .determined import determined

# The share of the time that goes to proving summed variables determined, and the most priced seconds.
_DETERMINING_SHARE, _DETERMINING_WORK = 0.5, 1.5


def presolve_maximum(objective: Objective, budget: Budget) -> tuple[PresolvedModel, Objective]:
    """Return the presolved model, and an objective on it with the same maximum. It may raise `InfeasibleError`."""
    if not objective.summed.any():
        presolved = presolve_by(partial(_maximised_out, budget=budget), objective.problem, budget)
        return presolved, Objective(presolved.problem, objective.summed)
    kept = np.flatnonzero(~objective.summed).tolist()
    presolved = presolve_by(partial(reduce_sum, budget=budget, kept=kept, max_slack=0.0), objective.problem, budget)
    summed = presolved.problem.cards > 1
    summed[kept] = False
    share = budget.counted(min(_DETERMINING_SHARE * budget.remaining, _DETERMINING_WORK))
    return presolved, Objective(presolved.problem, summed & ~determined(Objective(presolved.problem, summed), share))


def presolved_assignment(presolved: PresolvedModel, assignment: IntArray, budget: Budget) -> IntArray:
    """Return a possible assignment in the presolved's terms. Auxiliary variables get states that agree with it."""
    if (own := presolved.presolve_assignment(assignment)) is not None:
        return own
    problem, kept = presolved.problem, np.flatnonzero(presolved.surviving)
    states = presolved.restriction.presolve_assignment(assignment)[kept]
    budget.charge(2e-5 * problem.factor_count)
    rest = restrict_to_support(problem, clamping(problem, zip(kept.tolist(), states.tolist(), strict=True)))
    if rest is None or (found := LocalSearch(rest.problem, 0, 0).feasible(np.ones(len(rest.kept)), budget)) is None:
        return np.zeros_like(problem.cards)
    return rest.postsolve_assignment(found)


def _maximised_out(problem: Problem, budget: Budget) -> Reduction:
    """Take the steps of a sum's reduction that hold entry by entry, with maxima in place of its sums."""
    draft = PartialReduction(problem, frozenset(), Slack(0.0), budget, fold=np.maximum).factored().shrunk()
    return Reduction(problem, draft.problem, _stages=draft.stages)
