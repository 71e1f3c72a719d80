"""What both Gibbs samplers do to the tables: zeros become penalties, and binary pairs become linear couplings."""

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import FloatArray, IntArray, sum_by
from ..model.problem import FactorGroup


def with_penalty(group: FactorGroup, penalty: float) -> FactorGroup:
    """Let a zero count as ``penalty`` nats below its table's smallest positive entry."""
    if not group.with_zeros.any():
        return group
    floors = (group.troughs - penalty).reshape(-1, *[1] * group.scopes.shape[1])
    return FactorGroup(group.scopes, np.maximum(group.tables, floors))


def is_binary_pair(group: FactorGroup) -> bool:
    return group.tables.shape[1:] == (2, 2)


def couplings_of(pairs: list[FactorGroup], rows: IntArray, count: int) -> tuple[csr_array, FloatArray]:
    """Return J and b: state 1 of a variable gains ``b + J @ states`` over its state 0. ``rows`` renumbers them."""
    if not pairs:
        return csr_array((count, count)), np.zeros(count)
    scopes, tables = map(np.concatenate, zip(*pairs, strict=True))
    first, second = rows[scopes.T]
    gains = np.concatenate([tables[:, 1, 0], tables[:, 0, 1]]) - np.tile(tables[:, 0, 0], 2)
    strengths = tables[:, 1, 1] + tables[:, 0, 0] - tables[:, 0, 1] - tables[:, 1, 0]
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return csr_array((np.tile(strengths, 2), ends), shape=(count, count)), sum_by(ends[0], gains, count)
