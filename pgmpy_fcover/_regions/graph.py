"""The graph that joins variables that share a factor."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from .._backend.arrays import IntArray, joined, starts_of
from .._backend.problem import Problem


def adjacency_of(variable_count: int, scope_blocks: Iterable[IntArray]) -> csr_array:
    """Return the symmetric Boolean adjacency matrix, with sorted rows."""
    ends: list[IntArray] = []
    other_ends: list[IntArray] = []
    for scopes in scope_blocks:
        first, second = np.nonzero(~np.eye(scopes.shape[1], dtype=bool))
        ends.append(scopes[:, first].ravel())
        other_ends.append(scopes[:, second].ravel())
    rows, columns = joined(ends), joined(other_ends)
    graph = csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(variable_count,) * 2)
    graph.sum_duplicates()
    return graph


def graph_of(problem: Problem) -> csr_array:
    """Return a problem's adjacency matrix."""
    return adjacency_of(len(problem.cards), (group.scopes for group in problem.groups))


def factors_around(problem: Problem) -> csr_array:
    """Return the matrix with a row for each variable and a column for each factor."""
    lengths = np.repeat([g.scopes.shape[1] for g in problem.groups], [len(g.scopes) for g in problem.groups])
    variables = joined([group.scopes.ravel() for group in problem.groups])
    matrix = (np.ones(len(variables), dtype=bool), variables, starts_of(lengths))
    return csr_array(matrix, shape=(len(lengths), len(problem.cards))).T.tocsr()
