"""Product distributions: the lower bound that they give, and coordinate ascent on it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    equal_rows,
    groups_of,
    joined,
    ragged_range,
    starts_of,
    sum_by,
)
from ..model.graph import colour_variables
from ..model.problem import FactorGroup, Problem, assemble
from ..model.shared import SharedTables, contracted, held_entries
from ..model.softmax import segment_log_sum
from ..runtime import prices
from ..runtime.budget import Budget


def product_bound(problem: Problem, beliefs: FloatArray, budget: Budget) -> float:
    """Return the lower bound on ln Z that independent ``beliefs`` give."""
    budget.charge(sum(prices.GROUP + prices.DRAW * held_entries(t) + prices.FLOP * t.size for _, t in problem.groups))
    return averaged(problem, beliefs, np.ones(len(problem.cards), dtype=bool)).constant


def averaged(problem: Problem, beliefs: FloatArray, clamped: BoolArray) -> Problem:
    """Average the log tables over independent ``beliefs`` of the ``clamped`` variables, and add their entropy.

    By Jensen's inequality the new problem's Z is at most the old one's. Clamped variables keep one state.
    """
    owner = problem.state_owner
    beliefs = beliefs / np.bincount(owner, beliefs)[owner]
    own = beliefs[clamped[owner] & (beliefs > 0)]
    groups = (piece for group in problem.groups for piece in _averaged(group, problem, beliefs, clamped))
    return assemble(np.where(clamped, 1, problem.cards), groups, problem.constant - float((own * np.log(own)).sum()))


def _averaged(group: FactorGroup, problem: Problem, beliefs: FloatArray, clamped: BoolArray) -> Iterator[FactorGroup]:
    patterns = clamped[group.scopes]
    for rows in equal_rows(patterns):
        (scopes, tables), axes = group.only(rows), np.flatnonzero(patterns[rows[0]]).tolist()
        if isinstance(tables, SharedTables) and axes:
            yield FactorGroup(scopes, _shared_means(tables, axes, beliefs, problem.state_starts[scopes[:, axes]]))
            continue
        for axis in axes:
            card, shape = tables.shape[axis + 1], [len(rows)] + [1] * scopes.shape[1]
            shape[axis + 1] = card
            weights = beliefs[problem.state_starts[scopes[:, axis], None] + np.arange(card)].reshape(shape)
            tables = (np.where(weights > 0, tables, 0.0) * weights).sum(axis=axis + 1, keepdims=True)
        yield FactorGroup(scopes, tables)


def _shared_means(tables: SharedTables, axes: list[int], beliefs: FloatArray, starts: IntArray) -> FloatArray:
    is_zero = tables.table == -np.inf
    means = contracted(np.where(is_zero, 0.0, tables.table), axes, beliefs, starts)
    means *= tables.scales.reshape(-1, *[1] * (means.ndim - 1))
    if is_zero.any():
        means[contracted(1.0 * is_zero, axes, beliefs > 0, starts) > 0] = -np.inf
    return np.expand_dims(means, [axis + 1 for axis in axes])


# The states of some table entries, as ``(arity, entries)``, and where each entry lies in a vector of log values.
Entries = tuple[IntArray, IntArray]


class _MeanFieldColour(NamedTuple):
    """Variables that share no table. Each term has entries' own states, their other states, and their sources."""

    states: IntArray
    starts: IntArray
    owner: IntArray
    terms: list[tuple[IntArray, IntArray, IntArray]]


class MeanField:
    """Coordinate ascent, one colour of variables at a time. The ``blocks`` hold entries of one arity each."""

    def __init__(self, cards: IntArray, blocks: Iterable[Entries], colours: IntArray) -> None:
        state_colours, place = np.repeat(colours, cards), np.zeros(cards.sum(), dtype=np.intp)
        self._colours = []
        for variables, states in zip(groups_of(colours), groups_of(state_colours), strict=True):
            place[states], own = np.arange(len(states)), cards[variables]
            self._colours.append(_MeanFieldColour(states, starts_of(own)[:-1], ragged_range(own)[0], []))
        self.sweep_seconds, self.nbytes = prices.CALLS * len(self._colours), 3 * place.nbytes
        for states, sources in blocks:
            # Each entry is seen once from each of its states.
            sources = np.tile(sources, len(states))
            states = np.hstack([np.roll(states, shift, axis=0) for shift in range(len(states))])
            for entries in groups_of(state_colours[states[0]]):
                term = place[states[0, entries]], states[1:, entries], sources[entries]
                self._colours[state_colours[states[0, entries[0]]]].terms.append(term)
                self.sweep_seconds += prices.VARIABLE + prices.GATHERED * (len(states) + 1) * len(entries)
            self.nbytes += states.nbytes + sources.nbytes

    def sweep(self, beliefs: FloatArray, logs: FloatArray, moving: BoolArray | None = None) -> FloatArray:
        """Return better beliefs under the tables in ``logs``. Only the ``moving`` states change."""
        beliefs = beliefs.copy()
        for colour in self._colours:
            field = np.zeros(len(colour.states))
            for targets, others, sources in colour.terms:
                weights = beliefs[others].prod(axis=0)
                field += sum_by(targets, weights * np.where(weights > 0, logs[sources], 0.0), len(field))
            totals = segment_log_sum(field, colour.starts, colour.owner)[colour.owner]
            changes = (totals > -np.inf) & (True if moving is None else moving[colour.states])
            updated = np.exp(field[changes] - totals[changes])
            # An all but impossible state would forbid its neighbours' states for no gain.
            beliefs[colour.states[changes]] = np.where(updated < 1e-9, 0.0, updated)
        return beliefs


def mean_field_bytes(problem: Problem) -> float:
    """Return the memory that `mean_field_of` needs."""
    return sum(24.0 * tables.size * scopes.shape[1] * (scopes.shape[1] + 2) for scopes, tables in problem.groups)


def mean_field_of(problem: Problem) -> tuple[MeanField, FloatArray]:
    """Return a problem's mean field, and the logs that it takes."""
    edges, blocks = starts_of([tables.size for _, tables in problem.groups]), []
    for (scopes, tables), start in zip(problem.groups, edges, strict=False):
        own = problem.state_starts[scopes.T][:, :, None] + np.indices(tables.shape[1:]).reshape(scopes.shape[1], 1, -1)
        blocks.append((own.reshape(len(own), -1), start + np.arange(tables.size)))
    colours = colour_variables(problem, Budget())
    return MeanField(problem.cards, by_arity(blocks), colours), joined([t.ravel() for _, t in problem.groups], float)


def by_arity(blocks: Sequence[Entries]) -> list[Entries]:
    """Join the blocks of equal arity, so that a sweep takes few calls."""
    alike = ([blocks[n] for n in numbers] for numbers in groups_of(np.array([len(states) for states, _ in blocks])))
    return [(np.hstack([states for states, _ in own]), joined([sources for _, sources in own])) for own in alike]
