"""Descent on the messages of eliminated regions, by L-BFGS.

Figure 1's block step would cost an elimination for each factor, so all messages move at once. The first guess of the
inverse Hessian makes the plain step that of Theorem 2 to first order: toward the weighted mean of the regions' beliefs.
SciPy's L-BFGS cannot take such a guess, nor be resumed.
"""

from typing import NamedTuple

import numpy as np

from ...model.arrays import TINY, FloatArray, sum_by
from ...runtime.budget import Budget
from .eliminated import EliminatedRegions, RegionValues

# L-BFGS remembers this many steps. More save no passes.
_MEMORY = 5
# In the guess of the Hessian a belief counts as at least this, since an unlikely state may become likely.
_LEAST_BELIEF = 0.02
# The first step is shortened by this factor, since the tables around a variable all push it the same way.
_FIRST_STEP = 0.3
# The line search tries at most this many lengths.
_MOST_BACKTRACKS = 6


class _CurvaturePair(NamedTuple):
    moved: FloatArray
    gradient_change: FloatArray
    curvature: float


class Point(NamedTuple):
    """Copies that add up to the tables, with their evaluation at positive ``weights``. It is never written to."""

    copies: FloatArray
    weights: FloatArray
    evaluation: RegionValues
    memory: tuple[_CurvaturePair, ...] = ()

    @property
    def value(self) -> float:
        return float(self.weights @ self.evaluation.log_sums)


class MessageDescent:
    def __init__(self, plan: EliminatedRegions) -> None:
        self._plan, logs = plan, plan.tables.logs
        self._finite_logs = np.where(logs > -np.inf, logs, 0.0)
        # Without a longest step, messages could drift along a flat direction until their sums lost all precision.
        self._longest_step = 10.0 + float(plan.tables.spans.max())

    def at(
        self, copies: FloatArray, weights: FloatArray, budget: Budget, memory: tuple[_CurvaturePair, ...] = ()
    ) -> Point:
        """Share out, by weight, whatever the copies lack of their tables, and evaluate them."""
        original, shares = self._plan.original, weights[self._plan.holder]
        copies = copies + shares * ((self._finite_logs - sum_by(original, copies)) / sum_by(original, shares))[original]
        return Point(copies, weights, self._plan.evaluate(copies, weights, budget), memory)

    def beliefs(self, point: Point) -> FloatArray:
        """Return the weighted mean of the regions' marginals on each table."""
        original, shares = self._plan.original, point.weights[self._plan.holder]
        return sum_by(original, shares * point.evaluation.marginals) / sum_by(original, shares)

    def entropies(self, point: Point) -> FloatArray:
        """Return each region's ``H(b_r)``, which is the derivative of the bound in ``c_r`` (Theorem 5)."""
        log_sums, marginals = point.evaluation
        energies = sum_by(self._plan.holder, marginals * point.copies, len(log_sums))
        return np.maximum(log_sums - energies / point.weights, 0.0)

    def step(self, point: Point, budget: Budget) -> Point:
        """Return a lower point, or the same one without its memory."""
        direction = self._direction(point)
        slope = float(point.evaluation.marginals @ direction)
        length = self._longest_step / max(float(np.abs(direction).max()), self._longest_step)
        for _ in range(_MOST_BACKTRACKS if slope < -1e-13 * max(1.0, abs(point.value)) else 0):
            trial = self.at(point.copies + length * direction, point.weights, budget)
            rise = trial.value - point.value
            if rise <= 1e-4 * length * slope:
                moved, change = length * direction, trial.evaluation.marginals - point.evaluation.marginals
                learned = _CurvaturePair(moved, change, float(moved @ change))
                is_curved = learned.curvature > -1e-6 * length * slope
                return trial._replace(memory=(*point.memory, learned)[-_MEMORY:] if is_curved else point.memory)
            # The least of the parabola through both values and the slope.
            length *= min(max(-length * slope / (2 * (rise - length * slope)), 0.1), 0.5)
        return point._replace(memory=())

    def _direction(self, point: Point) -> FloatArray:
        original, marginals = self._plan.original, point.evaluation.marginals
        mean = self.beliefs(point)[original]
        scales = point.weights[self._plan.holder] / ((marginals + mean) / 2 + _LEAST_BELIEF)
        totals = sum_by(original, scales)

        def preconditioned(gradient: FloatArray) -> FloatArray:
            """Scale a gradient, such that the changes to the copies of each table cancel."""
            return scales * (gradient - (sum_by(original, scales * gradient) / totals)[original])

        direction, amounts, length = mean - marginals, [], _FIRST_STEP
        for moved, change, curvature in reversed(point.memory):
            amounts.append(float(moved @ direction) / curvature)
            direction -= amounts[-1] * change
        for _, change, curvature in point.memory[-1:]:
            length = curvature / max(float(change @ preconditioned(change)), TINY)
        direction = length * preconditioned(direction)
        for (moved, change, curvature), amount in zip(point.memory, reversed(amounts), strict=True):
            direction += (amount - float(change @ direction) / curvature) * moved
        return direction
