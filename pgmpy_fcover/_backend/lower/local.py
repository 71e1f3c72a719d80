"""What the lower bound and MAP share: feasible assignments and coordinate ascent."""

from functools import cached_property

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, runs_of
from ..model.clauses import Formula, formula_of, zero_holders
from ..model.graph import colour_greedily, factors_around
from ..model.problem import Problem
from ..model.sat import find_assignment
from ..runtime.budget import Budget, OutOfTimeError
from .mean_field import MeanField, mean_field_bytes


class LocalSearch:
    def __init__(self, problem: Problem, max_bytes: float, seed: int) -> None:
        self.problem, self.max_bytes, self.seed = problem, max_bytes, seed
        self.rng = np.random.default_rng(seed)
        self._formula: Formula | None = None

    @cached_property
    def constrained(self) -> BoolArray:
        return zero_holders(self.problem)

    @property
    def has_zeros(self) -> bool:
        return bool(self.constrained.any())

    @cached_property
    def _mean_field(self) -> MeanField | None:
        if mean_field_bytes(self.problem) > max(self.max_bytes / 4, 2**20):
            return None
        around = factors_around(self.problem)
        return MeanField(self.problem, colour_greedily(runs_of(around.indices, around.indptr), around.shape[1]))

    def feasible(self, beliefs: FloatArray, budget: Budget) -> IntArray | None:
        """Return an assignment of positive probability near ``beliefs``; see `find_assignment`."""
        try:
            self._formula = self._formula or formula_of(self.problem, budget if self.has_zeros else Budget())
        except OutOfTimeError:
            return None
        return find_assignment(self.problem, self._formula, beliefs, budget)

    def ascend(
        self, beliefs: FloatArray, sweeps: int, budget: Budget, *, moving: BoolArray | None = None
    ) -> FloatArray:
        """Improve independent beliefs, if mean field fits in memory; see `MeanField.ascend`."""
        if budget.past_deadline or self._mean_field is None:
            return beliefs
        return self._mean_field.ascend(beliefs, sweeps, budget, moving=moving)
