"""The next region graph: new clusters come in, with their intersections, and dead ones go."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from ...model.arrays import BoolArray, FloatArray, IntArray, groups_of, joined, starts_of
from ...model.problem import Problem
from ...runtime.budget import Budget
from ..covers import floors
from ..descent import Iterate
from ..inclusion import inclusions
from ..regions import RegionDag, Regions, blocks_of
from ..reweighting import balanced
from ..routing import routed_dag
from ..wide.partitions import Partitioner, varied

# A grown region is dead below this weight, unless its table spans more than this many nats. Keeping more costs time.
_DEAD_WEIGHT, _FLAT_TABLE = 0.005, 0.1
# Each growth gives maximal regions this weight again. Their messages move in proportion to it, and would freeze.
# Around one variable they get no more than the second number in all, or the cover would forget what it has learnt.
_REVIVED_WEIGHT, _REVIVED_TOGETHER = 0.03, 0.3
# New clusters start with this share of the weight. More would undo a good cover.
_NEW_WEIGHT = 0.25
_WHOLE_SHARE, _TRIES = 0.2, 4
# The mean number of grown regions around a variable. Their intersections number its square, and more gain little.
_MOST_AROUND = 20
# A graph that is too large for memory tries again with this share of its grown regions.
_SHARE_SPARED = 0.75
# The estimated work of making a graph: a fixed part, and one for each pair of a region and a variable.
_SECONDS_TO_JOIN, _SECONDS_PER_PAIR = 5e-3, 4e-6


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
    """Join ``base``, the living regions of ``iterate`` and the new ``clusters``. Return the graph and a cover.

    While a sweep would visit more than ``most_visited`` entries, the least useful regions go, and then new ones.
    """
    wiring, old, old_cover = iterate.dual.wiring, iterate.dual.wiring.dag.regions, iterate.dual.cover
    outer, inner = _living(base, iterate)
    while True:
        budget.check()
        fresh = Regions(base.variable_count, blocks_of(clusters))
        closed = _closed(base, [*old.only(outer), *(block for length, block in fresh.blocks.items() if length > 1)])
        useful = inner[(old_cover[inner] > _DEAD_WEIGHT)]
        regions = Regions(base.variable_count, [*closed.blocks.values(), *old.only(useful)])
        # Regions that have no place in the new graph are at -1, the spare entry.
        weights, positions = np.zeros(len(regions) + 1), fresh.positions_in(regions)
        weights[old.positions_in(regions)] = old_cover * (1 - _NEW_WEIGHT)
        weights[positions] += _NEW_WEIGHT
        revived = floors(regions, _REVIVED_WEIGHT * _is_maximal(regions), _REVIVED_TOGETHER)
        cover = balanced(regions, np.maximum(weights[:-1], revived), budget)
        sizes = regions.sizes(wiring.cards)
        dag = routed_dag(regions, sizes, cover)
        budget.charge(_SECONDS_TO_JOIN + _SECONDS_PER_PAIR * regions.members.nnz)
        if sizes[dag.parents].sum() <= most_visited or not (len(outer) or len(inner) or clusters):
            return dag, cover
        if len(outer):
            states = np.cumsum(wiring.sizes[outer])
            outer = outer[states <= _SHARE_SPARED * states[-1]]
        else:
            inner, clusters = inner[:0], clusters[: int(_SHARE_SPARED * len(clusters))]


def _living(base: Regions, iterate: Iterate) -> tuple[IntArray, IntArray]:
    """Return the maximal grown regions that still serve, and the other grown ones; the most useful first.

    A maximal region without weight may yet rule out beliefs that the others allow. Its table then is not flat.
    """
    wiring, cover = iterate.dual.wiring, iterate.dual.cover
    regions, spans = wiring.dag.regions, np.zeros(len(cover))
    for block in wiring.blocks:
        spans[block.regions] = np.ptp(block.view(iterate.state), axis=0)
    grown = np.delete(np.arange(len(regions)), base.positions_in(regions))
    grown = grown[np.argsort(-(cover * regions.lengths / wiring.sizes)[grown], kind="stable")]
    is_maximal = wiring.dag.is_maximal[grown]
    outer, inner = grown[is_maximal & ((cover > _DEAD_WEIGHT) | (spans > _FLAT_TABLE))[grown]], grown[~is_maximal]
    room = _MOST_AROUND * (wiring.cards > 1).sum()
    return outer[np.cumsum(regions.lengths[outer]) <= room], inner[np.cumsum(regions.lengths[inner]) <= room]


def _is_maximal(regions: Regions) -> BoolArray:
    return np.bincount(inclusions(regions)[0], minlength=len(regions)) == 0


def _closed(base: Regions, clusters: list[IntArray]) -> Regions:
    """Return ``base``, the clusters, and the clusters' intersections with either."""
    count = base.variable_count
    outer = Regions(count, [*base.blocks.values(), *clusters])
    return Regions(count, [*outer.blocks.values(), *_overlaps(Regions(count, clusters), outer)])


def _overlaps(grown: Regions, others: Regions) -> list[IntArray]:
    """Return what a grown region shares with any other, where that is two variables or more.

    Without these, a cluster that holds part of a factor's scope is free to ignore that factor.
    """
    first, second = (grown.members @ others.around > 1).nonzero()
    shared = grown.members[first].multiply(others.members[second]).tocsr()
    lengths = np.diff(shared.indptr)
    starts, variables = starts_of(lengths), shared.indices.astype(np.intp)
    return [variables[starts[rows, None] + np.arange(lengths[rows[0]])] for rows in groups_of(lengths)]
