"""Theorem 3 of the paper, and the loop of Figure 1: sweep the dual of a cover until its beliefs agree.

With every ``c_r > 0``, ``D(lambda)`` falls to the maximum of equation (2), and the beliefs tend to its maximiser.
"""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import CACHED_ENTRIES, FloatArray
from ..runtime.budget import Budget
from .dual import Dual

# Steps are over-relaxed by this factor.
_RELAXATION = 1.25
# The momentum grows with each sweep that lowers the dual, up to this.
_MOST_MOMENTUM = 0.98
# Convergence is checked at most this often, since a check costs as much as a sweep.
_SWEEPS_BETWEEN_CHECKS = 3
# A descent that gains almost nothing in this many sweeps is given up.
_SWEEPS_TO_STALL = 100
# `warmed_up` starts its least weight at this much for each nat that the tables span.
_WARM_WEIGHT_PER_NAT = 0.006
# The tables count as spanning at least this many nats.
_LEAST_SPAN = 5.0
# Each stage makes this many sweeps, and then lowers the least weight by this factor.
_WARM_UP_SWEEPS, _COOLING = 25, 0.3
# The last stage's least weight is above this.
_COLD_WEIGHT = 2e-4


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state that is never written to again, so that an interrupted run cannot spoil it."""

    dual: Dual
    state: FloatArray
    value: float
    converged: bool = False


def evaluate(dual: Dual, state: FloatArray, converged: bool = False) -> Iterate:
    """Take ownership of ``state`` and compute the dual from its messages alone."""
    dual.wiring.rebuild(state)
    return Iterate(dual, state, dual.value(state), converged)


def descend(
    dual: Dual,
    state: FloatArray,
    budget: Budget,
    sweeps: int,
    *,
    gap: float = 0.0,
    disagreement: float = 0.0,
    least_gain: float = 0.0,
) -> Iterate:
    """Descend from ``state`` until the primal is within ``gap`` and beliefs within ``disagreement``.

    Sweeps are over-relaxed and carry momentum. One that raises the dual is taken back and followed by a
    plain sweep, which cannot. Two sweeps in a row that each gain under ``least_gain`` end the descent too.
    """
    wiring = dual.wiring
    best, value = state.copy(), dual.value(state)
    spare = best.copy()
    streak, next_check, milestone, last_gain = 1, 0, np.inf, np.inf
    for sweep in range(sweeps):
        if budget.expired:
            break
        if sweep % _SWEEPS_TO_STALL == 0:
            # With weights near 0 the beliefs may never agree, though the dual has long stopped falling.
            if milestone - value < gap * disagreement * 100:
                break
            milestone = value
        trial = _extrapolate(best, spare, min((streak - 1) / (streak + 2), _MOST_MOMENTUM), wiring.impossible)
        dual.sweep(trial, _RELAXATION if streak else 1.0)
        budget.charge(wiring.step_seconds)
        gain = value - dual.value(trial)
        # Near the optimum rounding hides the gain, while the beliefs still improve.
        if streak and gain < -1e-14 * abs(value):
            streak = 0
            continue
        best, spare, value, streak = trial, best, value - gain, streak + 1
        if least_gain and max(gain, last_gain) < least_gain:
            break
        last_gain = gain
        if gain < gap / 4 and sweep >= next_check:
            next_check = sweep + _SWEEPS_BETWEEN_CHECKS + sweep // 16
            budget.charge(wiring.sweep_seconds)
            beliefs = dual.beliefs(best)
            if abs(value - dual.primal(beliefs)) <= gap and dual.disagreement(beliefs) <= disagreement:
                return evaluate(dual, best, converged=True)
    return evaluate(dual, best)


def warmed_up(dual: Dual, state: FloatArray, budget: Budget) -> Iterate:
    """Descend with the lightest regions made heavier, less so in each stage, and evaluate ``dual`` at the end.

    A region's messages move in proportion to its weight, so from a cold start light ones would hardly move.
    """
    potentials = dual.wiring.potentials
    least_weight = _WARM_WEIGHT_PER_NAT * max(float(np.ptp(potentials[potentials > -np.inf])), _LEAST_SPAN)
    while least_weight > _COLD_WEIGHT:
        state = descend(Dual(dual.wiring, np.maximum(dual.cover, least_weight)), state, budget, _WARM_UP_SWEEPS).state
        least_weight *= _COOLING
    return evaluate(dual, state)


def _extrapolate(current: FloatArray, previous: FloatArray, momentum: float, impossible: np.ndarray) -> FloatArray:
    """Overwrite ``previous`` with ``current + momentum * (current - previous)``."""
    if momentum <= 0:
        previous[:] = current
        return previous
    previous[impossible] = 0.0
    for start in range(0, len(current), CACHED_ENTRIES):
        old, new = previous[start : start + CACHED_ENTRIES], current[start : start + CACHED_ENTRIES]
        old -= new
        old *= -momentum
        old += new
    return previous
