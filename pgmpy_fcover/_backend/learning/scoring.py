"""The likelihood of new rows under fitted tables."""

import math
from typing import NamedTuple

import numpy as np

from ..lower.local import MEAN_FIELD_SWEEPS
from ..model.arrays import FloatArray
from ..model.restriction import clamping
from ..planned.layout import Layout
from ..runtime.budget import Budget
from ..session.session import Session
from ..session.tightening import tighten
from ..solver import Method
from .rows import EMPTY, Mapper, Rows, batch_of, batched, separated

# The circuits for scoring may have this many links in all. That is more than in a fit, since they run only once.
_LINKS = 2**27
# A row that must be eliminated by itself may take this many priced seconds.
_ROW_WORK = 60.0


class ClampedLogZ(NamedTuple):
    """A lower bound, and whether it is the value."""

    value: float
    exact: bool


def clamped_log_z(
    layout: Layout, rows: Rows, logs: FloatArray, method: Method, must_be_exact: bool, mapper: Mapper
) -> ClampedLogZ:
    """Return the weighted sum of the rows' clamped ln Z. If it ``must_be_exact``, wide rows are solved one by one."""

    def scored(part: tuple[Rows, float]) -> tuple[Rows, ClampedLogZ]:
        counts, sums = batch_of(layout, *part, Budget())
        return part[0], ClampedLogZ(float(counts @ logs) + sums.at(logs, Budget(), MEAN_FIELD_SWEEPS)[0], sums.exact)

    counts, gaps = separated(layout, rows)
    parts = [ClampedLogZ(float(counts @ logs), True)]
    for own, found in mapper(scored, batched(layout, gaps, _LINKS, method.max_bytes)):
        parts.append(found if found.exact or not must_be_exact else _one_by_one(layout, own, logs, method) or found)
    return ClampedLogZ(math.fsum(found.value for found in parts), all(found.exact for found in parts))


def _one_by_one(layout: Layout, rows: Rows, logs: FloatArray, method: Method) -> ClampedLogZ | None:
    problem, total = layout.problem(logs), 0.0
    for states, weight in zip(rows.states.T, rows.weights.tolist(), strict=True):
        known = np.flatnonzero(states != EMPTY)
        session = Session(method, problem, clamping(problem, zip(known, states[known], strict=True)))
        tighten(session, Budget(work=_ROW_WORK), None, 0.0)
        if not session.exact:
            return None
        total += weight * session.upper_bound
    return ClampedLogZ(total, True)
