"""Moves that change many variables at once, by a minimum cut: fusion of two assignments, and alpha expansion."""

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import BoolArray, FloatArray, IntArray, groups_of
from ..model.graph import source_side
from ..runtime import prices
from ..runtime.budget import Budget
from .links import Links

# Expansion moves are offered this many states for each variable, those of highest belief.
_OFFERED = 2
# The threshold for that is read off this many beliefs.
_SAMPLED = 100_003
# A cut cannot be interrupted, so one decides at most this many variables.
_MOST_AT_ONCE = 2**15
# Capacities are whole numbers. A typical one has this size, and none exceeds the second.
_TYPICAL_CAPACITY, _LARGEST_CAPACITY = 2**14, 2**29
# A zero counts as this log.
_FORBIDDEN = -1e6


def fuse(links: Links, assignment: IntArray, variables: IntArray, proposed: IntArray, budget: Budget) -> float:
    """Give some of the ``variables`` their ``proposed`` states, in place, and return the gain in log score."""
    differs, gain = assignment[variables] != proposed, 0.0
    variables, proposed = variables[differs], proposed[differs]
    for first in range(0, len(variables), _MOST_AT_ONCE):
        if budget.expired:
            break
        own = slice(first, first + _MOST_AT_ONCE)
        gain += _fuse(links, assignment, variables[own], proposed[own], budget)
    return gain


def expansion_seconds(variables: int) -> float:
    return 2 * _OFFERED * prices.STEP * variables


def expand(links: Links, assignment: IntArray, beliefs: FloatArray, budget: Budget) -> float:
    """Make an expansion move for each label. Only states of high belief take part, so that the cuts are small."""
    budget.charge(prices.STREAMED * len(beliefs))
    sample = beliefs[np.arange(_SAMPLED) * len(beliefs) // _SAMPLED] if len(beliefs) > _SAMPLED else beliefs
    left_out = max(1 - _OFFERED * len(assignment) / len(beliefs), 0.0)
    offered = np.flatnonzero(beliefs >= np.sort(sample)[int(left_out * len(sample))])
    variables = np.searchsorted(links.problem.state_starts, offered, "right") - 1
    labels, gain = offered - links.problem.state_starts[variables], 0.0
    for alike in groups_of(labels):
        gain += fuse(links, assignment, variables[alike], labels[alike], budget)
    return gain


def _fuse(links: Links, assignment: IntArray, variables: IntArray, proposed: IntArray, budget: Budget) -> float:
    """The variables ascend. An edge that a cut cannot express is charged more where just one end changes."""
    count, starts, old = len(variables), links.problem.state_starts[variables], assignment[variables]
    around, own = links.around(variables)
    neighbours = links.arrays.neighbours[around]
    other = np.searchsorted(variables, neighbours).clip(max=count - 1)
    is_inner = variables[other] == neighbours
    once = ~is_inner | (own < other)
    around, own, other, theirs, is_inner = (
        each[once] for each in (around, own, other, assignment[neighbours], is_inner)
    )
    budget.charge(prices.SETUP + prices.STEP * len(around))

    def logs(rows: BoolArray | slice, states: IntArray, other_states: IntArray) -> FloatArray:
        return np.maximum(links.logs(around[rows], states[own[rows]], other_states), _FORBIDDEN)

    neither, first = (logs(slice(None), states, theirs) for states in (old, proposed))
    second, both = (logs(is_inner, states, proposed[other[is_inner]]) for states in (old, proposed))
    gains = np.maximum(links.unary[starts + proposed], _FORBIDDEN) - np.maximum(links.unary[starts + old], _FORBIDDEN)
    gains += np.bincount(own[~is_inner], (first - neither)[~is_inner], count)
    own, other, neither, first = own[is_inner], other[is_inner], neither[is_inner], first[is_inner]
    # An edge is a gain for each end that changes, less a penalty if just one does.
    penalties, half = (neither + both - first - second) / 2, (both - neither) / 2
    skew = (first - second) / 2
    gains += np.bincount(own, half + skew, count) + np.bincount(other, half - skew, count)
    changes = _best_side(gains, own, other, np.maximum(penalties, 0.0))
    gain = float(gains[changes].sum() - penalties[changes[own] != changes[other]].sum())
    if gain > 0:
        assignment[variables[changes]] = proposed[changes]
    return max(gain, 0.0)


def _best_side(gains: FloatArray, one: IntArray, other: IntArray, penalties: FloatArray) -> BoolArray:
    """Return the nodes whose gains, less the penalties of the edges that leave them, are largest up to rounding."""
    count, nodes, is_gain = len(gains), np.arange(len(gains)), gains > 0
    if not is_gain.any():
        return is_gain
    sizes = np.concatenate([penalties, penalties, np.abs(gains)])
    room = np.rint(np.minimum(sizes * (_TYPICAL_CAPACITY / np.median(sizes[sizes > 0])), _LARGEST_CAPACITY))
    tails = np.concatenate([one, other, np.where(is_gain, count, nodes)], dtype=np.int32)
    heads = np.concatenate([other, one, np.where(is_gain, nodes, count + 1)], dtype=np.int32)
    network = csr_array((room.astype(np.int32), (tails, heads)), shape=(count + 2,) * 2)
    return source_side(network, count, count + 1)[:count]
