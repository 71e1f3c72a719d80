"""What the lower bound and MAP share: feasible assignments and coordinate ascent."""

from functools import cached_property

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.problem import Problem
from ..model.sat import Formula, find_assignment, formula_of, zero_holders
from ..runtime.allowances import SIDE_MEMORY
from ..runtime.budget import Budget, OutOfTimeError
from .mean_field import MeanField, mean_field_bytes, mean_field_of

# Mean field from a new start makes at most this many sweeps.
MEAN_FIELD_SWEEPS = 30


class LocalSearch:
    def __init__(self, problem: Problem, max_bytes: float, seed: int) -> None:
        self.problem, self.max_bytes, self.seed = problem, max_bytes, seed
        self.rng = np.random.default_rng(seed)
        self._formula: Formula | None = None

    @cached_property
    def constrained(self) -> BoolArray:
        return zero_holders(self.problem)

    @cached_property
    def _mean_field(self) -> tuple[MeanField, FloatArray] | None:
        fits = mean_field_bytes(self.problem) <= max(SIDE_MEMORY * self.max_bytes, 2**20)
        return mean_field_of(self.problem) if fits else None

    def feasible(self, beliefs: FloatArray, budget: Budget) -> IntArray | None:
        """Return an assignment of positive probability near ``beliefs``; see `find_assignment`."""
        try:
            self._formula = self._formula or formula_of(self.problem, budget if self.problem.has_zeros else Budget())
        except OutOfTimeError:
            return None
        return find_assignment(self.problem, self._formula, beliefs, budget)

    def ascend(
        self, beliefs: FloatArray, sweeps: int, budget: Budget, *, moving: BoolArray | None = None
    ) -> FloatArray:
        """Improve the independent beliefs of the ``moving`` variables, if mean field fits in memory."""
        if budget.past_deadline or self._mean_field is None:
            return beliefs
        (mean_field, logs), moving = self._mean_field, None if moving is None else moving[self.problem.state_owner]
        for _ in range(sweeps):
            before, beliefs = beliefs, mean_field.sweep(beliefs, logs, moving)
            budget.charge(mean_field.sweep_seconds)
            if budget.expired or np.abs(beliefs - before).max(initial=0.0) < 1e-4:
                break
        return beliefs
