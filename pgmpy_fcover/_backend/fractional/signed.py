"""Theorem 4 of the paper: the same sweeps for counting numbers of mixed sign, which give no bound.

They need not converge. If they do, the beliefs are a stationary point of ``sum_r <b_r, phi_r> + c_r H(b_r)``.
"""

import numpy as np

from ..runtime.budget import Budget
from .descent import Iterate
from .dual import Dual

_AGREEMENT = 1e-9
_SWEEPS_BETWEEN_CHECKS = 5
# Messages that run away swamp the tables' digits past this size.
_LARGEST_MESSAGE = 1e7


def find_stationary_point(dual: Dual, damping: float, budget: Budget) -> Iterate:
    """Sweep with damping until the beliefs agree, and return the objective's value at the beliefs."""
    wiring = dual.wiring
    state, converged = wiring.blank_state(), False
    while not converged and not budget.expired:
        trial = state.copy()
        for _ in range(_SWEEPS_BETWEEN_CHECKS):
            dual.sweep(trial, 1.0 - damping)
        budget.charge((_SWEEPS_BETWEEN_CHECKS + 2) * wiring.sweep_seconds)
        if not np.abs(trial[len(wiring.potentials) :]).max(initial=0.0) < _LARGEST_MESSAGE:
            break
        # Agreement alone is blind to regions of weight 0, so the beliefs must also have come to rest.
        beliefs = dual.beliefs(trial)
        converged = dual.disagreement(beliefs) < _AGREEMENT and np.abs(beliefs - dual.beliefs(state)).max() < _AGREEMENT
        state = trial
    return Iterate(dual, state, dual.primal(dual.beliefs(state)), bool(converged))
