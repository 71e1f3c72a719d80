"""The next region graph: add clusters with their intersections, drop useless regions, and carry the messages over.

A message is added to one table and taken from another, so any set of them leaves the dual a bound.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ...minibucket.circuit import COMPILING_PASSES
from ...model.arrays import BoolArray, FloatArray, IntArray, joined, ragged_range, starts_of, sum_by
from ...model.problem import Problem
from ...runtime import prices
from ...runtime.allowances import ATTEMPT_SHARE
from ...runtime.budget import Budget
from ..covers import floors
from ..descent import Iterate
from ..inclusion import inclusions
from ..regions import RegionDag, Regions, blocks_of, shared_rows
from ..reweighting import balanced
from ..routing import routed_dag
from ..wide.partitions import Partitioner, varied
from ..wiring import Messages, Wiring

# A grown region is dropped below this weight, unless its log table spans more than this many nats.
_DROPPED_WEIGHT = 0.005
_FLAT_TABLE = 0.1
# Each growth gives maximal regions at least this weight, since their messages move in proportion to it.
_LEAST_MAXIMAL_WEIGHT = 0.03
# New clusters start with this share of the weight. The least weights around a variable add up to no more.
_NEW_WEIGHT = 0.25
# Each pair in a factor is credited with this share of the factor's total correlation.
_WHOLE_SHARE = 0.2
# The best of this many random partitions is taken.
_TRIES = 4
# A variable lies in at most this many grown regions on average, since their intersections grow with the square.
_MOST_AROUND = 20


def dependence_of(problem: Problem, iterate: Iterate) -> tuple[csr_array, FloatArray]:
    """Return the pairs of variables that share a factor, as rows, and their mutual information in its belief."""
    wiring, beliefs = iterate.dual.wiring, iterate.dual.beliefs(iterate.state)
    regions, pairs, strengths = wiring.dag.regions, [], []
    # A component that is one region has no singletons, and nothing to gain.
    has_singleton = regions.find(np.arange(len(problem.cards))[:, None]) >= 0
    for scopes, tables in problem.groups:
        scopes, axes = scopes[has_singleton[scopes[:, 0]]], range(1, tables.ndim)
        entries = wiring.entries_of(regions.find(scopes)[:, None], np.arange(tables[0].size))
        joints = beliefs[entries].reshape(-1, *tables.shape[1:])
        singles = [_entropies(joints, [axis]) for axis in axes]
        # Pairs alone miss a parity, so they also share a little of the whole factor's dependence.
        shared = _WHOLE_SHARE * (sum(singles) - _entropies(joints, axes)) / len(axes)
        for one, other in itertools.combinations(axes, 2):
            pairs.append(scopes[:, [one - 1, other - 1]].ravel())
            strengths.append(singles[one - 1] + singles[other - 1] - _entropies(joints, [one, other]) + shared)
    ends, strength = joined(pairs), np.maximum(joined(strengths, float), 1e-12)
    members = np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)
    return csr_array(members, shape=(len(strength), len(problem.cards))), strength


def clusters_of(
    pairs: csr_array, strengths: FloatArray, cards: IntArray, max_states: int, rng: np.random.Generator, budget: Budget
) -> list[IntArray]:
    """Return the partition that cuts the least dependence, of a few into clusters of at most ``max_states``."""
    partitioner = Partitioner(pairs, cards, np.arange(len(cards)), tabulates=True)

    def cut(clusters: list[IntArray]) -> float:
        label = np.repeat(np.arange(len(clusters)), list(map(len, clusters)))[np.argsort(joined(clusters))]
        return float(strengths @ (label[pairs.indices[::2]] != label[pairs.indices[1::2]]))

    tries = (partitioner.partition(varied(strengths, rng), max_states, budget) for _ in range(_TRIES))
    return min(([region.variables for region in regions] for regions in tries), key=cut)


def _entropies(joints: FloatArray, kept: Sequence[int]) -> FloatArray:
    marginals = joints.sum(axis=tuple(axis for axis in range(1, joints.ndim) if axis not in kept))
    return entr(marginals).sum(axis=tuple(range(1, marginals.ndim)))


def next_graph(
    base: Regions, iterate: Iterate, clusters: list[IntArray], most_visited: float, budget: Budget
) -> tuple[RegionDag, FloatArray]:
    """Join ``base``, the useful regions of ``iterate`` and the new ``clusters``. Return the graph and a cover.

    While a sweep would visit more than ``most_visited`` entries, the least useful regions go, and then new ones.
    """
    wiring, old, old_cover = iterate.dual.wiring, iterate.dual.wiring.dag.regions, iterate.dual.cover
    outer, inner = _useful(base, iterate)
    while True:
        budget.check()
        fresh = Regions(base.variable_count, blocks_of(clusters))
        closed = _closed(base, [*old.only(outer), *(block for length, block in fresh.blocks.items() if length > 1)])
        useful = inner[(old_cover[inner] > _DROPPED_WEIGHT)]
        regions = Regions(base.variable_count, [*closed.blocks.values(), *old.only(useful)])
        # Regions that have no place in the new graph are at -1, the spare entry.
        weights, positions = np.zeros(len(regions) + 1), fresh.positions_in(regions)
        weights[old.positions_in(regions)] = old_cover * (1 - _NEW_WEIGHT)
        weights[positions] += _NEW_WEIGHT
        least = floors(regions, _LEAST_MAXIMAL_WEIGHT * _is_maximal(regions), _NEW_WEIGHT)
        cover = balanced(regions, np.maximum(weights[:-1], least), budget)
        sizes = regions.sizes(wiring.cards)
        dag = routed_dag(regions, sizes, cover)
        budget.charge(2 * prices.SETUP + prices.FACTOR * regions.members.nnz)
        if sizes[dag.parents].sum() <= most_visited or not (len(outer) or len(inner) or clusters):
            return dag, cover
        if len(outer):
            states = np.cumsum(wiring.sizes[outer])
            outer = outer[states <= ATTEMPT_SHARE * states[-1]]
        else:
            inner, clusters = inner[:0], clusters[: int(ATTEMPT_SHARE * len(clusters))]


def _useful(base: Regions, iterate: Iterate) -> tuple[IntArray, IntArray]:
    """Return the maximal grown regions that still lower the bound, and the other grown ones; the most useful first.

    A maximal region without weight may yet rule out beliefs that the others allow. Its table then is not flat.
    """
    wiring, cover = iterate.dual.wiring, iterate.dual.cover
    regions, spans = wiring.dag.regions, np.zeros(len(cover))
    for block in wiring.blocks:
        spans[block.regions] = np.ptp(block.view(iterate.state), axis=0)
    grown = np.delete(np.arange(len(regions)), base.positions_in(regions))
    grown = grown[np.argsort(-(cover * regions.lengths / wiring.sizes)[grown], kind="stable")]
    is_maximal = wiring.dag.is_maximal[grown]
    outer, inner = grown[is_maximal & ((cover > _DROPPED_WEIGHT) | (spans > _FLAT_TABLE))[grown]], grown[~is_maximal]
    room = _MOST_AROUND * (wiring.cards > 1).sum()
    return outer[np.cumsum(regions.lengths[outer]) <= room], inner[np.cumsum(regions.lengths[inner]) <= room]


def _is_maximal(regions: Regions) -> BoolArray:
    return np.bincount(inclusions(regions)[0], minlength=len(regions)) == 0


def _closed(base: Regions, clusters: list[IntArray]) -> Regions:
    """Return ``base``, the clusters, and the clusters' intersections with either, of two variables or more.

    Without those, a cluster that holds part of a factor's scope would be free to ignore that factor.
    """
    count = base.variable_count
    grown, outer = Regions(count, clusters), Regions(count, [*base.blocks.values(), *clusters])
    first, second = (grown.members @ outer.around > 1).nonzero()
    return Regions(count, [*outer.blocks.values(), *shared_rows(grown.members[first], outer.members[second])])


def rewired(problem: Problem, iterate: Iterate, dag: RegionDag, budget: Budget) -> Wiring:
    """Compile ``dag`` so that its blank state holds the messages of ``iterate``."""
    messages = _messages_for(dag.regions, iterate.dual.wiring, iterate.state)
    wiring = Wiring(problem, dag, messages)
    budget.charge(4 * prices.SETUP + COMPILING_PASSES * wiring.sweep_seconds)
    return wiring


def _messages_for(regions: Regions, wiring: Wiring, state: FloatArray) -> Messages:
    """Return the messages behind ``state`` whose two ends are among ``regions``, numbered as there."""
    children, parents, states, values = _entries(wiring, state)
    position = wiring.dag.regions.positions_in(regions)
    children, parents = position[children], position[parents]
    kept = (children >= 0) & (parents >= 0)
    pairs, pair = np.unique(children[kept] * len(regions) + parents[kept], return_inverse=True)
    senders, receivers = np.divmod(pairs, len(regions))
    starts = starts_of(regions.sizes(wiring.cards).astype(np.intp)[senders])
    return Messages(senders, receivers, sum_by(starts[pair] + states[kept], values[kept], starts[-1]))


def _entries(wiring: Wiring, state: FloatArray) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
    """Return the sender, the receiver, the sender's state and the value of every entry of every message."""
    children, parents, states, values = [], [], [], []
    for step, span in zip(wiring.steps, wiring.message_slices, strict=True):
        children.append(step.region_of_entry[step.entry_of_column])
        parents.append(step.parent_of_column)
        states.append(wiring.states_at(step.region_of_entry, step.child_entries)[step.entry_of_column])
        values.append(state[span])
    if (earlier := wiring.inherited) is not None:
        pair, own_state = ragged_range(wiring.sizes[earlier.children])
        children.append(earlier.children[pair])
        parents.append(earlier.parents[pair])
        states.append(own_state)
        values.append(earlier.values)
    return joined(children), joined(parents), joined(states), joined(values, float)
