"""Fractional covers: weights that are not negative and add up to 1 around every variable.

For these, ``H(p) <= sum_r c_r H(p_r)``, which turns equation (1) of the paper into the bound of equation (2).
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..model.arrays import FloatArray, IntArray, sum_by
from ..model.problem import FactorGroup
from .regions import RegionDag, Regions


def repaired(regions: Regions, weights: FloatArray) -> FloatArray:
    """Return an exact cover near ``weights``: shrink regions that overfill a variable, and fill with singletons.

    A variable without a singleton must be in one region only, which gets the weight 1.
    """
    singletons = regions.blocks.get(1, np.zeros((0, 1), dtype=np.intp))[:, 0]
    cover = np.maximum(weights, 0.0)
    cover[: len(singletons)] = 0.0
    cover[np.delete(regions.around.indices[regions.around.indptr[:-1]], singletons)] = 1.0
    cover /= np.maximum(_fullest(regions, regions.around @ cover), 1.0)
    cover[: len(singletons)] = np.maximum(1.0 - (regions.around @ cover)[singletons], 0.0)
    return cover


def starting_cover(dag: RegionDag) -> FloatArray:
    """Return a cover that is positive everywhere and favours long, maximal regions."""
    regions = dag.regions
    weights: FloatArray = regions.lengths**2.0 * np.where(dag.is_maximal, 1.0, 0.25)
    for _ in range(3):
        weights = weights / _fullest(regions, regions.around @ weights)
    return repaired(regions, weights)


def with_cut_scopes(
    regions: Regions, cover: FloatArray, own: Sequence[FactorGroup], given: Sequence[FactorGroup]
) -> tuple[Regions, FloatArray]:
    """Add, with the weight 0, what is left of the ``given`` factors' scopes in a problem's ``own``.

    Variables with one state left drop out of scopes. In a component that is one region, what remains of a scope
    is no region, yet it is all that joins the factor to the component.
    """
    left, whole = (Regions(regions.variable_count, [group.scopes for group in each]) for each in (own, given))
    missing = np.flatnonzero((left.lengths > 1) & (left.positions_in(regions) < 0) & (left.positions_in(whole) < 0))
    if not len(missing):
        return regions, cover
    return with_regions(regions, cover, left.only(missing))


def with_regions(regions: Regions, cover: FloatArray, blocks: Iterable[IntArray]) -> tuple[Regions, FloatArray]:
    """Add regions with the weight 0, unless they are there."""
    listed = Regions(regions.variable_count, [*regions.blocks.values(), *blocks])
    return listed, sum_by(regions.positions_in(listed), cover, len(listed))


def floors(regions: Regions, each: FloatArray, together: float) -> FloatArray:
    """Return least weights: ``each``, but lowered where those around a hub would add up to more than ``together``."""
    return each / np.maximum(_fullest(regions, regions.around @ each) / together, 1.0)


def _fullest(regions: Regions, loads: FloatArray) -> FloatArray:
    """Return the largest load among each region's variables."""
    return np.concatenate([loads[block.T].max(axis=0) for block in regions.blocks.values()] or [loads])
