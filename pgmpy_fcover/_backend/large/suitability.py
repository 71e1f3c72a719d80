"""Which problems are planned in rounds."""

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..model.graph import graph_of
from ..model.problem import Problem

# With fewer free variables, planning one at a time takes a few seconds, and finds better orders.
FEWEST_VARIABLES = 20_000
# What that planning takes for each variable.
_PLANNING_BYTES = 5000
# Up to this many variables, it is worth its time wherever there are zeros, which it can simplify.
_MOST_TO_SIMPLIFY = 100_000
# It is also likely to be exact with no more cycles than this for each variable, or a front of so few bits.
_CYCLES_PER_VARIABLE, _NARROW_BITS = 0.1, 26
# Rounds join two tables of a forest at most, and keep them whole if each has no more entries than this.
_SMALL_TABLE = 16
# They then take under this many bytes for each variable. With larger tables, each entry of a joined pair takes these.
_FOREST_BYTES, _FOREST_ENTRY_BYTES = 4000, 24


def suits_rounds(problem: Problem, max_bytes: float) -> bool:
    """Whether the problem is so large, and so far from an exact answer by other means, that rounds serve it best."""
    count = int((problem.cards > 1).sum())
    if count < FEWEST_VARIABLES:
        return False
    is_too_large_to_plan = count * _PLANNING_BYTES > max_bytes
    if is_forest(problem):
        return _has_small_tables(problem) or (is_too_large_to_plan and _unsplit_bytes(problem) <= max_bytes)
    if is_too_large_to_plan:
        return True
    if count <= _MOST_TO_SIMPLIFY and problem.has_zeros:
        return False
    return not is_likely_exact(problem)


def least_bytes(problem: Problem) -> float:
    """Return the memory that rounds get whatever the limit. A forest of small tables is never split to save it."""
    return _FOREST_BYTES * problem.free_count if _has_small_tables(problem) and is_forest(problem) else 0.0


def _has_small_tables(problem: Problem) -> bool:
    return all(tables[0].size <= _SMALL_TABLE for _, tables in problem.groups)


def _unsplit_bytes(problem: Problem) -> float:
    return _FOREST_ENTRY_BYTES * sum(tables.size * max(tables.shape[1:]) for _, tables in problem.groups)


def is_likely_exact(problem: Problem) -> bool:
    return _links(problem) <= (1 + _CYCLES_PER_VARIABLE) * problem.free_count or _front_bits(problem) <= _NARROW_BITS


def is_forest(problem: Problem) -> bool:
    count, links = len(problem.cards), _links(problem)
    return links < count and links == count - connected_components(graph_of(problem), directed=False)[0]


def _links(problem: Problem) -> int:
    return sum(scopes.size - len(scopes) for scopes, _ in problem.groups)


def _front_bits(problem: Problem) -> float:
    """Return log2 of the largest front in a sweep across the graph: the variables that were met and not eliminated."""
    graph = graph_of(problem)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    links, met = graph[order][:, order].tocoo(), np.arange(len(order))
    np.minimum.at(met, links.row, links.col)
    bits = np.log2(problem.cards[order])
    return float(np.cumsum(np.bincount(met, bits, len(order)) - bits).max())
