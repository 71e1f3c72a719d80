"""Remove edges from a problem's graph without changing its variables or its distribution."""

from collections.abc import Iterator

import networkx as nx
import numpy as np

from .arrays import FloatArray, IntArray, Scope, groups_of, label_rows
from .problem import FactorGroup, Problem, assemble, group_factors

_MOST_ROUNDS = 8


def simplified(problem: Problem) -> Problem:
    """Drop the axes that tables ignore, and let one of several tied variables stand in for the others."""
    for _ in range(_MOST_ROUNDS):
        groups = (piece for group in problem.groups for piece in _without_idle_axes(group))
        problem = assemble(problem.cards, groups, problem.constant)
        substituted = _with_ties_substituted(problem)
        if substituted is None:
            break
        problem = substituted
    return problem


def _without_idle_axes(group: FactorGroup) -> Iterator[FactorGroup]:
    scopes, tables = group
    axes = range(1, tables.ndim)
    idle = np.column_stack([(tables == tables.take([0], axis)).reshape(len(tables), -1).all(axis=1) for axis in axes])
    for rows in groups_of(label_rows(idle.astype(np.intp))[1]):
        cut = [slice(1) if ignored else slice(None) for ignored in idle[rows[0]]]
        yield FactorGroup(scopes[rows], tables[(rows, *cut)])


def _ties(problem: Problem) -> Iterator[tuple[int, int, IntArray]]:
    """Yield pairs of variables that a table's zeros match one to one, and the second's state for each first."""
    for scopes, tables in problem.groups:
        positive = tables > -np.inf
        rows = np.flatnonzero(positive.reshape(len(tables), -1).mean(axis=1) <= 0.5)
        positive, axes = positive[rows], range(1, tables.ndim if len(rows) else 0)
        for one, other in ((a, b) for a in axes for b in axes if a < b and tables.shape[a] == tables.shape[b]):
            pairs = np.asarray(positive.any(axis=tuple(axis for axis in axes if axis not in (one, other))))
            tied = (pairs.sum(axis=1) == 1).all(axis=1) & (pairs.sum(axis=2) == 1).all(axis=1)
            for scope, pair in zip(scopes[rows[tied]].tolist(), pairs[tied], strict=True):
                yield scope[one - 1], scope[other - 1], pair.argmax(axis=1)


def _with_ties_substituted(problem: Problem) -> Problem | None:
    """Rewrite every factor in terms of one leader for each class of tied variables; ``None`` if that is so."""
    links = nx.DiGraph()
    for one, other, states in _ties(problem):
        links.add_edges_from([(one, other, {"states": states}), (other, one, {"states": np.argsort(states)})])
    follows: dict[int, tuple[int, IntArray]] = {}
    for leader in map(min, nx.weakly_connected_components(links)):
        for variable, other in nx.bfs_edges(links, leader):
            states = links[variable][other]["states"]
            follows[other] = leader, states if variable == leader else states[follows[variable][1]]
    if sum(variable in follows for scope in (problem.scopes if follows else ()) for variable in scope) == len(follows):
        return None
    factors = [_substituted(scope, table, follows) for scope, table in problem.factors()]
    # A table ties each follower to its leader, which preserves its marginal and Z.
    for variable, (leader, states) in follows.items():
        factors.append(((leader, variable), np.where(states[:, None] == np.arange(len(states)), 0.0, -np.inf)))
    return assemble(problem.cards, group_factors(factors), problem.constant)


def _substituted(scope: Scope, table: FloatArray, follows: dict[int, tuple[int, IntArray]]) -> tuple[Scope, FloatArray]:
    if follows.keys().isdisjoint(scope):
        return scope, table
    ties = [
        follows.get(variable) or (variable, np.arange(card)) for variable, card in zip(scope, table.shape, strict=True)
    ]
    leaders = tuple(dict.fromkeys(leader for leader, _ in ties))
    index = tuple(states.reshape([-1 if other == leader else 1 for other in leaders]) for leader, states in ties)
    return leaders, table[index]
