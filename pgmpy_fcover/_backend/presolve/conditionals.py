"""Draw variables that were summed out, given their neighbours at that time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import CACHED_ENTRIES, LOWEST, TINY, FloatArray, IntArray, joined, starts_of, strides_of
from ..model.problem import FactorGroup


class _DrawLevel(NamedTuple):
    """Variables with one number of states that are independent given the later ones."""

    variables: IntArray
    given: IntArray
    strides: csr_array
    first_rows: IntArray
    thresholds: FloatArray
    likeliest: IntArray


class Conditionals:
    """Waves of buckets, in the order in which they were summed. No bucket holds another's variable of the same wave.

    A bucket is the product of a variable's tables, in logs. As in a CPD, the variable comes first in its scope.
    """

    def __init__(self, waves: list[list[FactorGroup]]) -> None:
        self._waves = waves

    @property
    def blocks(self) -> list[IntArray]:
        """The buckets' scopes."""
        return [scopes for wave in self._waves for scopes, _ in wave]

    def fill(self, states: IntArray, rng: np.random.Generator | None) -> None:
        """Write draws into the variables' rows of ``states``; without ``rng``, the likeliest states."""
        for level in self._levels:
            step = max(1, CACHED_ENTRIES // len(level.variables))
            for start in range(0, states.shape[1], step):
                batch = states[:, start : start + step]
                rows = level.strides @ batch[level.given] + level.first_rows[:, None]
                if rng is None:
                    batch[level.variables] = level.likeliest[rows]
                else:
                    uniform = rng.random(rows.shape)
                    batch[level.variables] = sum(uniform >= threshold[rows] for threshold in level.thresholds)

    def fill_beliefs(self, beliefs: FloatArray, state_starts: IntArray) -> None:
        """Write each variable's belief into a vector over states, as if those it was summed with were independent."""
        for scopes, logs in (group for wave in reversed(self._waves) for group in wave):
            own, *given = (
                state_starts[scopes[:, axis]] + np.arange(n)[:, None] for axis, n in enumerate(logs.shape[1:])
            )
            table = _weights(np.moveaxis(logs, 0, -1))
            table /= np.maximum(table.sum(axis=0), 1.0)
            for states in reversed(given):
                # The floor keeps some probability where the beliefs together allow no row.
                table = (table * (beliefs[states] + 1e-12)).sum(axis=-2)
            beliefs[own] = table / np.maximum(table.sum(axis=0), TINY)

    @cached_property
    def _levels(self) -> list[_DrawLevel]:
        return [
            _level_of([group for group in wave if group.tables.shape[1] == card])
            for wave in reversed(self._waves)
            for card in sorted({tables.shape[1] for _, tables in wave})
        ]


def _weights(logs: FloatArray) -> FloatArray:
    return np.exp(logs - np.maximum(logs.max(axis=0), LOWEST))


def _level_of(groups: list[FactorGroup]) -> _DrawLevel:
    logs = np.concatenate([tables.swapaxes(0, 1).reshape(tables.shape[1], -1) for _, tables in groups], axis=1)
    sums, counts = _weights(logs).cumsum(axis=0), [len(scopes) for scopes, _ in groups]
    given, columns = np.unique(joined([scopes[:, 1:].ravel() for scopes, _ in groups]), return_inverse=True)
    strides = joined([np.tile(strides_of(tables.shape[2:]), len(tables)) for _, tables in groups]).astype(np.intp)
    starts = starts_of(np.repeat([scopes.shape[1] - 1 for scopes, _ in groups], counts))
    return _DrawLevel(
        joined([scopes[:, 0] for scopes, _ in groups]),
        given,
        csr_array((strides, columns, starts), shape=(sum(counts), len(given))),
        starts_of(np.repeat([tables[0, 0].size for _, tables in groups], counts))[:-1],
        # Only a row of zeros sums to less than 1.
        sums[:-1] / np.maximum(sums[-1], 1.0),
        logs.argmax(axis=0),
    )
