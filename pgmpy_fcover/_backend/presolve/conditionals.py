"""Draw variables that were summed out, given their neighbours at that time."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import CACHED_ENTRIES, LOWEST, TINY, FloatArray, IntArray, Scope, starts_of, strides_of


class Conditional(NamedTuple):
    """The product of a variable's tables, in logs, with axes for ``given`` and then for the variable."""

    variable: int
    given: Scope
    logs: FloatArray


class _DrawLevel(NamedTuple):
    """Variables with one number of states that are independent given the later ones."""

    variables: IntArray
    given: IntArray
    strides: csr_array
    first_rows: IntArray
    thresholds: FloatArray
    likeliest: IntArray


class Conditionals:
    """Buckets in the order in which they were summed."""

    def __init__(self, buckets: list[Conditional]) -> None:
        self._buckets = buckets

    @property
    def regions(self) -> list[Scope]:
        return [(bucket.variable, *bucket.given) for bucket in self._buckets]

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

    def fill_beliefs(self, beliefs: Sequence[FloatArray]) -> None:
        """Write each variable's belief, as if those that it was summed with were independent."""
        for variable, given, logs in reversed(self._buckets):
            table = np.exp(logs - np.maximum(logs.max(axis=-1, keepdims=True), LOWEST))
            table /= np.maximum(table.sum(axis=-1, keepdims=True), 1.0)
            for other in given:
                # The floor keeps some probability where the beliefs together allow no row.
                table = np.tensordot(beliefs[other] + 1e-12, table, 1)
            beliefs[variable][:] = table / max(table.sum(), TINY)

    @cached_property
    def _levels(self) -> list[_DrawLevel]:
        depths: dict[int, int] = {}
        levels: dict[tuple[int, int], list[Conditional]] = defaultdict(list)
        for bucket in reversed(self._buckets):
            depths[bucket.variable] = 1 + max([depths.get(other, 0) for other in bucket.given], default=0)
            levels[depths[bucket.variable], bucket.logs.shape[-1]].append(bucket)
        return [_level_of(levels[key]) for key in sorted(levels)]


def _level_of(buckets: list[Conditional]) -> _DrawLevel:
    tables = [bucket.logs.reshape(-1, bucket.logs.shape[-1]) for bucket in buckets]
    logs = np.concatenate(tables)
    sums = np.exp(logs - np.maximum(logs.max(axis=1, keepdims=True), LOWEST)).cumsum(axis=1)
    given, columns = np.unique(np.array([v for b in buckets for v in b.given], dtype=np.intp), return_inverse=True)
    strides = np.array([stride for b in buckets for stride in strides_of(b.logs.shape[:-1])], dtype=np.intp)
    return _DrawLevel(
        np.array([bucket.variable for bucket in buckets]),
        given,
        csr_array((strides, columns, starts_of([len(b.given) for b in buckets])), shape=(len(buckets), len(given))),
        starts_of([len(table) for table in tables])[:-1],
        # Only a row of zeros sums to less than 1.
        np.ascontiguousarray((sums[:, :-1] / np.maximum(sums[:, -1:], 1.0)).T),
        logs.argmax(axis=1),
    )
