"""Products of two tables on BLAS, in rescaled probabilities wherever those cannot underflow."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import CACHED_ENTRIES, LOWEST, FloatArray, Scope
from ..model.softmax import log_of, soft_max

# Normal floats span e^-708 to e^709.
_EXPONENT_ROOM = 690.0
# This variable numbers the problems of a batch. It is never summed out, and its axis is the last.
BATCH = -(2**62)


class Tensor(NamedTuple):
    """The table ``values * exp(scale)``, whose positive values have logs between ``low`` and ``high``.

    If its range is too wide for floats, ``in_logs`` is set and ``values`` holds the table's logarithm.
    In a batch, each problem has a scale of its own.
    """

    variables: Scope
    values: FloatArray
    scale: Any = 0.0
    low: float = 0.0
    high: float = 0.0
    in_logs: bool = False

    def logs(self) -> FloatArray:
        if self.in_logs:
            return self.values
        logs = log_of(self.values)
        logs += self.scale
        return logs


def from_logs(variables: Scope, logs: FloatArray) -> Tensor:
    high = np.maximum(logs.max(axis=_own_axes(variables)), LOWEST)
    values = np.asarray(logs - high)
    half = -float(values.min(where=values > -np.inf, initial=0.0)) / 2
    if half > _EXPONENT_ROOM:
        return Tensor(variables, logs, in_logs=True)
    values += half
    return Tensor(variables, np.exp(values, out=values), np.where(high > LOWEST, high - half, 0.0)[()], -half, half)


def _own_axes(variables: Scope) -> Scope | None:
    """Return the axes of one problem's table."""
    return tuple(range(len(variables) - 1)) if BATCH in variables else None


def clamped_at(tensor: Tensor, clamped: dict[int, int]) -> Tensor:
    """Return the part of a table in which the ``clamped`` variables have those states."""
    if not clamped or clamped.keys().isdisjoint(tensor.variables):
        return tensor
    values = np.array(tensor.values[tuple(clamped.get(v, slice(None)) for v in tensor.variables)])
    return tensor._replace(variables=tuple(v for v in tensor.variables if v not in clamped), values=values)


def contract(big: Tensor, small: Tensor, kept: Collection[int], due: Callable[[int], int]) -> Tensor:
    """Multiply two tables and sum out their shared variables that are not ``kept``.

    ``due`` tells when a variable will be summed. Putting the earlier ones first keeps later copies cheap.
    """
    if big.values.size < small.values.size:
        big, small = small, big
    length = dict(zip(big.variables + small.variables, big.values.shape + small.values.shape, strict=True))
    shared = [v for v in big.variables if v in small.variables]
    batch = [v for v in shared if v in kept or v == BATCH]
    summed = [v for v in shared if v not in batch]
    rows = [v for v in big.variables if v not in shared]
    columns = sorted([v for v in small.variables if v not in shared], key=due)
    b, k, m, n = (math.prod([length[v] for v in group]) for group in (batch, summed, rows, columns))

    in_range = _in_range(big, small, math.log(k))
    if not in_range:
        big, small = _centred(big), _centred(small)
        in_range = _in_range(big, small, math.log(k))
    if not in_range:
        first = _arranged(big, batch + rows + summed, logs=True).reshape(b, m, k)
        second = _arranged(small, batch + columns + summed, logs=True).reshape(b, n, k)
        variables = (*batch, *rows, *columns)
        return from_logs(*_batch_last(variables, _log_product(first, second).reshape([length[v] for v in variables])))

    rest = big.scale + small.scale, big.low + small.low, big.high + small.high + math.log(k)
    if BATCH in batch and k * m * n <= length[BATCH]:
        # For many small products, a loop along the batch is quicker than a call of BLAS for each.
        variables, labels = (*columns, *rows, *batch), dict(zip(length, range(len(length)), strict=True)).__getitem__
        operands: tuple[Any, ...] = (
            big.values,
            [*map(labels, big.variables)],
            small.values,
            [*map(labels, small.variables)],
        )
        return Tensor(variables, np.einsum(*operands, [*map(labels, variables)], order="C"), *rest)

    second = _arranged(small, batch + columns + summed).reshape(b, n, k)
    if summed and big.variables[-1] == summed[-1] and (k >= 16 or big.variables[-len(summed) :] == tuple(summed)):
        first = _arranged(big, batch + rows + summed).reshape(b, m, k).swapaxes(1, 2)
    else:
        first = _arranged(big, batch + summed + rows).reshape(b, k, m)
    if k == 1:
        values, variables = second * first, (*batch, *columns, *rows)
    elif n >= 8 and rows and due(rows[-1]) < due(columns[-1]):
        values, variables = first.swapaxes(1, 2) @ second.swapaxes(1, 2), (*batch, *rows, *columns)
    else:
        values, variables = second @ first, (*batch, *columns, *rows)
    return Tensor(*_batch_last(variables, values.reshape([length[v] for v in variables])), *rest)


def _batch_last(variables: Scope, values: FloatArray) -> tuple[Scope, FloatArray]:
    if BATCH not in variables[:-1]:
        return variables, values
    return (*(v for v in variables if v != BATCH), BATCH), np.moveaxis(values, variables.index(BATCH), -1)


def _in_range(one: Tensor, other: Tensor, growth: float) -> bool:
    """Whether no product of positive entries can underflow, and no sum overflow."""
    if one.in_logs or other.in_logs:
        return False
    return one.low + other.low >= -_EXPONENT_ROOM and one.high + other.high + growth <= _EXPONENT_ROOM


def _centred(tensor: Tensor) -> Tensor:
    """Measure a tensor's true range, and centre it on 1. The values are rescaled into a new array."""
    values = tensor.values
    if tensor.in_logs:
        return tensor
    axes = _own_axes(tensor.variables)
    largest, smallest = values.max(axis=axes), values.min(axis=axes)
    if not smallest.all():
        smallest = values.min(axis=axes, where=values > 0, initial=np.inf)
    low, high = np.log(np.where(largest > 0, [smallest, largest], 1.0))
    middle, half = (low + high) / 2, float((high - low).max()) / 2
    if np.abs(middle).max() < 20:
        return tensor._replace(low=float(low.min()), high=float(high.max()))
    return Tensor(tensor.variables, np.asarray(values * np.exp(-middle)), tensor.scale + middle, -half, half)


def _arranged(tensor: Tensor, variables: Sequence[int], logs: bool = False) -> FloatArray:
    """Return the values, or their logs, with the axes in the order of ``variables``."""
    return (tensor.logs() if logs else tensor.values).transpose([tensor.variables.index(v) for v in variables])


def _log_product(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return ``log(exp(first) @ exp(second).T)`` for ``(batch, m, k)`` and ``(batch, n, k)``.

    Rows are rescaled one by one for BLAS, and entries that may have lost terms are summed again in logs.
    """
    (batch, m, k), n = first.shape, second.shape[1]
    result = np.empty((batch, m, n))
    row_step = max(1, 8 * CACHED_ENTRIES // max(n, k))
    batch_step = max(1, row_step // m)
    for b in range(0, batch, batch_step):
        right = second[b : b + batch_step]
        right_terms, right_peaks = _row_scaled(right)
        for row in range(0, m, row_step):
            left, out = (array[b : b + batch_step, row : row + row_step] for array in (first, result))
            left_terms, left_peaks = _row_scaled(left)
            sums = left_terms @ right_terms.swapaxes(1, 2)
            out[:] = log_of(sums) + left_peaks + right_peaks.swapaxes(1, 2)
            doubtful = np.argwhere((sums > 0) & (sums < 1e-120))
            for start in range(0, len(doubtful), step := max(1, CACHED_ENTRIES // k)):
                which, i, j = doubtful[start : start + step].T
                terms = np.ascontiguousarray((left[which, i] + right[which, j]).T)
                out[which, i, j] = soft_max(terms, 1.0, 1.0, terms)[0]
    return result


def _row_scaled(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``exp(logs - peak)`` and each row's peak. Positive terms are kept above 1e-150, zeros exact."""
    peaks = np.maximum(logs.max(axis=2, keepdims=True), LOWEST)
    terms = logs - peaks
    np.exp(np.maximum(terms, -345.0, out=terms), out=terms)
    terms *= logs > -np.inf
    return terms, peaks
