"""Theorem 4 of the paper: the same sweeps for counting numbers of mixed sign, such as Bethe's, which give no bound.

They need not converge. If they do, the beliefs are a stationary point of ``sum_r <b_r, phi_r> + c_r H(b_r)``.
"""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..model.arrays import FloatArray, IntArray
from ..runtime.budget import Budget
from .descent import Iterate
from .dual import Dual
from .inclusion import strict_supersets
from .regions import RegionDag, Regions

# The iteration has converged once beliefs disagree, and change, by less than this.
_AGREEMENT = 1e-9
_SWEEPS_BETWEEN_CHECKS = 5
# The iteration has diverged once a message is this large.
_LARGEST_MESSAGE = 1e7
PRESETS = ("bethe", "trw")
# Tree-reweighted numbers average over at least this many spanning forests.
_FEWEST_FORESTS = 16


def find_stationary_point(dual: Dual, damping: float, budget: Budget) -> Iterate:
    """Sweep with damping until the beliefs agree, and return the objective's value at the beliefs."""
    wiring = dual.wiring
    state, converged = wiring.blank_state(), False
    while not converged and not budget.expired:
        trial = state.copy()
        for _ in range(_SWEEPS_BETWEEN_CHECKS):
            dual.sweep(trial, 1.0 - damping)
        budget.charge((_SWEEPS_BETWEEN_CHECKS + 2) * wiring.sweep_seconds)
        if not np.abs(trial[len(wiring.potentials) :]).max(initial=0.0) < _LARGEST_MESSAGE:
            break
        # Agreement alone is blind to regions of weight 0, so the beliefs must also have come to rest.
        beliefs = dual.beliefs(trial)
        converged = dual.disagreement(beliefs) < _AGREEMENT and np.abs(beliefs - dual.beliefs(state)).max() < _AGREEMENT
        state = trial
    return Iterate(dual, state, dual.primal(dual.beliefs(state)), bool(converged))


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
    trees, chosen = DisjointSet(range(variable_count)), []
    for candidate in order:
        scope = scopes[candidate]
        if trees.n_subsets > 1 and len({trees[variable] for variable in scope}) == len(scope):
            chosen.append(candidate)
            for other in scope[1:]:
                trees.merge(scope[0], other)
    return chosen
