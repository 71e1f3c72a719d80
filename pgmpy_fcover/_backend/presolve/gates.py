"""Recognise tables that are noisy ORs of their inputs.

A gate stays off with probability ``exp(-hazard)``, and its hazard is its leak's plus one for each input's state.
Hazards keep the precision of probabilities near both 0 and 1, and no step subtracts one probability from another.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, strides_of
from ..model.problem import FactorGroup
from ..model.softmax import log_of
from .slack import mismatch


class Gate(NamedTuple):
    """``exp(scale)`` times a gate's probabilities lies above the table over ``scope``, by at most ``spread`` in logs.

    ``output`` is the variable that holds the result, with the state ``off``; ``None`` if it was observed to be on.
    """

    scope: Scope
    output: int | None
    off: int
    leak: float
    hazards: dict[int, FloatArray]
    scale: float
    spread: float


def log_on(hazards: FloatArray) -> FloatArray:
    """Return the log of the probability of being on."""
    return log_of(-np.expm1(-hazards))


def gates_in(group: FactorGroup, tolerance: float) -> Iterator[Gate]:
    """Yield each reading of each table as a gate, those with an output first."""
    scopes, tables = group
    with np.errstate(all="ignore"):
        gates = []
        for axis in (axis for axis in range(1, tables.ndim) if tables.shape[axis] == 2):
            corners = np.moveaxis(tables, axis, 1).reshape(len(tables), 2, -1)[:, :, [0, -1]]
            totals = np.logaddexp(corners[:, 0], corners[:, 1])
            rows = np.flatnonzero(np.abs(totals[:, 0] - totals[:, 1]) <= tolerance)
            for off in (0, 1) if len(rows) else ():
                gates += _with_output(scopes[rows], tables[rows], axis, off, tolerance)
        gates += _observed_on(scopes, tables, tolerance)
    yield from gates


def _with_output(scopes: IntArray, tables: FloatArray, axis: int, off: int, tolerance: float) -> list[Gate]:
    logs = np.moveaxis(tables, axis, 1)[:, [off, 1 - off]]
    leaks, lines = _lines(np.logaddexp(0, logs[:, 1] - logs[:, 0]))
    lines = [line - leaks[:, None] for line in lines]
    hazards = _summed(leaks, lines)
    scales, spreads = mismatch(logs, np.stack([-hazards, log_on(hazards)], axis=1))
    gates = []
    for row in np.flatnonzero((spreads <= tolerance) & _is_sound(leaks, lines)).tolist():
        scope = scopes[row].tolist()
        inputs = {v: line[row] for v, line in zip(scope[: axis - 1] + scope[axis:], lines, strict=True)}
        gates.append(Gate(tuple(scope), scope[axis - 1], off, leaks[row], inputs, scales[row], spreads[row]))
    return gates


def _observed_on(scopes: IntArray, tables: FloatArray, tolerance: float) -> list[Gate]:
    """Read tables as the probability of being on, times an unknown ceiling that two inputs together reveal."""
    count, rows = len(tables), np.arange(len(tables))
    values = np.exp(tables - tables.reshape(count, -1).max(axis=1).reshape(-1, *[1] * (tables.ndim - 1)))
    floors, lines = _lines(values)
    rises = np.column_stack([line.max(axis=1) for line in lines]) - floors[:, None]
    # Two inputs that add a and b alone add a + b - a * b / room together. The strongest two tell it best.
    corner = np.array(np.unravel_index(values.reshape(count, -1).argmin(axis=1), tables.shape[1:]))
    second, first = np.argsort(rises, axis=1)[:, -2:].T
    strongest = np.array([line.argmax(axis=1) for line in lines])
    for axes in (first, second):
        corner[axes, rows] = strongest[axes, rows]
    one, other = rises[rows, first], rises[rows, second]
    rooms = np.where(one + floors >= 1, one, other * (one / (other - (values[(rows, *corner)] - floors - one))))
    leaks = np.log1p(floors / rooms)
    lines = [-np.log1p(-np.minimum((line - floors[:, None]) / rooms[:, None], 1)) for line in lines]
    scales, spreads = mismatch(tables, log_on(_summed(leaks, lines)))
    gates = []
    for row in np.flatnonzero((spreads <= tolerance) & _is_sound(leaks, lines)).tolist():
        scope = tuple(scopes[row].tolist())
        inputs = {variable: line[row] for variable, line in zip(scope, lines, strict=True)}
        gates.append(Gate(scope, None, 0, leaks[row], inputs, scales[row], spreads[row]))
    return gates


def _lines(tables: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
    """Return each table's lowest entry, and for each axis the line of entries through it."""
    flat, shape = tables.reshape(len(tables), -1), tables.shape[1:]
    lowest = flat.argmin(axis=1)[:, None]
    places = [lowest + (np.arange(n) - lowest // s % n) * s for n, s in zip(shape, strides_of(shape), strict=True)]
    return np.take_along_axis(flat, lowest, 1)[:, 0], [np.take_along_axis(flat, place, 1) for place in places]


def _summed(leaks: FloatArray, lines: list[FloatArray]) -> FloatArray:
    total = leaks
    for line in lines:
        total = total[..., None] + line.reshape(len(line), *[1] * (total.ndim - 1), -1)
    return total


def _is_sound(leaks: FloatArray, lines: list[FloatArray]) -> BoolArray:
    """Mark the readings with no negative hazard and no NaN, which `mismatch` would take for a shared zero."""
    return (leaks < np.inf) & (np.column_stack([leaks, *lines]) >= 0).all(axis=1)
