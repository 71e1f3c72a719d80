"""Which regions contain which: the Hasse diagram and the bipartite graph, which Figure 3 compares."""

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import CACHED_ENTRIES, IntArray, chunks_of, joined, ragged_range
from ..runtime.budget import Budget
from .regions import RegionDag, Regions

TOPOLOGIES = ("hasse", "bipartite")


def strict_supersets(regions: Regions, scopes: IntArray, budget: Budget | None = None) -> tuple[IntArray, IntArray]:
    """Return pairs of a row of ``scopes`` and a longer region that contains it, sorted by both.

    Only the regions around a row's rarest variable are tried, so a hub does not make this quadratic.
    """
    count, budget = len(regions), budget or Budget()
    around = regions.around
    budget.check()
    keys = np.repeat(np.arange(regions.variable_count), np.diff(around.indptr)) * count + around.indices
    first_longer = np.searchsorted(regions.lengths, scopes.shape[1], side="right")
    begins = np.searchsorted(keys, np.arange(regions.variable_count) * count + first_longer)
    longer = around.indptr[1:] - begins
    by_rarity = np.take_along_axis(scopes, np.argsort(longer[scopes], axis=1), axis=1)
    rarest = by_rarity[:, 0]
    rows, supersets = [], []
    for chunk in chunks_of(longer[rarest], 16 * CACHED_ENTRIES):
        budget.check()
        row, position = ragged_range(longer[rarest[chunk]])
        row += chunk.start
        region = around.indices[begins[rarest[row]] + position].astype(np.intp)
        for variables in by_rarity.T[1:]:
            if not len(row):
                break
            wanted = variables[row] * count + region
            found = keys.take(np.searchsorted(keys, wanted), mode="clip") == wanted
            row, region = row[found], region[found]
        rows.append(row)
        supersets.append(region)
    return joined(rows), joined(supersets)


def homes_of(regions: Regions, scopes: IntArray) -> IntArray:
    """Return a shortest region that contains each row of ``scopes``; one must exist."""
    homes = regions.find(scopes)
    homeless = np.flatnonzero(homes < 0)
    if len(homeless):
        rows, supersets = strict_supersets(regions, scopes[homeless])
        homes[homeless] = supersets[np.unique(rows, return_index=True)[1]]
    return homes


def inclusions(regions: Regions, budget: Budget | None = None) -> tuple[IntArray, IntArray]:
    """Return all pairs of a region and a strict superset, sorted by both."""
    pairs = {length: strict_supersets(regions, block, budget) for length, block in regions.blocks.items()}
    children = joined([rows + regions.first_of[length] for length, (rows, _) in pairs.items()])
    return children, joined([supersets for _, supersets in pairs.values()])


def build_dag(regions: Regions, topology: str, budget: Budget | None = None) -> RegionDag:
    """Join each region to its next larger supersets ("hasse") or to its maximal ones ("bipartite")."""
    children, parents = inclusions(regions, budget := budget or Budget())
    if topology == "bipartite":
        kept = np.bincount(children, minlength=len(regions))[parents] == 0
        return RegionDag(regions, parents[kept], children[kept])
    inside = csr_array((np.ones(len(parents), dtype=bool), (children, parents)), shape=(len(regions),) * 2)
    budget.check()
    direct = inside > inside @ inside
    budget.check()
    direct.sort_indices()
    children, parents = direct.nonzero()
    return RegionDag(regions, parents.astype(np.intp), children.astype(np.intp))
