"""Array types, and index arithmetic for ragged and grouped data."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Scope = tuple[int, ...]

# NumPy's own reductions are slow along rows of up to this many entries.
SHORT_ROW = 8
# Longer rows are compared as bytes, since packing them into integers takes too many steps.
_LONG_ROW = 20
# A batch of this many entries stays in the processor's cache, and is long enough to hide the cost of a NumPy call.
CACHED_ENTRIES = 2**16
# Python loops over this many items between two checks of the deadline.
ITEMS_BETWEEN_CHECKS = 2**14
# These stand in for 0 as a divisor or under a logarithm, and for -inf where it would be subtracted.
TINY, LOWEST = 1e-300, -1e300


class Slices(Sequence[FloatArray]):
    """Runs of one vector, which become arrays only as they are read."""

    def __init__(self, vector: FloatArray, starts: IntArray, lengths: IntArray) -> None:
        self._vector, self._starts, self._lengths = vector, starts, lengths

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return Slices(self._vector, self._starts[place], self._lengths[place])
        return self._vector[self._starts[place] : self._starts[place] + self._lengths[place]]

    @staticmethod
    def of(runs: Sequence[FloatArray]) -> "Slices":
        if isinstance(runs, Slices):
            return runs
        starts = starts_of([len(run) for run in runs])
        return Slices(joined(runs, float), starts[:-1], np.diff(starts))

    def to_plain(self) -> tuple[FloatArray, IntArray, IntArray]:
        return self._vector, self._starts, self._lengths

    def padded(self, width: int) -> FloatArray:
        """Return the runs as rows that end in zeros."""
        rows, (run, place) = np.zeros((len(self), width)), ragged_range(self._lengths)
        rows[run, place] = self._vector[self._starts[run] + place]
        return rows


def starts_of(lengths: IntArray | BoolArray | Sequence[int]) -> IntArray:
    """Return where each of several consecutive runs starts, followed by their total length."""
    starts = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.add.accumulate(lengths, dtype=np.intp, out=starts[1:])
    return starts


def ragged_range(lengths: IntArray) -> tuple[IntArray, IntArray]:
    """Return the run of each element of consecutive runs, and its position in that run."""
    run = np.arange(len(lengths)).repeat(lengths)
    return run, np.arange(len(run)) - starts_of(lengths)[run]


def joined(parts: Sequence[NDArray[Any]], dtype: type = np.intp) -> NDArray[Any]:
    """Concatenate any number of vectors, none included."""
    return np.concatenate(parts) if parts else np.zeros(0, dtype=dtype)


def row_maxima(tables: FloatArray) -> FloatArray:
    """Return the largest entry of each of stacked tables."""
    rows = tables.reshape(len(tables), -1)
    return functools.reduce(np.maximum, rows.T) if rows.shape[1] <= SHORT_ROW else rows.max(axis=1)


def row_minima(tables: FloatArray) -> FloatArray:
    """Return the smallest finite entry of each of stacked tables, or ``inf`` if it has none."""
    return -row_maxima(np.where(tables > -np.inf, -tables, -np.inf))


def row_keys(rows: IntArray | BoolArray) -> tuple[IntArray, int]:
    """Return integers that compare as the rows do, and a number above them all. Entries are not negative."""
    if rows.shape[1] > _LONG_ROW:
        # Big-endian bytes sort as their numbers do.
        texts = np.ascontiguousarray(rows, dtype=">i8").view(f"V{8 * rows.shape[1]}").ravel()
        return np.unique(texts, return_inverse=True)[1], len(rows)
    keys = np.zeros(len(rows), dtype=np.int64)
    span = 1
    for column in rows.T:
        radix = int(column.max(initial=0)) + 1
        if span * radix >= 2**62:
            keys, span = np.unique(keys, return_inverse=True)[1], len(rows)
        keys *= radix
        keys += column
        span *= radix
    return keys, span


def label_rows(rows: IntArray) -> tuple[IntArray, IntArray]:
    """Return the first of each distinct row, in sorted order, and each row's label.

    Packing rows into integers is many times faster than ``np.unique(axis=0)``.
    """
    keys, span = row_keys(rows)
    if span <= len(rows):
        # Few possible keys need no sorting.
        first = np.full(span, len(rows))
        np.minimum.at(first, keys, np.arange(len(rows)))
        return first[first < len(rows)], starts_of(first < len(rows))[keys]
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return first, labels


def groups_of(labels: IntArray) -> Iterator[IntArray]:
    """Yield the positions that hold each distinct label, smallest label first."""
    if len(labels):
        labels = labels[order := labels.argsort(kind="stable")]
        edges = [0, *((labels[1:] != labels[:-1]).nonzero()[0] + 1).tolist(), len(order)]
        yield from map(order.__getitem__, map(slice, edges, edges[1:]))


def equal_rows(rows: IntArray | BoolArray) -> Iterator[IntArray]:
    """Yield the positions of each distinct row, in sorted order."""
    if len(rows) and rows.size < CACHED_ENTRIES and (rows == rows[0]).all():
        return iter([np.arange(len(rows))])
    keys, span = row_keys(rows)
    # Narrow integers are sorted by radix.
    return groups_of(keys.astype(np.min_scalar_type(span)))


def chunks_of(costs: IntArray, most: int) -> Iterator[slice]:
    """Yield consecutive slices that each cost about ``most``, or hold one costlier item."""
    chunk = starts_of(costs)[:-1] // most
    edges = [*np.flatnonzero(np.diff(chunk, prepend=-1)).tolist(), len(costs)]
    yield from map(slice, edges, edges[1:])


def lattice(lengths: Sequence[int], strides: Sequence[int]) -> IntArray:
    """Return ``sum(index * strides)`` for every index of an array of shape ``lengths``, in C order."""
    offsets = np.zeros(1, dtype=np.intp)
    for length, stride in zip(reversed(lengths), reversed(strides), strict=True):
        if length > 1:
            offsets = (np.arange(length)[:, None] * stride + offsets).ravel()
    return offsets


def strides_of(shape: Sequence[int], kept: Sequence[bool] | None = None) -> list[int]:
    """Return each axis's stride in the C-ordered table over the ``kept`` axes; 0 for the others."""
    strides, stride = [0] * len(shape), 1
    for axis in reversed(range(len(shape))):
        if kept is None or kept[axis]:
            strides[axis] = stride
            stride *= shape[axis]
    return strides


def sum_by(labels: IntArray, values: FloatArray, length: int = 0) -> FloatArray:
    """Return the sum of the ``values`` with each label. Unlike ``a[labels] += values``, it counts repeats."""
    return np.bincount(labels, values, length).astype(np.float64, copy=False)


def runs_of(values: IntArray, starts: IntArray) -> Iterator[list[int]]:
    """Yield ``values`` as lists, cut at ``starts``."""
    flat, edges = values.tolist(), starts.tolist()
    return map(flat.__getitem__, map(slice, edges, edges[1:]))
