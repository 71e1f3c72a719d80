"""Theorem 5 of the paper: lower the bound by moving the cover toward the one of least entropy.

The bound ``U(c)`` is convex, and ``dU/dc_r = H(b_r)``. Round ``k`` sets ``c += 2 / (k + 4) * (d - c)``, where ``d``
solves equation (4).
"""

import math

import numpy as np

from ..model.arrays import FloatArray
from ..runtime.budget import Budget
from .covers import repaired, starting_cover
from .descent import Iterate, descend
from .direction import BarrierSolver, Direction, solve_with_highs
from .dual import Dual

# A round makes this many sweeps of Figure 1, and of Figure 2.
_DUAL_SWEEPS = 8
_BARRIER_SWEEPS = 20


class ConditionalGradient:
    """The tightening loop. Messages and the direction solver's multipliers stay warm between rounds."""

    def __init__(self, start: Iterate, direction_solver: str) -> None:
        self.current = start
        self._dag = start.dual.wiring.dag
        self._barrier = BarrierSolver(self._dag.regions) if direction_solver == "barrier" else None
        self._interior = starting_cover(self._dag)
        self._rounds = 0
        self._epsilon = 0.0
        # The last estimate of the least bound that any cover can give.
        self.floor = -math.inf

    def step(self, budget: Budget) -> Iterate:
        """Take one step in the cover and re-solve the dual."""
        dual, state = self.current.dual, self.current.state
        beliefs = dual.beliefs(state)
        entropies = dual.entropies(beliefs)
        direction = self._direction(entropies, budget)
        # Beliefs that disagree can overstate the floor, by about the primal's distance from the dual.
        slack = abs(self.current.value - dual.primal(beliefs))
        floor = self.current.value - slack - float(dual.cover @ entropies - direction.lower_bound)
        step_size = 2 / (self._rounds + 4)
        # Block descent stalls at regions of weight 0, so every step keeps a little of a positive cover.
        target = direction.cover + (self._interior - direction.cover) * 0.02 * step_size
        cover = repaired(self._dag.regions, dual.cover + step_size * (target - dual.cover))
        budget.charge(3 * dual.wiring.sweep_seconds)
        following = descend(Dual(dual.wiring, cover), state, budget.counted(np.inf), _DUAL_SWEEPS)
        self.current, self.floor, self._rounds = following, floor, self._rounds + 1
        return following

    def _direction(self, entropies: FloatArray, budget: Budget) -> Direction:
        if self._barrier is None:
            return solve_with_highs(self._dag.regions, entropies, budget)
        if not self._rounds:
            weighted = float(self.current.dual.cover @ entropies)
            self._epsilon = 0.05 * weighted / self._dag.regions.variable_count
        self._epsilon = min(max(self._epsilon, 1e-8), 1.0)
        direction = self._barrier.solve(entropies, self._epsilon, _BARRIER_SWEEPS, budget)
        # Lower epsilon while smoothing causes most of the error. Otherwise the sweeps have not converged, so raise it.
        error = float(direction.cover @ entropies) - direction.lower_bound
        self._epsilon *= 0.85 if direction.smoothing > 0.8 * error else 1.05
        return direction
