"""The zeros of a problem as a formula in conjunctive normal form, and the SAT solver that finds its models."""

import itertools
import math
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pysat.solvers import Minisat22

from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget, OutOfTimeError
from .arrays import ITEMS_BETWEEN_CHECKS, BoolArray, FloatArray, IntArray, starts_of
from .problem import Problem
from .shared import held_entries, row_chunks, unscaled

# Up to this many states exclude each other pair by pair. More use the sequential encoding, with extra variables.
_MOST_PAIRED_STATES = 8
# A formula may have this many clauses, so many more for each factor, and one for each table entry in memory.
_FREE_CLAUSES = 2**24
_CLAUSES_PER_FACTOR = 32
# The solver runs in slices of this range of seconds, between which the deadline and Ctrl-C are checked.
_FIRST_SLICE, _LONGEST_SLICE = 0.005, 0.2
# python-sat reads MiniSat's 64-bit budgets as a C long, so on Windows a slice may never end by itself. A thread ends it
# at the deadline, or after this many seconds, which no slice that keeps its budget takes.
_RUNAWAY_SECONDS = 10.0
_WATCH_SECONDS = 0.02
# In a series of proofs, one call to the solver may take this share of the time left.
QUESTION_SHARE = 1 / 16


class Formula(NamedTuple):
    """Clauses whose models are the assignments of positive probability.

    ``literals`` has one entry for each state, which is 0 for the variables that no zero constrains.
    """

    literals: IntArray
    clauses: list[list[int]]


def zero_holders(problem: Problem) -> BoolArray:
    """Return which variables are in a table that has a zero."""
    marked = np.zeros(len(problem.cards), dtype=bool)
    for group in problem.groups:
        marked[group.scopes[group.with_zeros]] = True
    return marked


@collector_paused()
def formula_of(problem: Problem, budget: Budget, most_clauses: float = math.inf) -> Formula:
    """Encode a binary variable as one Boolean, and any other as one for each state.

    Raise `OutOfTimeError` if that takes too many clauses, as the copies of a large shared table can.
    """
    cards, owner, constrained, boxes = problem.cards, problem.state_owner, zero_holders(problem), []
    count = 3 * int(cards[constrained & (cards != 2)].sum())
    for scopes, tables in problem.groups:
        zero = unscaled(tables) == -np.inf
        for cubes in _cubes(zero, zero, 1, budget):
            boxes.append((scopes, np.broadcast_to(cubes, (len(scopes), *cubes.shape[1:]))))
            count += int(cubes.sum()) * len(scopes) // len(cubes)
    held = sum(held_entries(tables) + _CLAUSES_PER_FACTOR * len(tables) for _, tables in problem.groups)
    if count > min(most_clauses, _FREE_CLAUSES + held):
        raise OutOfTimeError
    firsts = 1 + starts_of(np.where(cards == 2, 1, cards) * constrained)
    state = np.arange(len(owner)) - problem.state_starts[owner]
    literals = np.where(cards[owner] == 2, (2 * state - 1) * firsts[owner], firsts[owner] + state) * constrained[owner]
    spare = itertools.count(int(firsts[-1]))
    clauses: list[list[int]] = []
    for variable in np.flatnonzero(constrained & (cards != 2)).tolist():
        clauses += _exactly_one(literals[problem.states_of(variable)].tolist(), spare)
    for scopes, cubes in boxes:
        for rows in row_chunks(len(scopes), cubes[0].size):
            budget.check()
            clauses += _forbidding(cubes[rows], problem.state_starts[scopes[rows]], literals)
    return Formula(literals, clauses)


def _exactly_one(literals: list[int], spare: Iterator[int]) -> list[list[int]]:
    if len(literals) <= _MOST_PAIRED_STATES:
        return [literals, *([-one, -other] for one, other in itertools.combinations(literals, 2))]
    clauses, earlier = [literals], literals[0]
    for literal, so_far in zip(literals[1:], spare, strict=False):
        clauses += [[-earlier, -literal], [-earlier, so_far], [-literal, so_far]]
        earlier = so_far
    return clauses


def _cubes(wanted: BoolArray, zero: BoolArray, axis: int, budget: Budget) -> Iterator[BoolArray]:
    """Cover the ``wanted`` zeros by boxes of zeros. An axis that a box spans is left with length 1."""
    budget.check()
    if not wanted.any():
        return
    if axis == zero.ndim:
        yield wanted
        return
    spanned = np.asarray(zero.all(axis=axis, keepdims=True))
    yield from _cubes(wanted.any(axis=axis, keepdims=True) & spanned, spanned, axis + 1, budget)
    yield from _cubes(wanted & ~spanned, zero, axis + 1, budget)


def _forbidding(cubes: BoolArray, starts: IntArray, literals: IntArray) -> list[list[int]]:
    """Return a clause for each box."""
    rows, *states = np.nonzero(cubes)
    axes = [axis for axis, length in enumerate(cubes.shape[1:]) if length > 1]
    clauses = np.array([-literals[starts[rows, axis] + states[axis]] for axis in axes], dtype=np.intp)
    return clauses.reshape(len(axes), len(rows)).T.tolist()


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
        for start in range(0, len(clauses), ITEMS_BETWEEN_CHECKS):
            budget.check()
            self._solver.append_formula(clauses[start : start + ITEMS_BETWEEN_CHECKS])
        # A Boolean that is in no clause would be missing from the models.
        if last := int(self._literals.max(initial=0)):
            self.add([last, -last])
        budget.charge(prices.STEP * len(clauses))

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
            solver.conf_budget(int(seconds / prices.CONFLICT))
            solver.prop_budget(int(seconds / prices.PROPAGATION) + 4 * len(self._literals))
            solver.clear_interrupt()
            self._interrupt_at = time.monotonic() + min(budget.seconds_to_deadline, _RUNAWAY_SECONDS)
            # Without expect_interrupt, the library puts in a handler for Ctrl-C that breaks Python's.
            answer = solver.solve_limited(assumptions, expect_interrupt=True)
            self._interrupt_at = math.inf
            counts = solver.accum_stats()
            work = prices.PROPAGATION * counts["propagations"] + prices.CONFLICT * counts["conflicts"]
            budget.charge(work - self._work + prices.CONFLICT + prices.PROPAGATION * len(self._literals) * bool(answer))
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
    """Interrupt the slices that run too long, for as long as the solver exists."""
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
