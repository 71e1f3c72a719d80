"""The zeros of a problem as a formula in conjunctive normal form."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget
from .arrays import BoolArray, IntArray, runs_of, starts_of
from .problem import Problem

# Up to this many states exclude each other pair by pair; more do so through a ladder of extra variables.
_MOST_PAIRED_STATES = 8


class Formula(NamedTuple):
    """Clauses whose models are the assignments of positive probability.

    ``literals`` has one entry for each state, which is 0 for the variables that no zero constrains.
    """

    literals: IntArray
    clauses: list[list[int]]


def zero_holders(problem: Problem) -> BoolArray:
    """Return which variables are in a table that has a zero."""
    marked = np.zeros(len(problem.cards), dtype=bool)
    for scopes, tables in problem.groups:
        marked[scopes[tables.reshape(len(tables), -1).min(axis=1) == -np.inf]] = True
    return marked


@collector_paused()
def formula_of(problem: Problem, budget: Budget) -> Formula:
    """Encode a binary variable as one Boolean, and any other as one for each state."""
    cards, owner = problem.cards, problem.state_owner
    constrained = zero_holders(problem)
    firsts = 1 + starts_of(np.where(cards == 2, 1, cards) * constrained)
    state = np.arange(len(owner)) - problem.state_starts[owner]
    literals = np.where(cards[owner] == 2, (2 * state - 1) * firsts[owner], firsts[owner] + state) * constrained[owner]
    spare = itertools.count(int(firsts[-1]))
    clauses: list[list[int]] = []
    for variable in np.flatnonzero(constrained & (cards != 2)).tolist():
        clauses += _exactly_one(literals[problem.states_of(variable)].tolist(), spare)
    for scopes, tables in problem.groups:
        zero = tables == -np.inf
        for cubes, covered in _cubes(zero, zero, 1, budget):
            clauses += _forbidding(cubes, covered, problem.state_starts[scopes], literals)
    return Formula(literals, clauses)


def _exactly_one(literals: list[int], spare: Iterator[int]) -> list[list[int]]:
    if len(literals) <= _MOST_PAIRED_STATES:
        return [literals, *([-one, -other] for one, other in itertools.combinations(literals, 2))]
    clauses, earlier = [literals], literals[0]
    for literal, so_far in zip(literals[1:], spare, strict=False):
        clauses += [[-earlier, -literal], [-earlier, so_far], [-literal, so_far]]
        earlier = so_far
    return clauses


def _cubes(wanted: BoolArray, zero: BoolArray, axis: int, budget: Budget) -> Iterator[tuple[BoolArray, BoolArray]]:
    """Cover the ``wanted`` zeros by boxes of zeros. An axis that a box spans is left with length 1."""
    budget.check()
    if not wanted.any():
        return
    if axis == zero.ndim:
        yield wanted, zero
        return
    spanned = np.asarray(zero.all(axis=axis, keepdims=True))
    yield from _cubes(wanted.any(axis=axis, keepdims=True) & spanned, spanned, axis + 1, budget)
    yield from _cubes(wanted & ~spanned, zero, axis + 1, budget)


def _forbidding(cubes: BoolArray, zero: BoolArray, starts: IntArray, literals: IntArray) -> Iterator[list[int]]:
    """Return a clause for each box or, along an axis of many states, one that lists those that remain."""
    shape = cubes.shape[1:]
    longest = int(np.argmax(shape))
    listed = shape[longest] > 2
    rows, *states = np.nonzero(cubes.any(axis=longest + 1, keepdims=True) if listed else cubes)
    columns: list[IntArray] = [np.zeros(len(rows), dtype=np.intp)]
    for axis, length in enumerate(shape):
        if listed and axis == longest:
            remaining = ~np.moveaxis(zero, axis + 1, -1)[(rows, *states[:axis], *states[axis + 1 :])]
            columns.append(literals[starts[rows, axis, None] + np.arange(length)] * remaining)
        elif length > 1:
            columns.append(-literals[starts[rows, axis] + states[axis]])
    padded = np.column_stack(columns)
    return runs_of(padded[padded != 0], starts_of(np.count_nonzero(padded, axis=1)))
