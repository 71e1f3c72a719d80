"""The likelihood of new rows under fitted tables: each row's clamped ln Z, and an estimate of a dense model's ln Z."""

import math
from typing import NamedTuple

import numpy as np

from ..lower.local import MEAN_FIELD_SWEEPS
from ..model.arrays import FloatArray, IntArray, joined, label_rows, sum_by
from ..model.restriction import clamping
from ..planned.layout import Layout
from ..planned.rows import EMPTY
from ..runtime.allowances import TIGHTENING_WORK
from ..runtime.budget import Budget
from ..session.session import Session
from ..session.tightening import tighten
from ..solver import Method
from .rows import Mapper, Rows, batch_of, batched
from .stacked import StackedModel
from .tempering import ample_price, annealed

# The circuits for scoring may have this many links in all. That is more than in a fit, since they run only once.
_LINKS = 2**27
# A row that must be eliminated by itself may take this many priced seconds.
_ROW_WORK = 60.0
# An estimate of ln Z aims at the first of these standard errors, and is not reliable above the second.
_WANTED_ERROR, _LARGEST_ERROR = 0.01, 0.1


class ClampedLogZ(NamedTuple):
    """A lower bound for each row, and whether all are the values."""

    values: FloatArray
    exact: bool


def clamped_log_z(
    layout: Layout, states: IntArray, logs: FloatArray, method: Method, must_be_exact: bool, mapper: Mapper
) -> ClampedLogZ:
    """Return each row's clamped ln Z. If it ``must_be_exact``, rows that are too wide are solved one by one."""

    def scored(part: tuple[Rows, float]) -> tuple[IntArray, ClampedLogZ]:
        own, sums = part[0].states, batch_of(layout, *part, Budget()).sums
        is_empty = own == EMPTY
        is_open = layout.strides @ is_empty.astype(np.intp) > 0
        values = logs[layout.entries(np.maximum(own, 0))].sum(axis=0, where=~is_open)
        values += sum_by(np.nonzero(is_empty)[1], sums.by_variable(logs, MEAN_FIELD_SWEEPS), len(values))
        return own, ClampedLogZ(values, sums.exact)

    has_gaps, values, parts = states.min(axis=0, initial=0) == EMPTY, np.zeros(states.shape[1]), []
    for rows in layout.batches(len(complete := np.flatnonzero(~has_gaps))):
        values[complete[rows]] = logs[layout.entries(states[:, complete[rows]])].sum(axis=0)
    if has_gaps.any():
        first, labels = label_rows((states[:, has_gaps] + 1).T)
        distinct = Rows(states[:, has_gaps][:, first], np.ones(len(first)))
        for own, found in mapper(scored, batched(layout, distinct, _LINKS, method.max_bytes)):
            parts.append(found if found.exact or not must_be_exact else _one_by_one(layout, own, logs, method) or found)
        values[has_gaps] = joined([found.values for found in parts])[labels]
    return ClampedLogZ(values, all(found.exact for found in parts))


def _one_by_one(layout: Layout, rows: IntArray, logs: FloatArray, method: Method) -> ClampedLogZ | None:
    problem, values = layout.problem(logs), []
    for states in rows.T:
        known = np.flatnonzero(states != EMPTY)
        session = Session(method, problem, clamping(problem, zip(known, states[known], strict=True)))
        tighten(session, Budget(work=_ROW_WORK), None, 0.0)
        if not session.exact:
            return None
        values.append(session.upper_bound)
    return ClampedLogZ(np.array(values), True)


def dense_log_z(layout: Layout, logs: FloatArray, mapper: Mapper) -> tuple[float, float, bool]:
    """Return a repeatable estimate of ln Z, its standard error, and whether it is reliable.

    A short run says how long the second must be, and the two must agree.
    """
    model, rng = StackedModel(layout, mapper), np.random.default_rng(0)
    theta, price = model.theta_of(logs), ample_price(model)
    short = annealed(model, theta, price, rng, Budget())
    price = max(min(price * (short.error / _WANTED_ERROR) ** 2, TIGHTENING_WORK / 2), 2 * price)
    long = annealed(model, theta, price, rng, Budget())
    agree = abs(long.log_partition - short.log_partition) <= 4 * math.hypot(long.error, short.error) + _WANTED_ERROR
    # The zero-sum gauge leaves out each table's mean.
    constant = float((np.add.reduceat(logs, layout.starts[:-1]) / layout.sizes).sum())
    return long.log_partition + constant, long.error, agree and long.error <= _LARGEST_ERROR
