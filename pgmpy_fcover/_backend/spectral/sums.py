"""The spectral bound on ln Z, joined by Hölder's inequality to the exact sum over a forest of strong couplings.

If the log score is ``w f + (1 - w) g``, with ``f`` on the forest alone, then ``ln Z <= w ln Z(f) + (1 - w) ln Z(g)``.
"""

import contextlib
import math

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import minimize
from scipy.special import expit

from ..model.arrays import FloatArray
from ..model.problem import Problem
from ..model.spins import UNIT_ROUNDOFF, Spins, spins_of
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE, PREPARATION_SHARE, SHORT_WORK
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget, OutOfTimeError
from ..runtime.pace import Pace
from .forest import Forest
from .quadratic import Quadratic

# A step needs time for the first number of evaluations, and makes at most the second.
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 4, 80
# So many matrices are held at once.
_MATRICES = 10
# The tangent points ``h`` start at twice the root mean square of a spin's local field, and at least here.
_FIRST_TANGENT = 0.8
# The forest's weight starts at these log odds. They and the logs of ``h`` are clipped by the second number.
_FIRST_ODDS, _RANGE = -1.5, 16.0


class _HolderSplit:
    """The bound at one vector of parameters: the fields and forest couplings of ``g``, q, ln h, and the odds of w."""

    def __init__(self, spins: Spins, couplings: FloatArray, forest: Forest, parameters: FloatArray) -> None:
        count, self._edges = len(couplings), (forest.children, forest.parents)
        self._shared, q, logs, odds = np.split(parameters, np.array([2 * count + 1, count + 1, 1]) * -1)
        self._spins, self._weight = spins, float(expit(odds[0].clip(-_RANGE, _RANGE)))
        rest, whole = 1 - self._weight, np.concatenate([spins.fields, couplings[self._edges]])
        self._own = (whole - rest * self._shared) / self._weight
        self._log_z, self._means = forest.solved(self._own[:count], self._own[count:])
        weak = couplings / rest
        weak[self._edges] = weak[self._edges[::-1]] = self._shared[count:]
        self._quadratic = Quadratic(
            weak, self._shared[:count], q, np.exp(logs.clip(-_RANGE, _RANGE + _largest_log(spins)))
        )
        self.parameters = np.concatenate([self._shared, self._quadratic.q, np.log(self._quadratic.h), odds])
        self.value = self._weight * self._log_z + rest * self._quadratic.value

    def gradient(self) -> FloatArray:
        (means, products, by_q, by_h), quadratic, rest = self._quadratic.gradient(), self._quadratic, 1 - self._weight
        along = products[self._edges]
        by_weight = self._log_z - quadratic.value + self._means @ (self._shared - self._own)
        by_weight += np.vdot(products, quadratic.couplings) / 2 - along @ self._shared[len(means) :]
        return rest * np.concatenate([np.append(means, along) - self._means, by_q, by_h, [self._weight * by_weight]])

    def certified(self) -> float:
        spins, weight, count = self._spins, self._weight, len(self._spins.fields)
        value = weight * self._log_z + (1 - weight) * self._quadratic.certified()
        # Splitting rounds each table a few times, and a sum over the forest takes a few steps for each spin.
        split = 4 * (abs(spins.couplings).sum() + np.abs(self._shared).sum() + np.abs(spins.fields).sum())
        rounding = UNIT_ROUNDOFF * (split + 16 * count * (weight * np.abs(self._own).sum() + count))
        return float(spins.constant + spins.error + value + rounding)


def _largest_log(spins: Spins) -> float:
    return math.log1p(np.abs(spins.fields).max() + np.abs(spins.couplings.data).sum())


class SpectralSum:
    """An `AnytimeBound` for a problem that `is_dense_ising`.

    Unless it ``mixes``, the forest keeps next to no weight. The descent is then several times quicker.
    """

    def __init__(self, problem: Problem, max_bytes: float, *, mixes: bool) -> None:
        self._problem, self._mixes, count, self._pace = problem, mixes, problem.free_count, Pace()
        self._seconds = (
            2 * prices.GROUP + prices.FACTOR * count + 8 * prices.ENTRY * count**2 + 2 * prices.FLOP * count**3
        )
        self._model: tuple[Spins, Forest] | None = None
        self._evaluations = _FEWEST_EVALUATIONS
        # The bound with its parameters, and what the last step gained.
        self._best: tuple[float, FloatArray | None] = math.inf, None
        self._gain = math.inf if 8 * _MATRICES * count**2 <= max_bytes else 0.0

    @property
    def upper_bound(self) -> float:
        return self._best[0]

    def open(self, budget: Budget) -> None:
        """Make a step, if that is quick enough for a first bound."""
        share = budget.counted(PREPARATION_SHARE * SHORT_WORK)
        self.step(Horizon(share, share.remaining, share.remaining), 0.0)

    def step(self, horizon: Horizon, tol: float) -> Status:
        budget, before = horizon.budget, self.upper_bound
        if self._gain <= tol:
            return Status.CONVERGED
        affordable = int(MAIN_SHARE * horizon.remaining / self._pace.seconds(self._seconds, budget))
        if affordable < (2 * _MOST_EVALUATIONS if self._mixes and before == math.inf else _FEWEST_EVALUATIONS):
            return Status.WAITING
        if self._model is None:
            self._model = (spins := spins_of(self._problem, budget)), Forest(spins.couplings)
        # Steps start short, so that little is lost where another bound wins.
        count = min(max(int(PREPARATION_SHARE * affordable), self._evaluations), affordable, _MOST_EVALUATIONS)
        self._evaluations += count
        with self._pace.measuring(budget):
            found = self._descend(*self._model, count, budget)
            budget.charge(self._seconds)
            if found is not None and (value := found.certified()) < before:
                self._best = value, found.parameters
        # A short step may end within its first line search, which says nothing about convergence.
        if count >= _MOST_EVALUATIONS / 4 or found is None:
            self._gain = before - self.upper_bound if self.upper_bound < before else 0.0
        return Status.GAINING

    def _descend(self, spins: Spins, forest: Forest, evaluations: int, budget: Budget) -> _HolderSplit | None:
        """Return the best of so many evaluations by L-BFGS, or of those before the deadline."""
        couplings, count, start = spins.couplings.toarray(), len(spins.fields), self._best[1]
        if start is None:
            logs = np.log(np.maximum(2 * spins.rms_fields, _FIRST_TANGENT))
            along = couplings[forest.children, forest.parents]
            start = np.concatenate(
                [spins.fields, along, np.ones(count), logs, [_FIRST_ODDS if self._mixes else -_RANGE]]
            )
        h = np.exp(start[-count - 1 : -1])
        # Steps are scaled so that the bound curves about equally along each.
        size = float((stiffness := h / np.tanh(h)).mean())
        own, shared = np.sqrt(size / stiffness), np.sqrt(size * np.append(stiffness, stiffness[forest.children]))
        steps = np.concatenate([self._mixes * shared / 2, own, 2 * own, [self._mixes]]) / count**0.25
        found: list[_HolderSplit] = []

        def objective(moves: FloatArray) -> tuple[float, FloatArray]:
            nonlocal evaluations
            if not evaluations or budget.seconds_to_deadline < 2 * self._pace.seconds(self._seconds, budget):
                raise OutOfTimeError
            budget.check()
            budget.charge(self._seconds)
            point, evaluations = _HolderSplit(spins, couplings, forest, start + steps * moves), evaluations - 1
            found[:] = [min([*found, point], key=lambda each: each.value)]
            return point.value / size, steps * point.gradient() / size

        with contextlib.suppress(OutOfTimeError, LinAlgError):
            options = {"maxcor": 30, "ftol": 1e-12, "gtol": 0.0}
            minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        if not found:
            budget.check()
        return found[0] if found else None
