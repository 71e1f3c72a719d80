"""Estimates of what a lower bound loses by making a variable, or the two ends of an edge, independent."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, joined, row_maxima
from ..model.draws import weights_of
from ..model.problem import Problem
from ..model.shared import row_chunks, unscaled

# Every choice is taken to lose at least this many nats.
_LEAST_LOSS = 0.005


class Losses(NamedTuple):
    """Nats for each variable and for each edge. An edge is a table over two variables that has no zero."""

    variables: FloatArray
    ends: IntArray
    edges: FloatArray


def is_edge(tables: FloatArray) -> BoolArray:
    """Return which tables of a group are edges."""
    return ~row_maxima(unscaled(tables) == -np.inf).astype(bool) & np.full(len(tables), tables.ndim == 3)


def losses_of(problem: Problem, beliefs: FloatArray, choices: BoolArray) -> Losses:
    """Estimate the losses from marginals.

    An edge loses half the variance of its interaction. A variable loses no more than if it were pinned to the
    likeliest of its ``choices``.
    """
    count = len(problem.cards)
    pinning = _LEAST_LOSS - np.log(
        np.clip(np.maximum.reduceat(beliefs * choices, problem.state_starts[:-1]), 1e-9, 1.0)
    )
    ends: list[IntArray] = [np.zeros((0, 2), dtype=np.intp)]
    loosening, edges = np.zeros(count), []
    for scopes, tables in problem.groups:
        if scopes.shape[1] < 2:
            continue
        rows = is_edge(tables)
        loosening[scopes[~rows]] = np.inf
        for chunk in map(np.flatnonzero(rows).__getitem__, row_chunks(rows.sum(), tables[0].size)):
            pairs, logs = scopes[chunk], tables[chunk]
            first = weights_of(problem, beliefs, pairs[:, 0], logs.shape[1])[:, :, None]
            second = weights_of(problem, beliefs, pairs[:, 1], logs.shape[2])[:, None, :]
            logs = logs - (logs * first).sum(axis=1, keepdims=True)
            logs -= (logs * second).sum(axis=2, keepdims=True)
            loss = (logs**2 * first * second).sum(axis=(1, 2)) / 2 + _LEAST_LOSS / 4
            ends.append(pairs)
            edges.append(_lesser(loss, pinning[pairs].min(axis=1)))
            np.add.at(loosening, pairs.ravel(), np.repeat(loss, 2))
    return Losses(_lesser(loosening + _LEAST_LOSS / 4, pinning), np.concatenate(ends), joined(edges, float))


def _lesser(one: FloatArray, other: FloatArray) -> FloatArray:
    """Return a smooth minimum."""
    return 1 / (1 / one + 1 / other)
