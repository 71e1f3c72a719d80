"""Product distributions: the lower bound that they give, and coordinate ascent on it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, groups_of, label_rows, starts_of
from ..model.problem import FactorGroup, Problem, assemble
from ..model.softmax import segment_log_sum
from ..runtime.budget import Budget


def product_bound(problem: Problem, beliefs: FloatArray, budget: Budget) -> float:
    """Return the lower bound on ln Z that independent ``beliefs`` give."""
    budget.charge(sum(3e-4 + 6e-8 * tables.size for _, tables in problem.groups))
    return averaged(problem, beliefs, np.ones(len(problem.cards), dtype=bool)).constant


def averaged(problem: Problem, beliefs: FloatArray, clamped: BoolArray) -> Problem:
    """Average the log tables over independent ``beliefs`` of the ``clamped`` variables, and add their entropy.

    By Jensen's inequality the new problem's Z is at most the old one's. Held variables keep one state.
    """
    owner = problem.state_owner
    beliefs = beliefs / np.bincount(owner, beliefs)[owner]
    own = beliefs[clamped[owner] & (beliefs > 0)]
    groups = (piece for group in problem.groups for piece in _averaged(group, problem, beliefs, clamped))
    return assemble(np.where(clamped, 1, problem.cards), groups, problem.constant - float((own * np.log(own)).sum()))


def _averaged(group: FactorGroup, problem: Problem, beliefs: FloatArray, clamped: BoolArray) -> Iterator[FactorGroup]:
    patterns = clamped[group.scopes]
    for rows in groups_of(label_rows(patterns.astype(np.intp))[1]):
        scopes, tables = group.scopes[rows], group.tables[rows]
        for axis in np.flatnonzero(patterns[rows[0]]).tolist():
            card, shape = tables.shape[axis + 1], [len(rows)] + [1] * scopes.shape[1]
            shape[axis + 1] = card
            weights = beliefs[problem.state_starts[scopes[:, axis], None] + np.arange(card)].reshape(shape)
            tables = (np.where(weights > 0, tables, 0.0) * weights).sum(axis=axis + 1, keepdims=True)
        yield FactorGroup(scopes, tables)


class _Entries(NamedTuple):
    """Table entries, each seen from one of its states."""

    targets: IntArray
    others: IntArray  # (arity - 1, entries)
    logs: FloatArray
    zeros: IntArray


class _MeanFieldColour(NamedTuple):
    states: IntArray
    starts: IntArray
    owner: IntArray
    terms: list[_Entries]


def mean_field_bytes(problem: Problem) -> float:
    """Return the memory that `MeanField` needs."""
    return sum(24.0 * tables.size * scopes.shape[1] * (scopes.shape[1] + 2) for scopes, tables in problem.groups)


class MeanField:
    """Coordinate ascent, one colour of variables that share no factor at a time."""

    def __init__(self, problem: Problem, colours: IntArray) -> None:
        self._problem = problem
        state_colours = colours[problem.state_owner]
        place = np.zeros(len(state_colours), dtype=np.intp)
        self._colours = []
        for variables, states in zip(groups_of(colours), groups_of(state_colours), strict=True):
            cards = problem.cards[variables]
            place[states] = np.arange(len(states))
            self._colours.append(
                _MeanFieldColour(states, starts_of(cards)[:-1], np.repeat(np.arange(len(cards)), cards), [])
            )
        self.sweep_seconds = 4e-5 * len(self._colours)
        for states, logs in _entries_by_arity(problem):
            for entries in groups_of(state_colours[states[0]]):
                zero = logs[entries] == -np.inf
                targets, others = place[states[0, entries]], states[1:, entries]
                terms = _Entries(targets, others, np.where(zero, 0.0, logs[entries]), np.flatnonzero(zero))
                self._colours[state_colours[states[0, entries[0]]]].terms.append(terms)
                self.sweep_seconds += 1.5e-5 + 4e-9 * len(states) * len(entries)

    def ascend(
        self, beliefs: FloatArray, sweeps: int, budget: Budget, *, moving: BoolArray | None = None
    ) -> FloatArray:
        """Return improved beliefs, changing the ``moving`` variables only."""
        beliefs = beliefs.copy()
        for _ in range(sweeps):
            before = beliefs.copy()
            for colour in self._colours:
                updated, possible = _updated(colour, beliefs)
                if moving is not None:
                    possible &= moving[self._problem.state_owner[colour.states]]
                beliefs[colour.states[possible]] = updated[possible]
            budget.charge(self.sweep_seconds)
            if budget.expired or np.abs(beliefs - before).max(initial=0.0) < 1e-4:
                break
        return beliefs


def _entries_by_arity(problem: Problem) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield the states and the log of every table entry, once with each of its variables in front."""
    states: dict[int, list[IntArray]] = defaultdict(list)
    logs: dict[int, list[FloatArray]] = defaultdict(list)
    for scopes, tables in problem.groups:
        arity = scopes.shape[1]
        own = problem.state_starts[scopes.T][:, :, None] + np.indices(tables.shape[1:]).reshape(arity, 1, -1)
        states[arity] += [np.roll(own.reshape(arity, -1), shift, axis=0) for shift in range(arity)]
        logs[arity] += [tables.ravel()] * arity
    for arity in list(states):
        yield np.concatenate(states.pop(arity), axis=1), np.concatenate(logs[arity])


def _field(colour: _MeanFieldColour, beliefs: FloatArray) -> FloatArray:
    """Return the mean log potential of each of a colour's states."""
    field = np.zeros(len(colour.states))
    for targets, others, logs, zeros in colour.terms:
        weights = beliefs[others]
        field += np.bincount(targets, weights.prod(axis=0) * logs, len(field))
        field[targets[zeros[(weights[:, zeros] > 0).all(axis=0)]]] = -np.inf
    return field


def _updated(colour: _MeanFieldColour, beliefs: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return a colour's best beliefs, and the states of the variables that have any."""
    field = _field(colour, beliefs)
    totals = segment_log_sum(field, colour.starts, colour.owner)[colour.owner]
    possible = totals > -np.inf
    updated = np.exp(field - np.where(possible, totals, 0.0))
    # An all but impossible state would forbid its neighbours' states for no gain.
    updated[updated < 1e-9] = 0.0
    return updated, possible
