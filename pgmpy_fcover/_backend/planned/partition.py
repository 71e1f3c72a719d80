"""The interface of all planned evaluations: log tables go in, and a bound on ln Z comes out with its gradient."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import FloatArray
from ..runtime.budget import Budget

NO_PARAMETERS: FloatArray = np.zeros(0)


class Bound(NamedTuple):
    """An upper bound on ln Z, with its gradient by the entries and by the variational parameters.

    For a batch, there is a value for each problem, and the ``marginals`` have a column for each.
    """

    value: Any
    marginals: FloatArray
    variational_gradient: FloatArray = NO_PARAMETERS


class Partition(ABC):
    """Bounds ln Z for any entries of a `Layout`, at any value of its variational parameters, if it has such."""

    exact: bool = True
    price: float
    first_variational: FloatArray = NO_PARAMETERS
    # How many sets of entries `at` should get at once, as the columns of a matrix. With 0, it takes only vectors.
    batch_size: int = 0

    @abstractmethod
    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        """Return the bound for these entries, and charge the price."""

    def variational_scales(self) -> FloatArray:
        """Return steps in the variational parameters along which the latest bound curves about equally."""
        return NO_PARAMETERS

    def tightened(self, logs: FloatArray, passes: int | None, budget: Budget) -> Bound:
        """Return the bound for each column of entries. One that moves its own parameters makes so many ``passes``."""
        if self.batch_size < 2 or logs.shape[1] < 2:
            return side_by_side([self.at(column, self.first_variational, budget) for column in logs.T])
        parts = np.array_split(logs, -(-logs.shape[1] // self.batch_size), axis=1)
        return side_by_side([self.at(np.ascontiguousarray(part), self.first_variational, budget) for part in parts])


def side_by_side(bounds: list[Bound]) -> Bound:
    """Join bounds, or batches of them, into one batch."""
    return Bound(np.hstack([each.value for each in bounds]), np.column_stack([each.marginals for each in bounds]))
