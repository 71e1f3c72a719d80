"""Counting numbers of mixed sign: Bethe's, and tree-reweighted ones."""

import numpy as np

from ..model.arrays import FloatArray, IntArray
from .inclusion import strict_supersets
from .regions import RegionDag, Regions

PRESETS = ("bethe", "trw")
_FEWEST_FORESTS = 16


def bethe_numbers(regions: Regions, counted: np.ndarray) -> FloatArray:
    """Give each ``counted`` region what its supersets lack of 1, and the others 0."""
    numbers = np.zeros(len(regions))
    for length in sorted(regions.blocks, reverse=True):
        block = regions.blocks[length]
        own = slice(regions.first_of[length], regions.first_of[length] + len(block))
        rows, supersets = strict_supersets(regions, block)
        numbers[own] = (1.0 - np.bincount(rows, numbers[supersets], len(block))) * counted[own]
    return numbers


def tree_reweighted_numbers(dag: RegionDag, cards: IntArray) -> FloatArray:
    """Weigh each maximal region by its share of a set of spanning forests; singletons make up the rest.

    Each forest prefers the regions used least so far, which spreads the weight and leaves none out.
    """
    regions = dag.regions
    maximal = np.flatnonzero(dag.is_maximal & (regions.lengths > 1))
    free, everything = (cards > 1).tolist(), list(regions)
    scopes = [[v for v in everything[region] if free[v]] for region in maximal]
    uses, forests, rng = np.zeros(len(maximal)), 0, np.random.default_rng(0)
    while forests < _FEWEST_FORESTS or not uses.all():
        uses[_spanning_forest(scopes, np.argsort(uses + rng.random(len(uses))).tolist(), len(cards))] += 1
        forests += 1
    numbers = np.zeros(len(regions))
    numbers[maximal] = uses / forests
    numbers[: len(cards)] = 1.0 - regions.around @ numbers
    return numbers


def _spanning_forest(scopes: list[list[int]], order: list[int], variable_count: int) -> list[int]:
    leader = list(range(variable_count))

    def root(variable: int) -> int:
        while leader[variable] != variable:
            leader[variable] = leader[leader[variable]]
            variable = leader[variable]
        return variable

    chosen, components = [], variable_count
    for candidate in order:
        roots = list(map(root, scopes[candidate]))
        if len(set(roots)) == len(roots):
            chosen.append(candidate)
            for other in roots[1:]:
                leader[other] = roots[0]
                components -= 1
        if components == 1:
            break
    return chosen
