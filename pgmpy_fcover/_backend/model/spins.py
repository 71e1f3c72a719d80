"""A binary pairwise problem as an Ising model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..runtime import prices
from ..runtime.budget import Budget
from .arrays import FloatArray, IntArray, joined, sum_by
from .problem import Problem

# The relative error of one floating-point operation is at most this.
UNIT_ROUNDOFF = 2.0**-53
# From this mean degree on, regions and clusters leave out so many couplings that methods for dense models win.
_DENSE_DEGREE = 10


class Spins(NamedTuple):
    """The log score of ``x`` in {-1, 1} is ``constant + fields @ x + x @ couplings @ x / 2``, to within ``error``.

    Spin ``i`` is the problem's variable ``variables[i]``, and is 1 in its state 1.
    """

    couplings: csr_array
    fields: FloatArray
    constant: float
    error: float
    variables: IntArray

    @property
    def rms_fields(self) -> FloatArray:
        """The root mean square of each spin's local field, if the others are random."""
        return np.sqrt((self.couplings**2).sum(axis=1) + self.fields**2)


def is_ising(problem: Problem) -> bool:
    """Whether every variable has at most two states, and every table at most two variables and no zero."""
    shapes = {tables.shape[1:] for _, tables in problem.groups}
    return (2, 2) in shapes and shapes <= {(2,), (2, 2)} and problem.cards.max() == 2 and not problem.has_zeros


def is_dense_ising(problem: Problem) -> bool:
    ends = sum(scopes.size for scopes, _ in problem.groups if scopes.shape[1] == 2)
    return ends >= _DENSE_DEGREE * problem.free_count and is_ising(problem)


def spins_of(problem: Problem, budget: Budget) -> Spins:
    variables, spin_of = np.flatnonzero(problem.cards > 1), np.cumsum(problem.cards > 1) - 1
    count, signs, constant = len(variables), np.array([-1.0, 1.0]), problem.constant
    fields, ends, strengths, size = np.zeros(count), [], [], abs(constant)
    for scopes, given in problem.groups:
        budget.check()
        budget.charge(prices.GROUP + prices.COPIED * given.size)
        tables, own = np.asarray(given) / given[0].size, spin_of[scopes]
        constant, size = constant + float(tables.sum()), size + float(np.abs(tables).sum())
        for axis, spins in enumerate(own.T, start=1):
            fields += sum_by(spins, np.moveaxis(tables, axis, -1).reshape(len(own), -1, 2).sum(axis=1) @ signs, count)
        if own.shape[1] == 2:
            ends.append(own)
            strengths.append(tables @ signs @ signs)
    one, other = np.concatenate(ends).T
    couplings = csr_array((np.tile(joined(strengths), 2), (np.r_[one, other], np.r_[other, one])), shape=(count, count))
    # A field adds up a term for each neighbour. The constant is summed pairwise, which takes under 64 steps.
    steps = 64 + 2 * int(np.diff(couplings.indptr).max())
    return Spins(couplings, fields, constant, 2 * steps * UNIT_ROUNDOFF * size, variables)
