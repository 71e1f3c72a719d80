"""Check new log tables for a model's scopes, alone or in a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.model.arrays import FloatArray
from .._backend.model.problem import FactorGroup
from .._backend.model.shared import SharedTables
from .._limits import LARGEST_LOG
from . import array_checks


class NewTables:
    """An array for each group: ``(factors, *shape)``, a batch of those, or the one table that the group shares.

    ``batch`` has the length of the batch, if there is one, and ``problems`` the stacked tables of each problem.
    """

    def __init__(self, groups: Sequence[FactorGroup], given: Any) -> None:
        if not isinstance(given, list | tuple):
            raise TypeError(f"log_tables must be a list with an array for each group, not a {type(given).__name__}.")
        if len(given) != len(groups):
            shapes = [tables.shape for _, tables in groups]
            raise ValueError(f"log_tables has {len(given)} array(s), and needs one for each of the shapes {shapes}.")
        self._groups = groups
        self._arrays = [
            _checked(group, own, number) for number, (group, own) in enumerate(zip(groups, given, strict=True))
        ]
        lengths = {len(own) for (_, tables), own in zip(groups, self._arrays, strict=True) if own.ndim > tables.ndim}
        if len(lengths) > 1:
            raise ValueError(f"The batches in log_tables have different lengths: {sorted(lengths)}.")
        self.batch, self.shapes = tuple(lengths), [own.shape for own in self._arrays]
        self.problems = [self._problem(place) for place in range(max(lengths, default=1))]

    def gradients(self, stacked: Sequence[FloatArray]) -> list[FloatArray]:
        """Return the gradients of each problem by the given arrays, from those by its stacked tables."""
        gradients = []
        for (_, tables), given, own in zip(self._groups, self._arrays, stacked, strict=True):
            if isinstance(tables, SharedTables) and given.ndim < tables.ndim:
                own = np.tensordot(own, tables.scales, (1, 0))
            gradients.append(own)
        return gradients

    def _problem(self, place: int) -> list[FloatArray]:
        problem: list[FloatArray] = []
        for (_, tables), own in zip(self._groups, self._arrays, strict=True):
            if isinstance(tables, SharedTables) and own.ndim < tables.ndim:
                own = np.asarray(SharedTables(own, array_checks.checked_scales(own, tables.scales, len(problem))))
            problem.append(own[place] if own.ndim > tables.ndim else own)
        if not all(-LARGEST_LOG <= own.min() <= own.max() <= LARGEST_LOG for own in problem):
            problem = [own.copy() for own in problem]
            try:
                for number, own in enumerate(problem):
                    array_checks.check_logs(own, number)
                array_checks.zero_the_penalties(problem)
            except ValueError as error:
                raise ValueError(f"At place {place} of the batch: {error}" if self.batch else str(error)) from None
        return problem


def _checked(group: FactorGroup, given: Any, number: int) -> FloatArray:
    own, shape = array_checks.numeric_array(given, f"log_tables[{number}]"), group.tables.shape
    is_shared = isinstance(group.tables, SharedTables)
    if shape not in (own.shape, own.shape[1:]) and not (is_shared and own.shape == shape[1:]):
        shared = f", or {shape[1:]} for the table that its factors share" if is_shared else ""
        raise ValueError(
            f"log_tables[{number}] has the shape {own.shape}, and must have {shape}, "
            f"with or without a batch in front{shared}."
        )
    return own.astype(np.float64, copy=False)
