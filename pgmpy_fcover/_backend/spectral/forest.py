"""The forest of an Ising model's strongest couplings, and its exact ln Z."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from ..model.arrays import FloatArray
from ..model.graph import with_short_indices


class Forest:
    """Edge ``k`` joins ``children[k]`` to ``parents[k]``. A spin's own edge comes after those of its children."""

    def __init__(self, couplings: csr_array) -> None:
        tree = with_short_indices(csr_array(minimum_spanning_tree(with_short_indices(-abs(couplings)))))
        self._roots = np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]
        walks = [breadth_first_order(tree, root, directed=False) for root in self._roots]
        self.children = np.concatenate([order[:0:-1] for order, _ in walks])
        self.parents = np.concatenate([above[order[:0:-1]] for order, above in walks])

    def solved(self, fields: FloatArray, strengths: FloatArray) -> tuple[float, FloatArray]:
        """Return ln Z, and the means of the spins followed by those of each edge's product."""
        edges = list(zip(self.children.tolist(), self.parents.tolist(), strengths.tolist(), strict=True))
        local, log_z = fields.tolist(), 0.0
        for child, parent, strength in edges:
            up, down = _log_two_cosh(local[child] + strength), _log_two_cosh(local[child] - strength)
            local[parent], log_z = local[parent] + (up - down) / 2, log_z + (up + down) / 2
        means, products = np.tanh(local).tolist(), []
        for child, parent, strength in reversed(edges):
            up, down = math.tanh(local[child] + strength), math.tanh(local[child] - strength)
            means[child] = (up + down + means[parent] * (up - down)) / 2
            products.append((up - down + means[parent] * (up + down)) / 2)
        return log_z + sum(_log_two_cosh(local[root]) for root in self._roots), np.array(means + products[::-1])


def _log_two_cosh(field: float) -> float:
    return abs(field) + math.log1p(math.exp(-2 * abs(field)))
