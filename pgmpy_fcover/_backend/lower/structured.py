"""Structured mean field: the bound of a distribution that is exact within clusters and independent between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..model.arrays import BoolArray, FloatArray, IntArray, groups_of, joined
from ..model.draws import weights_of
from ..model.problem import FactorGroup, Problem, assemble
from ..model.restriction import restrict_to_support
from ..presolve.editing import rebuilding_seconds
from ..runtime import prices
from ..runtime.budget import Budget
from .mean_field import averaged


class Cut(NamedTuple):
    """The ``clamped`` variables, which are made independent of all others, and the side on which each other one lies.

    Only edges, which are tables over two variables without a zero, may join two sides.
    """

    clamped: BoolArray
    sides: IntArray


class Solution(NamedTuple):
    """A value and, where they were worked out, its distribution's marginals and a likely assignment."""

    value: float
    beliefs: FloatArray | None = None
    assignment: IntArray | None = None
    # False if time ran out, and the value covers only some of the assignments.
    is_complete: bool = True


# Given a problem and whether its marginals are needed, returns its exact solution, or None if that costs too much.
ExactSolver = Callable[[Problem, bool], Solution | None]


class Remainder:
    """The sides of a cut, once its clamped variables are averaged over ``beliefs``, which must leave Z above 0.

    ``problem`` has all sides, without the edges between them.
    """

    def __init__(self, source: Problem, beliefs: FloatArray, cut: Cut, budget: Budget) -> None:
        budget.check()
        budget.charge(prices.SETUP + 4 * rebuilding_seconds(source) + prices.STEP * source.factor_count)
        self.cut, self._source, self._beliefs = cut, source, beliefs
        restriction = restrict_to_support(averaged(source, beliefs, cut.clamped))
        assert restriction is not None
        self._restriction, rest = restriction, restriction.problem
        inner, edges = [], []
        for group in rest.groups:
            is_severed = cut.sides[group.scopes[:, 0]] != cut.sides[group.scopes[:, -1]]
            inner += [] if is_severed.all() else [group.only(~is_severed)]
            edges += [group.only(is_severed)] if is_severed.any() else []
        self.problem, self._edges = (
            Problem(rest.cards, tuple(inner), rest.constant),
            _edge_matrix(rest, edges, cut.sides),
        )

    @property
    def is_whole(self) -> bool:
        """Whether nothing is cut, so that the bound is ln Z."""
        return not self._edges.nnz and not self.cut.clamped.any()

    def solve(self, solver: ExactSolver) -> Solution | None:
        """Return the bound ``E_q[log potential] + H(q)``, where ``q`` is exact on each side given the others."""
        solution = self._solve_in_turn(solver) if self._edges.nnz else solver(self.problem, False)
        if solution is None or solution.beliefs is None:
            return solution
        source, restriction, clamped = self._source, self._restriction, self.cut.clamped
        beliefs = self._beliefs.copy()
        free = ~clamped[restriction.source.state_owner]
        beliefs[~clamped[source.state_owner]] = restriction.postsolve_beliefs(solution.beliefs)[free]
        if solution.assignment is None:
            return Solution(solution.value, beliefs)
        assignment = np.where(clamped, source.likeliest(beliefs), restriction.postsolve_assignment(solution.assignment))
        return Solution(solution.value, beliefs, assignment)

    def _solve_in_turn(self, solver: ExactSolver) -> Solution | None:
        """Solve each side in the fields of the earlier sides' new beliefs, and of the later sides' old ones."""
        problem, sides, restriction, edges = self.problem, self.cut.sides, self._restriction, self._edges
        owner, value, assignment = problem.state_owner, problem.constant, np.zeros_like(problem.cards)
        beliefs = self._beliefs[restriction.kept + (self._source.state_starts - restriction.source.state_starts)[owner]]
        numbers, is_decoded = np.unique(sides).tolist(), True
        for side in numbers:
            members, shaping = sides == side, edges @ beliefs
            part = self._side(members, shaping + edges.T @ beliefs)
            if (solved := solver(part, side != numbers[-1])) is None:
                return None
            value += solved.value
            if solved.beliefs is None:
                return Solution(value) if side == numbers[-1] else None
            own = members[owner]
            beliefs[own] = solved.beliefs[members[part.state_owner]]
            # The later sides only shaped this one. Their edges are counted, exactly, when their turn comes.
            value -= float(shaping[own] @ beliefs[own])
            assignment[members] = 0 if solved.assignment is None else solved.assignment[members]
            is_decoded &= solved.assignment is not None
        return Solution(value, beliefs, assignment if is_decoded else None)

    def _side(self, members: BoolArray, fields: FloatArray) -> Problem:
        problem, variables = self.problem, np.flatnonzero(members)
        groups = [group.only(rows) for group in problem.groups if (rows := members[group.scopes[:, 0]]).any()]
        for alike in map(variables.__getitem__, groups_of(problem.cards[variables])):
            groups.append(FactorGroup(alike[:, None], weights_of(problem, fields, alike, problem.cards[alike[0]])))
        return assemble(np.where(members, problem.cards, 1), groups)


def _edge_matrix(problem: Problem, edges: list[FactorGroup], sides: IntArray) -> coo_array:
    """Return the edges' logs in a matrix over states. A row is a state of the end that lies on the earlier side."""
    rows, columns = [], []
    for scopes, tables in edges:
        one, other = problem.state_starts[scopes.T, None, None] + np.indices(tables.shape[1:])[:, None]
        is_turned = np.greater(*sides[scopes.T])[:, None, None]
        rows.append(np.where(is_turned, other, one).ravel())
        columns.append(np.where(is_turned, one, other).ravel())
    logs = joined([np.ravel(tables) for _, tables in edges], float)
    return coo_array((logs, (joined(rows), joined(columns))), shape=(len(problem.state_owner),) * 2)
