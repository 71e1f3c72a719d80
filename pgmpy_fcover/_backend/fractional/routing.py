"""The edges along which a graph of large regions sends its messages.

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
# Between families, at least this much weight is planned for, since light regions may gain some before the next graph.
_LEAST_FLOW = 0.02
# A region with less than this share of a parent's weight passes on too little of that parent's table.
_STARVED = 0.01


def is_starved(dag: RegionDag, cover: FloatArray) -> bool:
    """Return whether messages must pass through a region that has almost no weight."""
    is_light = cover[dag.children] < _STARVED * cover[dag.parents]
    return bool((is_light & np.isin(dag.children, dag.parents)).any())


def routed_dag(regions: Regions, sizes: FloatArray, cover: FloatArray) -> RegionDag:
    """Join each region to one superset from every family: the smallest that is heavy enough."""
    children, parents = inclusions(regions)
    if not len(children):
        return RegionDag(regions, parents, children)
    family = _families(children, parents, len(regions))
    heaviest, owner = np.zeros(family.max() + 1), np.zeros(family.max() + 1, dtype=np.intp)
    np.maximum.at(heaviest, family, cover[parents])
    owner[family] = children
    # No more flows into a family than the region and its other families can give.
    others = (cover + np.bincount(owner, heaviest, len(cover)))[owner] - heaviest
    joins_families = np.bincount(owner, minlength=len(cover))[owner] > 1
    others[joins_families] = np.maximum(others[joins_families], _LEAST_FLOW)
    is_light = cover[parents] < _HEAVY_ENOUGH * np.minimum(heaviest, others)[family]
    is_light |= (cover[parents] <= 0) & (heaviest[family] > 0)
    order = np.lexsort((-cover[parents], sizes[parents], is_light, family))
    chosen = np.sort(order[np.flatnonzero(np.diff(family[order], prepend=-1))])
    return RegionDag(regions, parents[chosen], children[chosen])


def _families(children: IntArray, parents: IntArray, count: int) -> IntArray:
    """Label the pairs. A family is a region's supersets that agree on it already, by way of larger subsets."""
    starts = np.searchsorted(children, np.arange(count + 1))
    pair, nth = ragged_range(np.diff(starts)[parents])
    above = np.searchsorted(children * count + parents, children[pair] * count + parents[starts[parents[pair]] + nth])
    links = csr_array((np.ones(len(pair), dtype=bool), (pair, above)), shape=(len(children),) * 2)
    return connected_components(links, directed=False)[1]
