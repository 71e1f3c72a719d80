"""The edges along which a graph of large regions sends its messages: a minimal region graph, chosen by weight.

Equation (2) asks that all supersets of a region agree on it, and many choices of edges ensure that. A step moves
tables in proportion to the weights, so the Hasse diagram is slow where its middle regions are nearly weightless.
The bipartite graph goes round them, but sums each large table once for every subset.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..model.arrays import FloatArray, IntArray, ragged_range
from .inclusion import inclusions
from .regions import RegionDag, Regions

# A smaller parent is preferred to a heavier one if it has this share of its weight, since sweeps are then cheaper.
_HEAVY_ENOUGH = 0.5
# Between classes of supersets, at least this much weight is assumed, since light regions may gain weight later.
_LEAST_FLOW = 0.02
# A region with less than this share of a parent's weight passes on too little of that parent's table.
_LIGHT_SHARE = 0.01


def has_light_relay(dag: RegionDag, cover: FloatArray) -> bool:
    """Return whether messages must pass through a region that has almost no weight."""
    is_light = cover[dag.children] < _LIGHT_SHARE * cover[dag.parents]
    return bool((is_light & np.isin(dag.children, dag.parents)).any())


def routed_dag(regions: Regions, sizes: FloatArray, cover: FloatArray) -> RegionDag:
    """Join each region to one superset from every class of supersets: the smallest that is heavy enough."""
    children, parents = inclusions(regions)
    if not len(children):
        return RegionDag(regions, parents, children)
    label = _superset_classes(children, parents, len(regions))
    heaviest, owner = np.zeros(label.max() + 1), np.zeros(label.max() + 1, dtype=np.intp)
    np.maximum.at(heaviest, label, cover[parents])
    owner[label] = children
    # A parent need not be heavier than the region and its parents in the other classes together.
    others = (cover + np.bincount(owner, heaviest, len(cover)))[owner] - heaviest
    joins_classes = np.bincount(owner, minlength=len(cover))[owner] > 1
    others[joins_classes] = np.maximum(others[joins_classes], _LEAST_FLOW)
    is_light = cover[parents] < _HEAVY_ENOUGH * np.minimum(heaviest, others)[label]
    is_light |= (cover[parents] <= 0) & (heaviest[label] > 0)
    order = np.lexsort((-cover[parents], sizes[parents], is_light, label))
    chosen = np.sort(order[np.flatnonzero(np.diff(label[order], prepend=-1))])
    return RegionDag(regions, parents[chosen], children[chosen])


def _superset_classes(children: IntArray, parents: IntArray, count: int) -> IntArray:
    """Label the pairs by class. A region's supersets are in one class if larger subsets make them agree on it."""
    starts = np.searchsorted(children, np.arange(count + 1))
    pair, nth = ragged_range(np.diff(starts)[parents])
    above = np.searchsorted(children * count + parents, children[pair] * count + parents[starts[parents[pair]] + nth])
    links = csr_array((np.ones(len(pair), dtype=bool), (pair, above)), shape=(len(children),) * 2)
    return connected_components(links, directed=False)[1]
