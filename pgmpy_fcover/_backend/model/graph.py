"""The graph that joins variables that share a factor."""

import bisect
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow, reverse_cuthill_mckee

from ..runtime.budget import Budget
from .arrays import ITEMS_BETWEEN_CHECKS, BoolArray, FloatArray, IntArray, Scope, joined, runs_of, starts_of
from .problem import FactorGroup, Problem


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


def components_of(problem: Problem) -> IntArray:
    """Return the number of each variable's connected component."""
    return connected_components(graph_of(problem), directed=False)[1]


def has_several_components(problem: Problem) -> bool:
    """Whether the variables that have several states fall into more than one."""
    labels = components_of(problem)[problem.cards > 1]
    return bool((labels != labels[:1]).any())


def part_of(problem: Problem, kept: BoolArray, constant: float = 0.0) -> Problem:
    """Return the problem on some whole components. The other variables keep their numbers, with one state."""
    groups = (FactorGroup(scopes[kept[scopes[:, 0]]], tables[kept[scopes[:, 0]]]) for scopes, tables in problem.groups)
    return Problem(np.where(kept, problem.cards, 1), tuple(group for group in groups if len(group.scopes)), constant)


def cycle_count(problem: Problem) -> int:
    """Return the number of independent cycles in the factor graph, which is 0 for a forest."""
    links = sum(scopes.size - len(scopes) for scopes, _ in problem.groups)
    return links - len(problem.cards) + int(components_of(problem).max(initial=-1)) + 1


def front_bits(problem: Problem) -> float:
    """Return log2 of the largest front in a sweep across the graph: the variables that were met and not eliminated."""
    graph = graph_of(problem)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    links, met = graph[order][:, order].tocoo(), np.arange(len(order))
    np.minimum.at(met, links.row, links.col)
    bits = np.log2(problem.cards[order])
    return float(np.cumsum(np.bincount(met, bits, len(order)) - bits).max())


def arities_of(problem: Problem) -> IntArray:
    """Return the length of each factor's scope."""
    arities = np.array([group.scopes.shape[1] for group in problem.groups], dtype=np.intp)
    return np.repeat(arities, [len(group.scopes) for group in problem.groups])


def source_side(network: csr_array, source: int, sink: int) -> BoolArray:
    """Mark the nodes on the source's side of a minimum cut. The capacities are 32-bit integers."""
    spare, reached = network - maximum_flow(network, source, sink).flow, np.zeros(network.shape[0], dtype=bool)
    reached[breadth_first_order(spare > 0, source, return_predecessors=False)] = True
    return reached


def with_short_indices(graph: csr_array) -> csr_array:
    """Return the matrix with 32-bit indices, which the shortest paths of older SciPy insist on."""
    return csr_array((graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), shape=graph.shape)


def factors_around(problem: Problem) -> csr_array:
    """Return the matrix with a row for each variable and a column for each factor."""
    lengths = arities_of(problem)
    variables = joined([group.scopes.ravel() for group in problem.groups])
    matrix = (np.ones(len(variables), dtype=bool), variables, starts_of(lengths))
    return csr_array(matrix, shape=(len(lengths), len(problem.cards))).T.tocsr()


def checked_runs(values: IntArray, starts: IntArray, budget: Budget) -> Iterator[list[int]]:
    """Yield what `runs_of` does, but make only some lists at a time, and check the deadline in between."""
    for first in range(0, len(starts) - 1, ITEMS_BETWEEN_CHECKS):
        budget.check()
        edges = starts[first : first + ITEMS_BETWEEN_CHECKS + 1]
        yield from runs_of(values[edges[0] : edges[-1]], edges - edges[0])


def colour_greedily(needs: Iterable[Sequence[int]], resource_count: int, most: int | None = None) -> IntArray:
    """Colour items so that those of one colour need no resource in common.

    Items that find no colour below ``most`` all get the colour ``most``.
    """
    taken = [0] * resource_count
    overflow = 0 if most is None else 1 << most
    colours = []
    for resources in needs:
        busy = 0
        for resource in resources:
            busy |= taken[resource]
        free = ~busy & (busy + 1)
        colours.append(free.bit_length() - 1)
        if free != overflow:
            for resource in resources:
                taken[resource] |= free
    return np.array(colours, dtype=np.intp)


def colour_variables(problem: Problem, budget: Budget) -> IntArray:
    """Colour the variables so that those of one colour share no factor."""
    around = factors_around(problem)
    return colour_greedily(checked_runs(around.indices, around.indptr, budget), around.shape[1])


class FactorIndex:
    """Finds the tables around a variable without going over the others."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._around = problem, factors_around(problem)
        self.group_starts: list[int] = starts_of([len(scopes) for scopes, _ in problem.groups]).tolist()

    def numbers_around(self, variable: int) -> IntArray:
        return self._around.indices[self._around.indptr[variable] : self._around.indptr[variable + 1]]

    def factor(self, number: int) -> tuple[Scope, FloatArray]:
        group = bisect.bisect_right(self.group_starts, number) - 1
        (scopes, tables), row = self.problem.groups[group], number - self.group_starts[group]
        return tuple(scopes[row].tolist()), tables[row]
