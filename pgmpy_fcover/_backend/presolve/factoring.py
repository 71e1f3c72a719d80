"""Split tables that are products of tables over separate variables."""

from collections.abc import Iterator

import numpy as np

from ..model.arrays import LOWEST, BoolArray, FloatArray, IntArray, Scope, equal_rows, strides_of
from ..model.problem import FactorGroup, Problem, assemble
from ..model.shared import SharedTables, unscaled
from ..runtime import prices
from ..runtime.budget import Budget
from .slack import Slack, mismatch


def factored(problem: Problem, slack: Slack, budget: Budget) -> Problem:
    """Return the problem with its tables split as far as they go, or itself if none splits."""
    pending, finished, constant, changed = list(problem.groups), [], problem.constant, False
    while pending:
        group = pending.pop()
        tables, whole = unscaled(group.tables), np.ones(len(unscaled(group.tables)), dtype=bool)
        scales = group.tables.scales if isinstance(group.tables, SharedTables) else None
        weight = 1.0 if scales is None else float(np.abs(scales).sum())
        for rows, axes in _candidates(tables, slack.tolerance, budget) if tables.ndim > 2 else ():
            if not (rows := rows[whole[rows]]).size or budget.remaining < _seconds(tables[0].size * len(rows)):
                continue
            budget.charge(_seconds(tables[0].size * len(rows)))
            others = tuple(axis for axis in range(1, tables.ndim) if axis not in axes)
            chosen = tables[rows]
            first, second = chosen.max(axis=others, keepdims=True), chosen.max(axis=axes, keepdims=True)
            first = first - np.maximum(first.max(axis=axes, keepdims=True), LOWEST)
            lifts, spreads = mismatch(chosen, first + second)
            if (split := slack.admit_many(weight * spreads)).any():
                changed, whole[rows[split]] = True, False
                if scales is None:
                    constant += float(lifts[split].sum())
                else:
                    # A negative scale turns the lowest error into the highest.
                    constant += float((scales * np.where(scales < 0, lifts - spreads, lifts)).sum())
                scopes = group.scopes[rows[split]] if scales is None else group.scopes
                for part, own, rest in ((first, axes, others), (second, others, axes)):
                    part = part[split].squeeze(rest)
                    pending.append(
                        FactorGroup.of(scopes[:, np.array(own) - 1], part if scales is None else part[0], scales)
                    )
        if whole.any():
            finished.append(group if whole.all() else group.only(whole))
    return assemble(problem.cards, finished, constant) if changed else problem


def _seconds(entries: int) -> float:
    return prices.CALLS + prices.ENTRY * entries


def _candidates(tables: FloatArray, tolerance: float, budget: Budget) -> Iterator[tuple[IntArray, Scope]]:
    """Yield rows of ``tables`` with a set of axes that may split off from the others."""
    arity = tables.ndim - 1
    if budget.remaining < (seconds := _seconds(tables.size) + _seconds(arity**2 * len(tables))):
        return
    budget.charge(seconds)
    rows = np.arange(len(tables))
    if arity == 2:
        # The corners of a table show that most pairs interact.
        with np.errstate(invalid="ignore"):
            corner = tables[:, 0, 0] + tables[:, -1, -1] - tables[:, 0, -1] - tables[:, -1, 0]
        rows = np.flatnonzero(~(np.abs(corner) > 2 * tolerance))
    if not len(rows) or (is_whole := (reach := _linked(tables[rows], tolerance)).all(axis=(0, 1))).all():
        return
    rows, reach = rows[~is_whole], reach[:, :, ~is_whole].transpose(2, 0, 1)
    for _ in range(arity.bit_length()):
        reach = reach @ reach
    # Each axis is labelled with the first that it is linked to.
    blocks = reach.argmax(axis=2)
    for same in equal_rows(blocks):
        labels = blocks[same[0]]
        for label in np.unique(labels) if labels.any() else ():
            yield rows[same], tuple((np.flatnonzero(labels == label) + 1).tolist())


def _linked(tables: FloatArray, tolerance: float) -> BoolArray:
    """Mark the axes that interact where each leaves a table's peak for the next state, as ``(axes, axes, tables)``."""
    count, *shape = tables.shape
    flat, lengths, strides = tables.ravel(), np.array(shape)[:, None], np.array(strides_of(shape))[:, None]
    peaks = tables.reshape(count, -1).argmax(axis=1) + tables[0].size * np.arange(count)
    moves = np.where(peaks // strides % lengths == lengths - 1, (1 - lengths) * strides, strides)
    is_same = np.eye(len(shape), dtype=bool)[:, :, None]
    moved, both = flat[peaks + moves], flat[peaks + moves[:, None] + moves * ~is_same]
    with np.errstate(invalid="ignore"):
        return is_same | (np.abs((both + flat[peaks]) - (moved[:, None] + moved)) > 2 * tolerance)
