"""Remove edges from a problem's graph without changing its variables or its distribution."""

import itertools
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .arrays import BoolArray, FloatArray, IntArray, equal_rows, groups_of, joined, strides_of
from .graph import with_short_indices
from .problem import FactorGroup, Problem, assemble
from .restriction import reindexed
from .shared import SharedTables, reshaped, unscaled
from .softmax import log_of

_MOST_ROUNDS = 8


class _Ties(NamedTuple):
    """Pairs of variables that a table's zeros match one to one, and the second's state for each of the first's."""

    pairs: IntArray
    states: IntArray


def simplified(problem: Problem) -> Problem:
    """Drop the axes that tables ignore, and let one of several tied variables stand in for the others."""
    for _ in range(_MOST_ROUNDS):
        idle = [_idle_axes(tables) for _, tables in problem.groups]
        if problem.keeps_scopes or any(own.any() for own in idle):
            groups = itertools.chain.from_iterable(map(_without_axes, problem.groups, idle))
            problem = assemble(problem.cards, groups, problem.constant)
        if not problem.has_zeros or (substituted := _with_ties_substituted(problem)) is None:
            break
        problem = substituted
    return problem


def _idle_axes(tables: FloatArray) -> BoolArray:
    """Mark the axes along which each table is constant, as ``(axes, factors)``."""
    logs, shape = unscaled(tables), tables.shape[1:]
    flat, idle = logs.reshape(len(logs), -1), np.zeros((len(shape), len(logs)), dtype=bool)
    for axis, (length, stride) in enumerate(zip(shape, strides_of(shape), strict=True)):
        # The first step along an axis clears most tables.
        if len(rows := np.flatnonzero(flat[:, 0] == flat[:, stride * (length > 1)])):
            lines = flat[rows].reshape(len(rows), -1, length, stride)
            idle[axis, rows] = (lines == lines[:, :, :1]).reshape(len(rows), -1).all(axis=1)
    return idle | (tables.scales == 0) if isinstance(tables, SharedTables) else idle


def _without_axes(group: FactorGroup, idle: BoolArray) -> Iterator[FactorGroup]:
    for rows in equal_rows(idle.T):
        (scopes, tables), cut = group.only(rows), [slice(1 if ignored else None) for ignored in idle[:, rows[0]]]
        yield FactorGroup(scopes, reshaped(tables, itemgetter((slice(None), *cut))))


def _ties(group: FactorGroup) -> Iterator[_Ties]:
    positive, shape = unscaled(group.tables) > -np.inf, group.tables.shape[1:]
    rows = np.flatnonzero(2 * positive.reshape(len(positive), -1).sum(axis=1) <= positive[0].size)
    # The factors run along the last axis, since NumPy is slow along short ones.
    positive, axes = np.moveaxis(positive[rows], 0, -1).copy(), range(len(shape) if len(rows) else 0)
    for one, other in (pair for pair in itertools.combinations(axes, 2) if shape[pair[0]] == shape[pair[1]]):
        matches = np.asarray(positive.any(axis=tuple(axis for axis in axes if axis not in (one, other))))
        if (tied := ((matches.sum(axis=0) == 1) & (matches.sum(axis=1) == 1)).all(axis=0)).any():
            pairs = (group.scopes if isinstance(group.tables, SharedTables) else group.scopes[rows[tied]])[
                :, [one, other]
            ]
            yield _Ties(pairs, np.broadcast_to(matches[:, :, tied].argmax(axis=1).T, (len(pairs), shape[one])))


def _with_ties_substituted(problem: Problem) -> Problem | None:
    """Rewrite every factor in terms of one leader for each class of tied variables; ``None`` if that is so."""
    cards, ties = problem.cards, [ties for group in problem.groups for ties in _ties(group)]
    if not ties:
        return None
    leaders = _first_connected(len(cards), *np.concatenate([pairs for pairs, _ in ties]).T)
    follows = leaders != np.arange(len(cards))
    if sum(follows[scopes].sum() for scopes, _ in problem.groups) == follows.sum():
        return None
    leading = _leading_states(problem, ties, leaders)
    starts = problem.state_starts[problem.state_owner]
    following = np.empty_like(leading)
    following[starts + leading] = np.arange(len(starts)) - starts
    groups = [piece for group in reindexed(problem.groups, cards, following, follows) for piece in _led(group, leaders)]
    # A table ties each follower to its leader, which preserves its marginal and Z.
    equalities = (
        FactorGroup.of(np.column_stack([leaders[own], own]), log_of(np.eye(cards[own[0]])), np.ones(len(own)))
        for own in map(np.flatnonzero(follows).__getitem__, groups_of(cards[follows]))
    )
    return assemble(cards, [*groups, *reindexed(equalities, cards, leading, follows)], problem.constant)


def _graph(count: int, ends: IntArray, other_ends: IntArray) -> csr_array:
    return with_short_indices(csr_array((np.ones(len(ends)), (ends, other_ends)), shape=(count, count)))


def _first_connected(count: int, ends: IntArray, other_ends: IntArray) -> IntArray:
    """Return the lowest node in each node's connected component."""
    labels = connected_components(_graph(count, ends, other_ends), directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _leading_states(problem: Problem, ties: list[_Ties], leaders: IntArray) -> IntArray:
    """Return the leader's state that goes with each state. Ties may disagree, so only a spanning forest counts."""
    count, starts, roots = len(leaders), problem.state_starts, np.unique(leaders)
    one, other = np.concatenate([pairs for pairs, _ in ties]).T
    graph = _graph(count + 1, joined([one, np.full(len(roots), count)]), joined([other, roots]))
    parents = breadth_first_order(graph, count, directed=False)[1]
    children = np.where(parents[other] == one, other, np.where(parents[one] == other, one, count))
    found, first = np.unique(children, return_index=True)
    is_kept = np.bincount(first[found < count], minlength=len(one)) > 0
    ends, other_ends = [], []
    for (pairs, states), kept in zip(ties, np.split(is_kept, np.cumsum([len(own) for own, _ in ties])), strict=False):
        ends.append((starts[pairs[kept, :1]] + np.arange(states.shape[1])).ravel())
        other_ends.append((starts[pairs[kept, 1:]] + states[kept]).ravel())
    return _first_connected(starts[-1], joined(ends), joined(other_ends)) - starts[leaders[problem.state_owner]]


def _led(group: FactorGroup, leaders: IntArray) -> Iterator[FactorGroup]:
    """Put leaders into the scopes, and take the diagonal where one occurs twice."""
    group = FactorGroup(leaders[group.scopes], group.tables)
    firsts = (group.scopes[:, :, None] == group.scopes[:, None, :]).argmax(axis=2)
    for rows in equal_rows(firsts):
        (scopes, tables), axes = group.only(rows), firsts[rows[0]].tolist()
        yield FactorGroup(scopes[:, sorted(set(axes))], reshaped(tables, partial(_diagonals, axes)))


def _diagonals(axes: list[int], tables: FloatArray) -> FloatArray:
    return np.einsum(tables, [..., *axes], [..., *sorted(set(axes))])  # type: ignore[arg-type]
