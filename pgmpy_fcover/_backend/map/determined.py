"""Summed variables whose state the maximised ones decide. Such a sum has one term, so it is a maximum too."""

import contextlib

import numpy as np

from ..model.arrays import BoolArray
from ..model.clauses import Formula, formula_of, zero_holders
from ..model.objective import Objective
from ..model.sat import SatSolver
from ..runtime.budget import Budget, OutOfTimeError

# No single question may take more than this share of the budget.
_QUESTION_SHARE = 1 / 32


def determined(objective: Objective, budget: Budget) -> BoolArray:
    """Return those that are proved so in time: no two possible assignments differ in one, and in nothing maximised."""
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
                differs = sat.solve(budget.part(_QUESTION_SHARE * budget.remaining), [one, -other])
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
                budget.charge(1e-4 + 4e-7 * len(first))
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
