"""Make rounded CPDs sum to 1, so that one elimination gives what pgmpy finds by leaving out barren nodes.

pgmpy answers each question from the ancestors of its variables alone. If CPDs do not quite sum to 1, that differs from
a sum over the whole network. So such a CPD is scaled down until no column exceeds 1, and its node gets one more
state, which takes the remainder. Its descendants pass that state on. A node in an ordinary state then has all its
ancestors in ordinary states, and every other node sums to exactly 1.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._backend.model.arrays import FloatArray, IntArray
from .._backend.model.problem import FactorGroup, group_factors
from .._backend.model.softmax import log_of
from .network import Network

# Sums that are this near to 1, or to each other, differ only by the rounding of floats.
_ROUNDING = 1e-14


class Normalised(NamedTuple):
    """Tables for some nodes, and the nats that were taken off each. The other nodes have one state."""

    cards: IntArray
    groups: list[FactorGroup]
    log_scales: FloatArray


def normalised(network: Network, nodes: Collection[int], barren: Collection[int], *, for_marginals: bool) -> Normalised:
    """Return the tables of ``nodes``, of which the ``barren`` ones may have no observed descendant.

    If only marginals are wanted of a network that is all but normalised, only leaves get a remainder, since more
    states in inner nodes make every table of the elimination larger.
    """
    log_scales, is_kept = np.zeros(len(network.cards)), np.isin(np.arange(len(network.cards)), list(nodes))
    cards = np.where(is_kept, network.cards, 1)
    if network.parents is None:
        return Normalised(cards, network.centred_groups, log_scales)
    if not network.drift or not barren:
        groups = (group.only(is_kept[group.scopes[:, 0]]) for group in network.groups)
        return Normalised(cards, [group for group in groups if len(group.scopes)], log_scales)
    inner = {parent for node in nodes for parent in network.parents[node]}
    left_alone, factors = inner if for_marginals and network.is_normalised else (), []
    for node in sorted(nodes, key=network.depths.__getitem__):
        scope, logs = network.cpd(node)
        sums = np.log(np.exp(logs).sum(axis=0)) if node in barren and node not in left_alone else np.zeros(())
        log_scales[node] = peak = sums.max() if np.abs(sums).max() > _ROUNDING else 0.0
        if np.ptp(sums) > _ROUNDING or tuple(cards[list(scope)]) != logs.shape:
            cards[node] += 1
            table, ordinary = np.full(cards[list(scope)], -np.inf), tuple(map(slice, logs.shape))
            table[-1] = 0.0
            table[-1, ...][ordinary[1:]] = log_of(np.maximum(-np.expm1(sums - peak), 0.0))
            table[ordinary] = logs - peak
            factors.append((scope, table))
        else:
            factors.append((scope, logs - peak))
    return Normalised(cards, group_factors(factors), log_scales)
