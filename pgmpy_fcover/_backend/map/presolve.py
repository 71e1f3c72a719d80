"""Presolve a problem for its maximum, or for the maximum of a sum."""

import contextlib
from functools import partial

import numpy as np

from ..lower.local import LocalSearch
from ..model.arrays import BoolArray, IntArray
from ..model.objective import Objective
from ..model.problem import Problem
from ..model.restriction import clamping, restrict_to_support
from ..model.sat import QUESTION_SHARE, Formula, SatSolver, formula_of, zero_holders
from ..presolve.presolved import PresolvedModel
from ..presolve.reduce import presolve_by, presolve_sum, presolve_within
from ..presolve.slack import Slack
from ..presolve.steps import PartialReduction
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE, QUERY_WORK
from ..runtime.budget import Budget, OutOfTimeError


def presolve_maximum(
    objective: Objective, budget: Budget, promising: BoolArray | None = None
) -> tuple[PresolvedModel, Objective]:
    """Return the presolved model, and an objective on it with the same maximum. It may raise `InfeasibleError`.

    A best assignment is known to have only the ``promising`` states.
    """
    if not objective.summed.any():
        problem, reduce = objective.problem, partial(_maximised_out, budget=budget)
        presolved = (
            presolve_by(reduce, problem, budget) if promising is None else presolve_within(promising, reduce, problem)
        )
        return presolved, Objective(presolved.problem, objective.summed)
    kept = np.flatnonzero(~objective.summed).tolist()
    presolved = presolve_sum(objective.problem, budget, kept=kept, max_slack=0.0)
    summed = presolved.problem.cards > 1
    summed[kept] = False
    share = budget.counted(min(MAIN_SHARE * budget.remaining, QUERY_WORK / 2))
    return presolved, Objective(presolved.problem, summed & ~determined(Objective(presolved.problem, summed), share))


def presolved_assignment(presolved: PresolvedModel, assignment: IntArray, budget: Budget) -> IntArray:
    """Return a possible assignment of the presolved model. Auxiliary variables get states that agree with it."""
    if (own := presolved.presolve_assignment(assignment)) is not None:
        return own
    problem, kept = presolved.problem, np.flatnonzero(presolved.surviving)
    states = presolved.restriction.presolve_assignment(assignment)[kept]
    budget.charge(prices.VARIABLE * problem.factor_count)
    rest = restrict_to_support(problem, clamping(problem, zip(kept.tolist(), states.tolist(), strict=True)))
    if rest is None or (found := LocalSearch(rest.problem, 0, 0).feasible(np.ones(len(rest.kept)), budget)) is None:
        return np.zeros_like(problem.cards)
    return rest.postsolve_assignment(found)


def _maximised_out(problem: Problem, budget: Budget) -> PresolvedModel:
    """Take the steps of a sum's reduction that hold entry by entry, with maxima in place of its sums."""
    draft = PartialReduction(problem, frozenset(), Slack(0.0), budget, fold=np.maximum).factored().shrunk()
    return PresolvedModel.of(problem, draft)


def determined(objective: Objective, budget: Budget) -> BoolArray:
    """Return the summed variables whose state the maximised ones decide, so that they can be maximised too.

    The proof is that no two possible assignments differ in the variable and agree on all maximised ones.
    """
    problem, rng = objective.problem, np.random.default_rng(0)
    proved, open_ = np.zeros_like(objective.summed), objective.summed & zero_holders(problem)
    with contextlib.suppress(OutOfTimeError):
        if not open_.any():
            return proved
        formula = _doubled(objective, formula_of(problem, budget))
        sat, literals = SatSolver(formula, budget), formula.literals.reshape(2, -1)
        for variable in np.flatnonzero(open_).tolist():
            if budget.expired:
                break
            if not open_[variable]:
                continue
            for one, other in literals[:, problem.states_of(variable)].T.tolist():
                differs = sat.solve(budget.fraction(QUESTION_SHARE), [one, -other])
                if differs is not False:
                    break
                sat.add([-one, other])
            proved[variable] = differs is False
            if differs:
                first, second = sat.states().reshape(2, -1)
                open_[problem.state_owner[first != second]] = False
                # Assignments that are far apart answer for many variables at once.
                wanted = rng.random(len(first)) < 0.5
                sat.prefer(np.concatenate([wanted, wanted ^ objective.summed[problem.state_owner]]))
                budget.charge(prices.CALLS + prices.LISTED * len(first))
    return proved


def _doubled(objective: Objective, formula: Formula) -> Formula:
    """Return the formula of two possible assignments that agree on the maximised variables."""
    literals, clauses = formula
    count = max(max((abs(literal) for clause in clauses for literal in clause), default=0), int(literals.max()))
    twins = np.arange(count + 1) + count
    shared = np.abs(literals[~objective.summed[objective.problem.state_owner]])
    twins[shared], twins[0] = shared, 0
    # Negative literals index from the end.
    twin_of = np.concatenate([twins, -twins[:0:-1]])
    listed = twin_of.tolist()
    copies = ([listed[literal] for literal in clause] for clause in clauses)
    fresh = [copy for copy, clause in zip(copies, clauses, strict=True) if copy != clause]
    return Formula(np.concatenate([literals, twin_of[literals]]), clauses + fresh)
