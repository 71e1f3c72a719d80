"""Find an assignment of positive probability with a SAT solver."""

import math
import threading
import time
import weakref
from collections.abc import Sequence

import numpy as np
from pysat.solvers import Minisat22

from ..runtime.budget import Budget, OutOfTimeError
from .arrays import BoolArray, FloatArray, IntArray
from .clauses import Formula
from .problem import Problem

_SECONDS_PER_PROPAGATION, _SECONDS_PER_CONFLICT = 1.5e-7, 1.5e-5
_SECONDS_PER_CLAUSE, _SECONDS_PER_LITERAL = 8e-7, 1.5e-7
# The solver runs in slices, between which the deadline and Ctrl-C are seen. Longer ones keep more of what it learns.
_FIRST_SLICE, _LONGEST_SLICE = 0.005, 0.2
# python-sat reads MiniSat's 64-bit budgets as a C long, so on Windows a slice may never end by itself. A thread ends it
# at the deadline, or after this many seconds, which no slice that keeps its budget takes.
_RUNAWAY_SECONDS = 10.0
_WATCH_SECONDS = 0.02
_CLAUSES_BETWEEN_CHECKS = 2**14


class InfeasibleError(Exception):
    """The search has proved that every assignment has probability 0."""


class SatSolver:
    """A SAT solver loaded with a formula. It cannot be pickled, so it lives no longer than a call."""

    def __init__(self, formula: Formula, budget: Budget) -> None:
        self._literals, clauses = formula
        self._solver = Minisat22()
        self._work, self._interrupt_at = 0.0, math.inf
        # One thread serves all slices, since starting a timer takes longer than most of them.
        threading.Thread(target=_watch, args=(weakref.ref(self),), daemon=True).start()
        for start in range(0, len(clauses), _CLAUSES_BETWEEN_CHECKS):
            budget.check()
            self._solver.append_formula(clauses[start : start + _CLAUSES_BETWEEN_CHECKS])
        # A Boolean that is in no clause would be missing from the models.
        if last := int(self._literals.max(initial=0)):
            self.add([last, -last])
        budget.charge(_SECONDS_PER_CLAUSE * len(clauses))

    def add(self, clause: list[int]) -> None:
        self._solver.add_clause(clause)

    def prefer(self, wanted: BoolArray, urgency: FloatArray | None = None) -> None:
        """Try the ``wanted`` states first, in order of ``urgency`` until conflicts show what is hard."""
        own = self._literals > 0
        literals = self._literals[own]
        self._solver.set_phases(np.where(wanted[own], literals, -literals).tolist())
        if urgency is not None:
            self._solver.set_activities(dict(zip(literals.tolist(), urgency[own].tolist(), strict=True)))

    def solve(self, budget: Budget, assumptions: Sequence[int] = ()) -> bool | None:
        """Return whether there is a model; ``None`` if the budget ends first. One short try is always made."""
        solver, seconds = self._solver, _FIRST_SLICE
        while not budget.past_deadline:
            solver.conf_budget(int(seconds / _SECONDS_PER_CONFLICT))
            solver.prop_budget(int(seconds / _SECONDS_PER_PROPAGATION) + 4 * len(self._literals))
            solver.clear_interrupt()
            self._interrupt_at = time.monotonic() + min(budget.seconds_to_deadline, _RUNAWAY_SECONDS)
            # Without expect_interrupt, the library puts in a handler for Ctrl-C that breaks Python's.
            answer = solver.solve_limited(assumptions, expect_interrupt=True)
            self._interrupt_at = math.inf
            counts = solver.accum_stats()
            work = _SECONDS_PER_PROPAGATION * counts["propagations"] + _SECONDS_PER_CONFLICT * counts["conflicts"]
            budget.charge(work - self._work + 1e-5 + _SECONDS_PER_LITERAL * len(self._literals) * bool(answer))
            self._work = work
            if answer is not None or budget.expired:
                return answer
            seconds = min(2 * seconds, _LONGEST_SLICE, max(budget.seconds_to_deadline / 4, _FIRST_SLICE))
        return None

    def states(self) -> BoolArray:
        """Return the states that hold in the latest model; none for a variable that no zero constrains."""
        model = np.array([0, *self._solver.get_model()])
        return (model[np.abs(self._literals)] == self._literals) & (self._literals != 0)


def _watch(reference: weakref.ref[SatSolver]) -> None:
    """Interrupt an sat's slices that run too long, for as long as it lives."""
    while (sat := reference()) is not None:
        if time.monotonic() > sat._interrupt_at:
            sat._solver.interrupt()
        del sat
        time.sleep(_WATCH_SECONDS)


def find_assignment(problem: Problem, formula: Formula, beliefs: FloatArray, budget: Budget) -> IntArray | None:
    """Return a feasible assignment that follows ``beliefs`` where it can; ``None`` if time runs out."""
    if problem.constant == -np.inf:
        raise InfeasibleError
    likeliest = problem.likeliest(beliefs)
    if not formula.clauses or problem.score(likeliest) > -np.inf:
        return likeliest
    owner, wanted = problem.state_owner, problem.indicator(likeliest)
    shares = beliefs / np.maximum(np.bincount(owner, beliefs), 1e-300)[owner]
    try:
        sat = SatSolver(formula, budget)
    except OutOfTimeError:
        return None
    # The surest choices are made first. A state that is not wanted is ruled out the sooner the less likely it is.
    sat.prefer(wanted, np.where(wanted, shares, 1 - shares))
    if (satisfiable := sat.solve(budget)) is None:
        return None
    if not satisfiable:
        raise InfeasibleError
    return problem.likeliest(np.where(formula.literals != 0, sat.states(), wanted).astype(float))
