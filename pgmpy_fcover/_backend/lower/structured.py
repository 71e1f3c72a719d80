"""Structured mean field: the bound of a distribution that is exact within clusters and independent between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.draws import weights_of
from ..model.problem import FactorGroup, Problem, assemble
from ..model.restriction import restrict_to_support
from ..presolve.editing import rebuilding_seconds
from ..runtime import prices
from ..runtime.budget import Budget
from .mean_field import averaged


class Cut(NamedTuple):
    """The ``clamped`` variables, which are made independent of all others, and which of the others lie on the far side.

    Only edges, which are tables over two variables without a zero, may join the two sides.
    """

    clamped: BoolArray
    far: BoolArray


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
    """The two sides of a cut, once its clamped variables are averaged over ``beliefs``, which must leave Z above 0.

    ``problem`` has both sides, without the edges between them.
    """

    def __init__(self, source: Problem, beliefs: FloatArray, cut: Cut, budget: Budget) -> None:
        budget.check()
        budget.charge(prices.SETUP + 4 * rebuilding_seconds(source) + prices.STEP * source.factor_count)
        self.cut, self._source, self._beliefs = cut, source, beliefs
        restriction = restrict_to_support(averaged(source, beliefs, cut.clamped))
        assert restriction is not None
        self._restriction, rest = restriction, restriction.problem
        self._edges: list[FactorGroup] = []
        groups = []
        for scopes, tables in rest.groups:
            far = cut.far[scopes]
            severed = far.any(axis=1) & ~far.all(axis=1)
            groups.append(
                FactorGroup(scopes[~severed], tables[~severed]) if severed.any() else FactorGroup(scopes, tables)
            )
            if severed.any():
                turned = severed & far[:, 0]
                self._edges.append(FactorGroup(scopes[severed & ~turned], tables[severed & ~turned]))
                self._edges.append(FactorGroup(scopes[turned, ::-1], tables[turned].swapaxes(1, 2)))
        self.problem = Problem(rest.cards, tuple(group for group in groups if len(group.scopes)), rest.constant)

    @property
    def is_whole(self) -> bool:
        """Whether nothing is cut, so that the bound is ln Z."""
        return not self._edges and not self.cut.clamped.any()

    def solve(self, solver: ExactSolver) -> Solution | None:
        """Return the bound ``E_q[log potential] + H(q)``, where ``q`` is exact on each side given the other."""
        solution = self._solve_in_turn(solver) if self._edges else solver(self.problem, False)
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
        """Solve the near side in the fields of the far side's old beliefs, then the far side in those of the near."""
        problem, far, restriction = self.problem, self.cut.far, self._restriction
        owner = problem.state_owner
        places = restriction.kept + (self._source.state_starts - restriction.source.state_starts)[owner]
        beliefs = self._beliefs[places]
        fields = [self._fields(pairs, tables, beliefs) for pairs, tables in self._edges]
        first = solver(self._side(~far, fields), True)
        if first is None or first.beliefs is None:
            return None
        beliefs[~far[owner]] = first.beliefs[~far[np.repeat(np.arange(len(far)), np.where(far, 1, problem.cards))]]
        # The fields only shaped the near side. The edges themselves are counted, exactly, on the far side.
        shaping = sum(
            float((logs * weights_of(problem, beliefs, at[:, 0], logs.shape[1])).sum()) for at, logs in fields
        )
        fields = [self._fields(pairs[:, ::-1], tables.swapaxes(1, 2), beliefs) for pairs, tables in self._edges]
        if (second := solver(self._side(far, fields), False)) is None:
            return None
        value = problem.constant + first.value - shaping + second.value
        if second.beliefs is None:
            return Solution(value)
        beliefs[far[owner]] = second.beliefs[far[np.repeat(np.arange(len(far)), np.where(far, problem.cards, 1))]]
        if first.assignment is None or second.assignment is None:
            return Solution(value, beliefs)
        return Solution(value, beliefs, np.where(far, second.assignment, first.assignment))

    def _fields(self, pairs: IntArray, tables: FloatArray, beliefs: FloatArray) -> FactorGroup:
        """Average edges over the beliefs of their second ends."""
        weights = weights_of(self.problem, beliefs, pairs[:, 1], tables.shape[2])
        return FactorGroup(pairs[:, :1], np.einsum("eab,eb->ea", tables, weights))

    def _side(self, members: BoolArray, fields: list[FactorGroup]) -> Problem:
        own = [FactorGroup(s[members[s[:, 0]]], t[members[s[:, 0]]]) for s, t in self.problem.groups]
        groups = (group for group in (*own, *fields) if len(group.scopes))
        return assemble(np.where(members, self.problem.cards, 1), groups)
