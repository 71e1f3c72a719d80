"""A problem whose tables can be taken out and put in one at a time."""

from collections import defaultdict

import numpy as np

from ..model.arrays import FloatArray, Scope
from ..model.graph import FactorIndex
from ..model.problem import FactorGroup, Problem, assemble, group_factors
from ..model.shared import held_entries
from ..runtime import prices


class EditedProblem:
    """Tables leave their batches only when a variable of theirs is asked about, so edits cost what they touch."""

    def __init__(self, problem: Problem) -> None:
        self.cards: list[int] = problem.cards.tolist()
        self.constant = problem.constant
        self.tables: dict[Scope, FloatArray] = {}
        self._index = FactorIndex(problem)
        self._batched = np.ones(problem.factor_count, dtype=bool)
        self._around: dict[int, set[Scope]] = defaultdict(set)
        self._unbatched: set[int] = set()

    def around(self, variable: int) -> set[Scope]:
        """Return the scopes that hold a variable. The set follows later edits."""
        if variable not in self._unbatched and variable < len(self._index.problem.cards):
            self._unbatched.add(variable)
            for number in self._index.numbers_around(variable).tolist():
                if self._batched[number]:
                    self._batched[number] = False
                    self.put(*self._index.factor(number))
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
        for (scopes, tables), start in zip(self._index.problem.groups, self._index.group_starts, strict=False):
            if (rows := self._batched[start : start + len(scopes)]).any():
                groups.append(FactorGroup(scopes[rows], tables[rows]))
        return assemble(np.array(self.cards, dtype=np.intp), groups, self.constant)


def rebuilding_seconds(problem: Problem) -> float:
    """Estimate what it takes to index a problem's tables and assemble them again."""
    return sum(
        prices.GROUP + prices.LISTED * scopes.size + prices.GATHERED * held_entries(tables)
        for scopes, tables in problem.groups
    )


def joint_entries(problem: Problem) -> int:
    """Count the entries of the tables that join variables."""
    return sum(tables.size for scopes, tables in problem.groups if scopes.shape[1] > 1)
