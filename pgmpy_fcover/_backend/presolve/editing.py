"""A problem whose tables can be taken out and put in one at a time."""

from collections import defaultdict

import numpy as np

from ..model.arrays import FloatArray, Scope, joined, starts_of
from ..model.graph import factors_around
from ..model.problem import FactorGroup, Problem, assemble, group_factors


class EditedProblem:
    """Tables leave their batches only when a variable of theirs is asked about, so edits cost what they touch."""

    def __init__(self, problem: Problem) -> None:
        self.cards: list[int] = problem.cards.tolist()
        self.constant = problem.constant
        self.tables: dict[Scope, FloatArray] = {}
        self._groups, self._incidence = problem.groups, factors_around(problem)
        counts = [len(group.scopes) for group in problem.groups]
        self._starts: list[int] = starts_of(counts).tolist()
        self._group_of = joined([np.full(count, number) for number, count in enumerate(counts)])
        self._batched = np.ones(problem.factor_count, dtype=bool)
        self._around: dict[int, set[Scope]] = defaultdict(set)
        self._unbatched: set[int] = set()

    def around(self, variable: int) -> set[Scope]:
        """Return the scopes that hold a variable. The set follows later edits."""
        if variable not in self._unbatched and variable < self._incidence.shape[0]:
            self._unbatched.add(variable)
            starts = self._incidence.indptr
            for factor in self._incidence.indices[starts[variable] : starts[variable + 1]].tolist():
                if self._batched[factor]:
                    self._batched[factor] = False
                    number = self._group_of[factor]
                    (scopes, tables), row = self._groups[number], factor - self._starts[number]
                    self.put(tuple(scopes[row].tolist()), tables[row])
        return self._around[variable]

    def put(self, scope: Scope, table: FloatArray) -> None:
        """Multiply by a table whose scope is ascending."""
        if scope in self.tables:
            self.tables[scope] = self.tables[scope] + table
            return
        self.tables[scope] = table
        for variable in scope:
            self._around[variable].add(scope)

    def take(self, scope: Scope) -> FloatArray:
        for variable in scope:
            self._around[variable].remove(scope)
        return self.tables.pop(scope)

    def new_variable(self, card: int) -> int:
        self.cards.append(card)
        return len(self.cards) - 1

    def assembled(self) -> Problem:
        groups = group_factors(self.tables.items())
        for (scopes, tables), start in zip(self._groups, self._starts, strict=False):
            if (rows := self._batched[start : start + len(scopes)]).any():
                groups.append(FactorGroup(scopes[rows], tables[rows]))
        return assemble(np.array(self.cards, dtype=np.intp), groups, self.constant)


def rebuilding_seconds(problem: Problem) -> float:
    """Estimate what it takes to index a problem's tables and assemble them again."""
    return sum(2e-4 + 2e-7 * scopes.size + 5e-9 * tables.size for scopes, tables in problem.groups)


def joint_entries(problem: Problem) -> int:
    """Count the entries of the tables that join variables."""
    return sum(tables.size for scopes, tables in problem.groups if scopes.shape[1] > 1)
