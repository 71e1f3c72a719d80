"""The penalised likelihood, or a lower bound on it, and ascent by SciPy's L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..model.arrays import FloatArray
from ..planned.layout import Layout
from ..planned.partition import Partition
from ..runtime import prices
from ..runtime.budget import Budget
from .preconditioner import Preconditioner
from .rows import ClampedPartition

# L-BFGS remembers about this many numbers, within this range of steps.
_REMEMBERED_NUMBERS = 50_000
_MEMORIES = 20, 50
# On a bound, L-BFGS restarts after this many iterations, since the scales of the variational parameters change.
_ROUND_WITH_BOUND = 40
# An ascent on a bound has converged when this many iterations gain less than this share of its size.
_PATIENCE = 10
_LEAST_GAIN = 1e-5


class Evaluated(NamedTuple):
    """Parameters, a lower bound on the rows' clamped ln Z, an upper bound on ln Z, and the objective's gradient."""

    parameters: FloatArray
    variational: FloatArray
    clamped_log_z: float
    log_partition: float
    objective: float
    gradient: FloatArray
    variational_gradient: FloatArray


class Likelihood(NamedTuple):
    """``clamped ln Z - share * ln Z - ridge / 2 * |parameters|^2``, where ``share`` of the rows are not empty."""

    layout: Layout
    clamped: ClampedPartition
    partition: Partition
    share: float
    ridge: float

    @property
    def exact(self) -> bool:
        return self.clamped.exact and self.partition.exact

    @property
    def price(self) -> float:
        return self.clamped.price + self.partition.price

    def at(self, parameters: FloatArray, variational: FloatArray, budget: Budget) -> Evaluated:
        logs = parameters[self.layout.parameter_of]
        (clamped_log_z, counts), bound = self.clamped.at(logs, budget), self.partition.at(logs, variational, budget)
        objective = clamped_log_z - self.share * bound.value - self.ridge / 2 * float(parameters @ parameters)
        gradient = self.gradient(parameters, counts, bound.marginals)
        by_variational = -self.share * bound.variational_gradient
        return Evaluated(parameters, variational, clamped_log_z, bound.value, objective, gradient, by_variational)

    def gradient(self, parameters: FloatArray, counts: FloatArray, marginals: FloatArray) -> FloatArray:
        return self.layout.pooled(counts - self.share * marginals) - self.ridge * parameters


class Ascent:
    """Moves the model's and the variational parameters together. Every evaluation is a bound.

    ``report`` gets the best point after each iteration.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        preconditioner: Preconditioner,
        start: Evaluated,
        report: Callable[[Evaluated], None],
    ) -> None:
        self._likelihood, self._preconditioner, self._report = likelihood, preconditioner, report
        self.best, self._trail = start, [start.objective]

    def run(self, tol: float, budget: Budget) -> bool:
        """Ascend until convergence or the end of the budget, and return whether it converged."""
        while not self._has_converged(tol):
            if budget.expired:
                return False
            before = self.best.objective
            self._round(tol, budget)
            if self.best.objective <= before and not budget.expired:
                break
        return True

    def _has_converged(self, tol: float) -> bool:
        best, trail = self.best, self._trail
        if self._likelihood.exact:
            return bool((np.abs(best.gradient) <= tol * self._likelihood.layout.uses).all())
        return len(trail) > _PATIENCE and trail[-1] - trail[-1 - _PATIENCE] < _LEAST_GAIN * abs(trail[-1])

    def _round(self, tol: float, budget: Budget) -> None:
        start, preconditioner, scales = self.best, self._preconditioner, self._likelihood.partition.variational_scales()
        size = preconditioner.size + len(scales)

        def loss(position: FloatArray) -> tuple[float, FloatArray]:
            budget.check()
            budget.charge(prices.GROUP + prices.LISTED * size + preconditioner.price)
            point, (moved, shifted) = start, np.split(position, [preconditioner.size])
            if position.any():
                parameters = start.parameters + preconditioner.step(moved)
                point = self._likelihood.at(parameters, start.variational + scales * shifted, budget)
            if point.objective >= self.best.objective:
                self.best = point
            return -point.objective, -np.concatenate(
                [preconditioner.gradient(point.gradient), scales * point.variational_gradient]
            )

        def after_iteration(intermediate_result: Any) -> None:
            self._trail.append(self.best.objective)
            self._report(self.best)
            if budget.expired or self._has_converged(tol):
                raise StopIteration

        most = 2**30 if self._likelihood.partition.exact else _ROUND_WITH_BOUND
        memory = int(np.clip(_REMEMBERED_NUMBERS / size, *_MEMORIES))
        options = {"maxcor": memory, "maxiter": most, "ftol": 0.0, "gtol": 0.0}
        minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", callback=after_iteration, options=options)
