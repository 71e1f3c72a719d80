"""Where the states of a subset lie in a region's table."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import CACHED_ENTRIES, BoolArray, IntArray, groups_of, joined, label_rows, ragged_range, starts_of
from ..runtime.budget import Budget
from .regions import Regions


class Lattices(NamedTuple):
    """A list of flat states for each pair; pairs of one shape share theirs."""

    states: IntArray
    starts: IntArray


def projections(
    cards: IntArray, regions: Regions, outer: IntArray, inner: IntArray, budget: Budget | None = None
) -> tuple[Lattices, Lattices]:
    """For regions ``outer`` and rows ``inner`` of their variables: the states that differ in those, and in the rest.

    A region's state is the sum of one of each. A row of ``inner`` may repeat a variable.
    """
    kinds, count = np.zeros(len(outer), dtype=np.intp), 0
    kept, summed = [], []
    alike, budget = groups_of(regions.lengths[outer]), budget or Budget()
    for pairs in (part for each in alike for part in np.array_split(each, 1 + len(each) // CACHED_ENTRIES)):
        budget.check()
        scopes = regions.rows(outer[pairs])
        inside = (scopes[:, :, None] == inner[pairs, None, : scopes.shape[1]]).any(axis=2)
        first, labels = label_rows(2 * cards[scopes] + inside)
        kinds[pairs], count = labels + count, count + len(first)
        kept.append(_lattices(cards[scopes[first]], inside[first]))
        summed.append(_lattices(cards[scopes[first]], ~inside[first]))
    first_kind, second_kind = (
        Lattices(joined([states for states, _ in parts]), starts_of(joined([counts for _, counts in parts]))[kinds])
        for parts in (kept, summed)
    )
    return first_kind, second_kind


def _lattices(shapes: IntArray, varied: BoolArray) -> tuple[IntArray, IntArray]:
    """Return, for each shape in turn, the flat states that are 0 on the axes not ``varied``; and how many they are."""
    strides = np.cumprod(shapes[:, ::-1], axis=1)[:, ::-1] // shapes
    lengths = np.where(varied, shapes, 1)
    # Axes of length 1 go first, where they are skipped or cost least.
    order = np.argsort(lengths > 1, axis=1, kind="stable")
    lengths, strides = np.take_along_axis(lengths, order, 1), np.take_along_axis(strides, order, 1)
    shape, states = np.arange(len(shapes)), np.zeros(len(shapes), dtype=np.intp)
    for axis in np.flatnonzero(lengths.max(axis=0) > 1):
        source, digit = ragged_range(lengths[:, axis][shape])
        shape = shape[source]
        states = states[source] + digit * strides[:, axis][shape]
    return states, lengths.prod(axis=1)
