"""A problem's factors as flat vectors, which is how kernels read them, and whether it needs kernels."""

import numpy as np

from ..runtime import prices
from .arrays import FloatArray, IntArray, joined, starts_of
from .graph import arities_of
from .problem import Problem
from .shared import SharedTables


def python_seconds(problem: Problem) -> float:
    """Return the price of visiting every variable and factor once in plain Python."""
    return prices.VARIABLE * problem.free_count + prices.FACTOR * problem.factor_count


def is_slow_in_python(problem: Problem) -> bool:
    """Whether that takes longer than loading compiled code. Methods with many such visits then need ample time."""
    return python_seconds(problem) > prices.NUMBA


def flat_scopes(problem: Problem) -> tuple[IntArray, IntArray]:
    """Return where each factor's scope starts, followed by their total length, and the variables of all scopes."""
    return starts_of(arities_of(problem)), joined([group.scopes.ravel() for group in problem.groups])


def flat_tables(problem: Problem) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return ``offsets``, ``scales`` and ``values``. A factor's log table is its scale times the values at its offset.

    A table that factors share is there once.
    """
    offsets, scales, values, start = [], [], [], 0
    for _, tables in problem.groups:
        if isinstance(tables, SharedTables):
            offsets.append(np.full(len(tables), start))
            scales.append(tables.scales)
            values.append(tables.table.ravel())
        else:
            offsets.append(start + tables[0].size * np.arange(len(tables)))
            scales.append(np.ones(len(tables)))
            values.append(tables.ravel())
        start += len(values[-1])
    return joined(offsets), joined(scales, float), joined(values, float)
