"""A table that many factors share, and the sums over factors that never copy it out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    # Code that reads stacked tables may treat these as an array.
    _Stacked = np.ndarray[Any, np.dtype[np.float64]]
else:
    _Stacked = np.lib.mixins.NDArrayOperatorsMixin

# A group with up to this many entries is quicker to copy out than to keep as a group of its own.
SMALL_GROUP = 2**12
# Work on a shared table's factors makes about this many entries at a time.
CHUNK_ENTRIES = 2**18


class SharedTables(_Stacked):
    """Stacked log tables, of which the i-th is ``scales[i] * table``. Scales are positive if the table has a ``-inf``.

    Selecting factors and permuting their axes keep the table shared, and indexing makes only the entries asked for.
    Anything else works on the full array, which is a read-only view if all scales are 1, and a new array otherwise.
    """

    def __init__(self, table: FloatArray, scales: FloatArray) -> None:
        self.table, self.scales = table, scales
        vars(self).update(shape=(len(scales), *table.shape), ndim=1 + table.ndim, size=len(scales) * table.size)

    def __len__(self) -> int:
        return len(self.scales)

    def __iter__(self) -> Iterator[Any]:
        return (self.table if scale == 1 else scale * self.table for scale in self.scales.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        full = np.broadcast_to(self.table, self.shape)
        return np.array(full, dtype, copy=copy) if (self.scales == 1).all() else np.asarray(self._column * full, dtype)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) or (scales := self.scales[index]).ndim > 1:
            return np.broadcast_to(self.table, self.shape)[index] * np.broadcast_to(self._column, self.shape)[index]
        return SharedTables(self.table, scales) if scales.ndim else self.table if scales == 1 else scales * self.table

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def take(self, indices: Any, axis: int | None = None) -> Any:  # type: ignore[override]
        if axis is None:
            rows, entries = np.divmod(indices, self.table.size)
            return self.scales[rows] * self.table.take(entries)
        return self[(*[slice(None)] * axis, indices) if axis else indices]

    def transpose(self, *axes: Any) -> Any:
        order = np.ravel(axes)
        if len(order) and order[0] == 0:
            return SharedTables(self.table.transpose(order[1:] % self.ndim - 1), self.scales)
        return np.asarray(self).transpose(*axes)

    @property
    def _column(self) -> FloatArray:
        return self.scales.reshape(-1, *[1] * self.table.ndim)


def unscaled(tables: FloatArray) -> FloatArray:
    """Return stacked tables with the factors' zeros: a single one if they share it, and otherwise all."""
    return tables.table[None] if isinstance(tables, SharedTables) else tables


def reshaped(tables: FloatArray, change: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Apply a ``change`` that only selects or rearranges the entries of each of stacked tables."""
    if isinstance(tables, SharedTables):
        return SharedTables(change(tables.table[None])[0, ...], tables.scales)
    return change(tables)


def held_entries(tables: FloatArray) -> int:
    """Count the numbers in memory."""
    return tables.table.size + len(tables) if isinstance(tables, SharedTables) else tables.size


def homogeneous(measure: Callable[[FloatArray], FloatArray], tables: FloatArray) -> FloatArray:
    """Return a ``measure`` of each of stacked tables that doubles if the table does, such as its largest entry."""
    if not isinstance(tables, SharedTables):
        return measure(tables)
    is_negative = tables.scales < 0
    by_sign = measure(np.stack([tables.table, -tables.table] if is_negative.any() else [tables.table]))
    return np.abs(tables.scales) * by_sign[is_negative.astype(np.intp)]


def measured(measure: Callable[[FloatArray], FloatArray], tables: FloatArray) -> FloatArray:
    """Return any ``measure`` of each of stacked tables. A shared table is measured once for each distinct scale."""
    if not isinstance(tables, SharedTables):
        return measure(tables)
    scales, labels = np.unique(tables.scales, return_inverse=True)
    distinct = SharedTables(tables.table, scales)
    chunks = row_chunks(len(scales), tables.table.size)
    return np.concatenate([measure(np.asarray(distinct[rows])) for rows in chunks])[labels]


def row_chunks(count: int, width: int) -> Iterator[slice]:
    """Yield slices of ``count`` rows that have ``width`` entries each."""
    step = max(1, CHUNK_ENTRIES // width)
    return (slice(start, start + step) for start in range(0, count, step))


def contracted(table: FloatArray, axes: Sequence[int], weights: FloatArray | BoolArray, starts: IntArray) -> FloatArray:
    """Return, for each factor, a finite table's weighted sum along ``axes``, as ``(factors, *the other axes)``.

    Factor i's weights for the j-th of those axes begin at ``weights[starts[i, j]]``.
    """
    table = np.moveaxis(table, axes, range(len(axes)))
    flat, sums = table.reshape(len(table), -1), np.empty((len(starts), *table.shape[len(axes) :]))
    for rows in row_chunks(len(starts), max(flat.shape)):
        first, *rest = (
            weights[own[:, None] + np.arange(n)] for own, n in zip(starts[rows].T, table.shape, strict=False)
        )
        part = first @ flat
        for own in rest:
            part = np.einsum("fs,fsr->fr", own, part.reshape(*own.shape, -1))
        sums[rows] = part.reshape(sums[rows].shape)
    return sums
