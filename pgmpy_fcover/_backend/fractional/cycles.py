"""Triangles and chordless squares of a graph, found with bounded work."""

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import BoolArray, IntArray, ragged_range
from ..runtime.budget import Budget

# The search looks at this many paths of two edges for each edge.
_PATHS_PER_EDGE = 16
# It may always look at this many in all.
_PATH_FLOOR = 2**18


def short_cycles(graph: csr_array, budget: Budget) -> tuple[IntArray, IntArray]:
    """Return triangles and chordless squares as rows of variables: all of them unless the graph is dense."""
    count = graph.shape[0]
    most = max(_PATH_FLOOR, _PATHS_PER_EDGE * graph.nnz // 2)
    degrees = np.diff(graph.indptr)
    edge_keys = np.repeat(np.arange(count), degrees) * count + graph.indices

    def adjacent(first: IntArray, second: IntArray) -> BoolArray:
        budget.check()
        keys = first * count + second
        return edge_keys.take(np.searchsorted(edge_keys, keys), mode="clip") == keys

    budget.check()
    middle, first, second = _paths(graph, most)
    closed = adjacent(first, second)
    triangles = np.column_stack([middle, first, second])[closed]

    # Two open paths with the same ends make a square.
    middle, ends = middle[~closed], (first * count + second)[~closed]
    budget.check()
    order = np.argsort(ends, kind="stable")
    middle, ends = middle[order], ends[order]
    budget.check()
    later = np.searchsorted(ends, ends, side="right") - np.arange(len(ends)) - 1
    one, step = ragged_range(np.minimum(later, _common_cap(later, most)))
    other = one + step + 1
    squares = np.column_stack([ends[one] // count, ends[one] % count, middle[one], middle[other]])
    return triangles, squares[~adjacent(middle[one], middle[other])]


def _paths(graph: csr_array, most: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the middle and the two ends of paths of two edges; a hub pairs only nearby neighbours."""
    neighbours = graph.indices.astype(np.intp)
    degrees = np.diff(graph.indptr)
    middle, position = ragged_range(degrees)
    later = degrees[middle] - position - 1
    edge, step = ragged_range(np.minimum(later, _common_cap(later, most)))
    return middle[edge], neighbours[edge], neighbours[edge + step + 1]


def _common_cap(counts: IntArray, most: int) -> int:
    """Return a cap on each count, at least 1, under which all add up to at most ``most``."""
    cap = int(counts.max(initial=1))
    while cap > 1 and np.minimum(counts, cap).sum() > most:
        cap //= 2
    return cap
