"""Bounds for many evidence sets. Nothing here imports pgmpy, so workers start quickly."""

from collections.abc import Sequence
from typing import NamedTuple

from .._backend.runtime.allowances import MAIN_SHARE, TOLERANCE
from .._backend.runtime.budget import Budget
from .._backend.runtime.threads import blas
from .._backend.session.session import Session
from .._backend.session.tightening import tighten
from .._backend.solver import Method
from .network import Evidence, Network


class Effort(NamedTuple):
    """What to spend on each evidence set."""

    lower_bounds: bool
    max_iter: int | None
    time_limit: float | None


class Score(NamedTuple):
    upper_bound: float
    lower_bound: float
    exact: bool


def score_all(network: Network, method: Method, evidence_sets: Sequence[Evidence], effort: Effort) -> list[Score]:
    """Score each set from scratch, on one thread, so that no number depends on how the sets are shared out."""
    with blas().limit(limits=1):
        return [_score(network, method, evidence, effort) for evidence in evidence_sets]


def _score(network: Network, method: Method, evidence: Evidence, effort: Effort) -> Score:
    budget = Budget(seconds=effort.time_limit)
    session = Session(method, *network.given(evidence, network.barren(evidence.variables)))
    max_iter = 0 if effort.max_iter is None and effort.time_limit is None else effort.max_iter
    tighten(session, budget.fraction(MAIN_SHARE) if effort.lower_bounds else budget, max_iter, TOLERANCE)
    if effort.lower_bounds:
        session.improve_lower_bound(None if effort.time_limit is None else budget)
    return Score(session.upper_bound, session.lower_bound, session.exact)
