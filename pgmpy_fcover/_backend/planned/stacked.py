"""Stacked log tables as a layout and its vector of entries, and back."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.arrays import FloatArray, IntArray, joined
from ..model.problem import FactorGroup
from .layout import Layout

# A layout and an evaluation take about this many bytes for each entry.
BYTES_PER_ENTRY = 100


def is_constant(group: FactorGroup) -> bool:
    """Whether its tables have one entry each. Layouts leave those out."""
    return group.tables.size == len(group.tables)


def layout_of(cards: IntArray, groups: Sequence[FactorGroup]) -> Layout:
    return Layout(
        cards, [tuple(scope) for group in groups if not is_constant(group) for scope in group.scopes.tolist()], {}
    )


def entries_of(groups: Sequence[FactorGroup]) -> tuple[FloatArray, float]:
    """Return the layout's entries, and the sum of the constants."""
    logs = joined([np.asarray(group.tables).ravel() for group in groups if not is_constant(group)], float)
    return logs, math.fsum(float(group.tables.sum()) for group in groups if is_constant(group))


def stacked_like(groups: Sequence[FactorGroup], marginals: FloatArray) -> list[FloatArray]:
    """Return the marginals of a layout's entries in the shapes of the tables. Any batch axis moves to the front."""
    start, batch, stacks = 0, marginals.shape[1:], []
    for group in groups:
        size = 0 if is_constant(group) else group.tables.size
        own = marginals[start : start + size].T if size else np.ones((*batch, group.tables.size))
        stacks.append(np.ascontiguousarray(own).reshape(*batch, *group.tables.shape))
        start += size
    return stacks
