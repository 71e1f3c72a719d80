"""Problems cut down to some of their states."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import BoolArray, FloatArray, IntArray, groups_of, label_rows, starts_of
from .problem import FactorGroup, Problem, assemble
from .propagation import supported_states


@dataclass(frozen=True, eq=False)
class Restriction:
    """A problem over the same variables as ``source`` that has only the states listed in ``kept``."""

    source: Problem
    problem: Problem
    kept: IntArray

    def kept_states(self, variable: int) -> IntArray:
        return self.kept[self.problem.states_of(variable)] - self.source.state_starts[variable]

    def postsolve_beliefs(self, beliefs: FloatArray) -> FloatArray:
        wide = np.zeros(len(self.source.state_owner))
        wide[self.kept] = beliefs
        return wide

    def postsolve_assignment(self, assignment: IntArray) -> IntArray:
        return self.kept[self.problem.state_starts[:-1] + assignment] - self.source.state_starts[:-1]

    def presolve_assignment(self, assignment: IntArray) -> IntArray:
        """Undo `postsolve_assignment`. Every state of ``assignment`` is among those kept."""
        return np.searchsorted(self.kept, self.source.state_starts[:-1] + assignment) - self.problem.state_starts[:-1]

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
    allowed = ~np.isin(problem.state_owner, variables)
    allowed[problem.state_starts[variables] + states] = True
    return allowed


def restrict(problem: Problem, allowed: BoolArray) -> Restriction:
    """Keep the ``allowed`` states, of which every variable has at least one."""
    kept = np.flatnonzero(allowed)
    if len(kept) == len(allowed):
        return Restriction(problem, problem, kept)
    cards = np.bincount(problem.state_owner[kept], minlength=len(problem.cards))
    states = kept - problem.state_starts[problem.state_owner[kept]]
    groups = (piece for group in problem.groups for piece in _sliced(group, cards, states))
    return Restriction(problem, assemble(cards, groups, problem.constant, problem.keeps_scopes), kept)


def restrict_to_support(problem: Problem, allowed: BoolArray | None = None) -> Restriction | None:
    """Keep the ``allowed`` states that every table supports; ``None`` if that proves ``Z = 0``."""
    if allowed is None:
        allowed = np.ones(len(problem.state_owner), dtype=bool)
    supported = supported_states(problem, allowed)
    return None if supported is None else restrict(problem, supported)


def _sliced(group: FactorGroup, cards: IntArray, states: IntArray) -> Iterator[FactorGroup]:
    starts = starts_of(cards)
    shapes = cards[group.scopes]
    for rows in groups_of(label_rows(shapes)[1]):
        scopes, shape = group.scopes.take(rows, axis=0), shapes[rows[0]].tolist()
        if tuple(shape) == group.tables.shape[1:]:
            yield FactorGroup(scopes, group.tables.take(rows, axis=0))
            continue
        ones = [1] * len(shape)
        index = [rows.reshape(-1, *ones)]
        for axis, length in enumerate(shape):
            chosen = states[starts[scopes[:, axis], None] + np.arange(length)]
            index.append(chosen.reshape(-1, *ones[:axis], length, *ones[axis + 1 :]))
        yield FactorGroup(scopes, group.tables[tuple(index)])
