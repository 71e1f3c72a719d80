"""Problems cut down to some of their states."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import BoolArray, FloatArray, IntArray, Scope, equal_rows, groups_of, label_rows, starts_of
from .problem import FactorGroup, Problem, assemble
from .propagation import supported_states
from .shared import SMALL_GROUP, SharedTables, row_chunks


@dataclass(frozen=True, eq=False)
class Restriction:
    """A problem over the same variables as ``source`` that has only the ``allowed`` states."""

    source: Problem
    problem: Problem
    allowed: BoolArray

    @cached_property
    def kept(self) -> IntArray:
        """The source's state for each of the problem's."""
        return np.flatnonzero(self.allowed)

    def kept_states(self, variable: int) -> IntArray:
        return self.kept[self.problem.states_of(variable)] - self.source.state_starts[variable]

    def postsolve_beliefs(self, beliefs: FloatArray) -> FloatArray:
        wide = np.zeros(len(self.source.state_owner))
        wide[self.kept] = beliefs
        return wide

    def postsolve_assignment(self, assignment: IntArray) -> IntArray:
        return self.kept[self.problem.state_starts[:-1] + assignment] - self.source.state_starts[:-1]

    def presolve_assignment(self, assignment: IntArray) -> IntArray:
        """Undo `postsolve_assignment`. A variable whose state is not kept gets one that is."""
        places = np.searchsorted(self.kept, self.source.state_starts[:-1] + assignment)
        return np.minimum(places - self.problem.state_starts[:-1], self.problem.cards - 1)

    def postsolve_samples(self, states: IntArray) -> IntArray:
        """Return ``(variables, samples)`` in the source's states, in a type that is just wide enough."""
        wide = states.astype(np.min_scalar_type(int(self.source.cards.max(initial=1))))
        for variable in np.flatnonzero(self.problem.cards < self.source.cards).tolist():
            wide[variable] = self.kept_states(variable)[states[variable]]
        return wide

    def postsolve_joint(self, variables: list[int], joint: FloatArray) -> FloatArray:
        wide = np.zeros(self.source.cards[variables])
        wide[np.ix_(*map(self.kept_states, variables))] = joint
        return wide


def clamping(problem: Problem, clamped: Iterable[tuple[int, int]]) -> BoolArray:
    """Return the vector over states that leaves each clamped variable its one state, and the others all."""
    variables, states = np.array(list(clamped), dtype=np.intp).reshape(-1, 2).T
    allowed = np.repeat(np.bincount(variables, minlength=len(problem.cards)) == 0, problem.cards)
    allowed[problem.state_starts[variables] + states] = True
    return allowed


def allowing(problem: Problem, allowed_states: Iterable[tuple[int, Scope]]) -> BoolArray:
    """As `clamping`, for variables that may each take several states."""
    return clamping(problem, ((variable, state) for variable, states in allowed_states for state in states))


def restrict(problem: Problem, allowed: BoolArray) -> Restriction:
    """Keep the ``allowed`` states, of which every variable has at least one."""
    if (allowed := allowed.copy()).all():
        return Restriction(problem, problem, allowed)
    states = np.flatnonzero(allowed)
    cards = np.diff(np.searchsorted(states, problem.state_starts))
    states -= np.repeat(problem.state_starts[:-1], cards)
    groups = reindexed(problem.groups, cards, states, cards < problem.cards)
    return Restriction(problem, assemble(cards, groups, problem.constant, problem.keeps_scopes), allowed)


def restrict_to_support(problem: Problem, allowed: BoolArray | None = None) -> Restriction | None:
    """Keep the ``allowed`` states that every table supports; ``None`` if that proves ``Z = 0``."""
    if allowed is None:
        allowed = np.ones(problem.state_starts[-1], dtype=bool)
    supported = supported_states(problem, allowed)
    return None if supported is None else restrict(problem, supported)


def reindexed(
    groups: Iterable[FactorGroup], cards: IntArray, states: IntArray, changed: BoolArray
) -> Iterator[FactorGroup]:
    """Yield the factors with new states for the ``changed`` variables. ``states`` lists each new state's old one.

    Factors go on sharing a table where many of them have their states changed alike.
    """
    starts, kinds = starts_of(cards), None
    for group in groups:
        is_touched = group.touches(changed)
        if not is_touched.all():
            yield group.only(~is_touched)
        touched = group.only(is_touched)
        for scopes, tables in map(touched.only, equal_rows(cards[touched.scopes])):
            shape, is_copied = cards[scopes[0]], np.ones(len(scopes), dtype=bool)
            if isinstance(tables, SharedTables) and (shape > 1).sum() > 1:
                kinds = _kinds(cards, states, changed) if kinds is None else kinds
                labels = label_rows(kinds[scopes])[1]
                is_copied = np.bincount(labels)[labels] * shape.prod() <= SMALL_GROUP
                for rows in map(np.flatnonzero(~is_copied).__getitem__, groups_of(labels[~is_copied])):
                    index = np.ix_(*(states[starts[v] : starts[v + 1]] for v in scopes[rows[0]]))
                    yield FactorGroup.of(scopes[rows], tables.table[index], tables.scales[rows])
            if len(rows := np.flatnonzero(is_copied)):
                yield FactorGroup(scopes[rows], _gathered(tables, rows, shape.tolist(), starts[scopes[rows]], states))


def _kinds(cards: IntArray, states: IntArray, changed: BoolArray) -> IntArray:
    """Number the distinct lists of old states among the variables of each cardinality. Unchanged ones get 0."""
    kinds, starts, variables = np.zeros(len(cards), dtype=np.intp), starts_of(cards), np.flatnonzero(changed)
    for alike in map(variables.__getitem__, groups_of(cards[variables])):
        kinds[alike] = 1 + label_rows(states[starts[alike, None] + np.arange(cards[alike[0]])])[1]
    return kinds


def _gathered(tables: FloatArray, rows: IntArray, shape: list[int], starts: IntArray, states: IntArray) -> FloatArray:
    gathered, ones = np.empty((len(rows), *shape)), [1] * len(shape)
    for chunk in row_chunks(len(rows), gathered[0].size):
        index = [rows[chunk].reshape(-1, *ones)]
        for axis, length in enumerate(shape):
            chosen = states[starts[chunk, axis, None] + np.arange(length)]
            index.append(chosen.reshape(-1, *ones[:axis], length, *ones[axis + 1 :]))
        gathered[chunk] = tables[tuple(index)]
    return gathered
