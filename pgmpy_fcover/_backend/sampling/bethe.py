"""Loopy belief propagation, as the paper's sweeps with Bethe's counting numbers. It gives no bound."""

from typing import NamedTuple

import numpy as np

from ..fractional.dual import Dual
from ..fractional.inclusion import build_dag
from ..fractional.regions import Regions
from ..fractional.signed import bethe_numbers, find_stationary_point
from ..fractional.wiring import Wiring
from ..model.arrays import FloatArray
from ..model.problem import Problem
from ..runtime.budget import Budget

_DAMPING = 0.4
# Beliefs that agree this well are as good as a fixed point, beside the error of the approximation itself.
_AGREEMENT = 1e-3
# For each entry of a table and variable in it: the index arrays, and the copies of the state.
_BYTES_PER_ENTRY = 80


class Beliefs(NamedTuple):
    log_estimate: float
    marginals: FloatArray


def propagate_beliefs(problem: Problem, max_bytes: float, budget: Budget) -> Beliefs | None:
    """Return the Bethe estimate with its marginals, if the messages fit in memory and come to rest in time."""
    if _BYTES_PER_ENTRY * sum(tables.size * scopes.shape[1] for scopes, tables in problem.groups) > max_bytes:
        return None
    count = len(problem.cards)
    regions = Regions(count, [np.arange(count)[:, None], *(group.scopes for group in problem.groups)])
    dag = build_dag(regions, "bipartite")
    wiring = Wiring(problem, dag)
    if not wiring.feasible:
        return None
    dual = Dual(wiring, bethe_numbers(regions, dag.is_maximal | (regions.lengths == 1)))
    found = find_stationary_point(dual, _DAMPING, budget)
    beliefs = dual.beliefs(found.state)
    if not dual.disagreement(beliefs) <= _AGREEMENT:
        return None
    # The singletons are the first regions, in the order of their variables.
    owner = problem.state_owner
    return Beliefs(found.value, beliefs[wiring.entries_of(owner, np.arange(len(owner)) - problem.state_starts[owner])])
