"""Cut a model that has a long extent, such as a grid, into slabs, along the lines that lose least."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra, maximum_flow

from ..model.arrays import BoolArray, FloatArray
from ..model.graph import adjacency_of, with_short_indices
from ..model.problem import Problem
from ..runtime.budget import Budget
from .losses import Losses, is_edge
from .structured import Cut

# Flows are whole numbers, in this unit of nats.
_UNIT = 1e-3
_UNCUTTABLE = 2**30
# The share of a slab that stays whole. Less lets borders find weaker lines, and makes slabs more uneven.
_CORE = 0.6


def depths_from(graph: csr_array, root: int) -> FloatArray:
    """Return each variable's distance from ``root``; -1 if there is no path."""
    depths = dijkstra(with_short_indices(graph), indices=root, unweighted=True)
    return np.where(np.isfinite(depths), depths, -1.0)


def slab_cut(problem: Problem, losses: Losses, heights: FloatArray, reached: BoolArray, budget: Budget) -> Cut:
    """Put slabs on the two sides in turn, with borders near the whole numbers of ``heights``."""
    in_core = reached & (np.abs(heights % 1 - 0.5) < _CORE / 2)
    odd = heights % 2 >= 1
    return _minimum_cut(problem, losses, in_core & odd, in_core & ~odd, budget)


def _minimum_cut(problem: Problem, losses: Losses, far: BoolArray, near: BoolArray, budget: Budget) -> Cut:
    """Separate ``far`` from ``near``. In the network a variable is an entrance and an exit, joined by its loss."""
    count = len(problem.cards)
    source, sink, variables = 2 * count, 2 * count + 1, np.arange(count)
    rigid = adjacency_of(count, (scopes[~is_edge(tables)] for scopes, tables in problem.groups)).tocoo()
    arcs = [
        np.broadcast_arrays(variables, variables + count, losses.variables / _UNIT + 1),
        np.broadcast_arrays(rigid.row + count, rigid.col, _UNCUTTABLE),
        np.broadcast_arrays(losses.ends[:, 0] + count, losses.ends[:, 1], losses.edges / _UNIT + 1),
        np.broadcast_arrays(losses.ends[:, 1] + count, losses.ends[:, 0], losses.edges / _UNIT + 1),
        np.broadcast_arrays(source, variables[far], _UNCUTTABLE),
        np.broadcast_arrays(variables[near] + count, sink, _UNCUTTABLE),
    ]
    tails, heads, room = (np.concatenate(part).astype(np.int32) for part in zip(*arcs, strict=True))
    network = csr_array((room, (tails, heads)), shape=(sink + 1,) * 2)
    budget.check()
    budget.charge(2e-3 + 1e-6 * len(room))
    spare = network - maximum_flow(network, source, sink).flow
    reached = np.zeros(sink + 1, dtype=bool)
    reached[breadth_first_order(spare > 0, source, return_predecessors=False)] = True
    entered, left = reached[:count], reached[count:source]
    return Cut(entered & ~left, left)
