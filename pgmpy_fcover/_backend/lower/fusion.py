"""Take the better of two product distributions, patch by patch."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from ..model.arrays import FloatArray, IntArray, sum_by
from ..model.beliefs import table_means
from ..model.graph import adjacency_of
from ..model.problem import Problem

# Beliefs that differ by less than this, in total variation, count as the same. Less would join patches up.
_DIFFERENCE = 0.35


def fused(problem: Problem, kept: FloatArray, other: FloatArray) -> FloatArray:
    """Return ``kept``, with ``other``'s beliefs wherever that raises the mean field bound. No table may have a zero.

    A patch is a connected set of variables on which the two differ. No table touches two, so each gains by itself.
    """
    owner, count = problem.state_owner, len(problem.cards)
    differs = np.bincount(owner, np.abs(kept - other)) > 2 * _DIFFERENCE
    other = np.where(differs[owner], other, kept)
    gains = sum_by(owner, entr(other) - entr(kept))
    links: list[IntArray] = []
    for scopes, tables in problem.groups:
        rows = np.flatnonzero(differs[scopes].any(axis=1))
        scopes, tables = scopes[rows], tables[rows]
        first = scopes[np.arange(len(rows)), differs[scopes].argmax(axis=1)]
        gains += sum_by(
            first, table_means(problem, other, scopes, tables) - table_means(problem, kept, scopes, tables), count
        )
        links += [np.column_stack([first, column])[differs[column]] for column in scopes.T]
    patches = connected_components(adjacency_of(count, links), directed=False)[1]
    return np.where(sum_by(patches, gains)[patches[owner]] > 0, other, kept)
