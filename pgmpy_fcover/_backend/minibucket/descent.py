"""Lower the bound of one bucket tree, pass by pass, with guarded steps on its shifts and weights."""

import math

import numpy as np

from ..model.arrays import FloatArray
from ..model.problem import Problem
from ..runtime.budget import Budget
from .batched import BatchedPasses
from .compiled import CompiledPasses
from .passes import Parameters, Passes
from .splitting import BucketPrice
from .tree import BucketTree

# A region's weight keeps at least this part of its first share, since small weights make matching overshoot.
_FIRST_FLOOR = 0.6
# That floor shrinks by this factor in each pass, down to the last floor.
_FLOOR_DECAY = 0.85
_LAST_FLOOR = 0.02
# The learning rate of the weights starts at this value, and stays in this range.
_FIRST_RATE = 1.8
_RATES = 0.01, 50.0
# The log of a weight changes by at most this in a pass.
_LARGEST_CHANGE = 0.4
# Matching is guided by beliefs that keep this part of the pass before. Without it, passes swing back and forth.
_BELIEF_MEMORY = 0.25
_MOST_MOMENTUM = 0.8


class Descent:
    """``bound`` is the least that any pass gave, and ``best`` has its parameters, which are never written to again."""

    def __init__(self, problem: Problem, tree: BucketTree, price: BucketPrice) -> None:
        self.problem, self.tree, self.price, region_count = problem, tree, price, len(tree.sizes)
        self.bound = math.inf
        self.best: Parameters | None = None
        self.beliefs: FloatArray | None = None
        self.trajectory: list[float] = []
        self.latest: Parameters | None = None
        self._earlier_shifts: FloatArray | None = None
        self._entropies: FloatArray = np.zeros(region_count)
        self._gradient: FloatArray = self._entropies
        self._rates: FloatArray = np.full(region_count, _FIRST_RATE)
        self._passes: Passes | None = None
        self._last_bound, self._step, self._streak = math.inf, 1.0, 0

    @property
    def holds_tables(self) -> bool:
        return self._passes is not None

    @property
    def retained_bytes(self) -> float:
        if self._passes is not None:
            return self.price.bytes
        return 0 if self.best is None else 2 * self.best.shifts.nbytes

    def passes(self, budget: Budget) -> Passes:
        """Return the tables, which are allocated again if they were released."""
        if self._passes is None:
            budget.charge(self.price.setup_seconds)
            problem, tree, batched = self.problem, self.tree, self.price.batched_states
            self._passes = (
                CompiledPasses(problem, tree) if batched is None else BatchedPasses(problem, tree, batched, budget)
            )
        return self._passes

    def release(self) -> None:
        """Free the tables and keep the best parameters, from which descent can go on."""
        self._passes = self._earlier_shifts = None
        self.latest, self._last_bound, self._streak = self.best, self.bound, 0

    def restart(self) -> None:
        """Go on from the best parameters after the tables have changed, which voids all bounds so far."""
        self.latest, self._earlier_shifts = self.best, None
        self.bound, self._last_bound, self._step, self._streak = math.inf, math.inf, 1.0, 0

    def visit_best(self, budget: Budget) -> Passes:
        """Return the tables, which then hold the beliefs of the best parameters."""
        passes = self.passes(budget)
        assert self.best is not None
        budget.charge(self.price.pass_seconds / 2)
        passes.forward(self.best, np.ones(len(self.problem.cards)), budget)
        passes.backward(budget)
        return passes

    def advance(
        self,
        budget: Budget,
        temperatures: FloatArray | None = None,
        damping: FloatArray | float = 1.0,
        *,
        is_last: bool = False,
    ) -> None:
        """Make one forward pass, and a backward one unless it ``is_last``. ``damping`` shortens regions' steps."""
        if self._passes is None and self.best is not None:
            self.visit_best(budget)
        passes = self.passes(budget)
        budget.charge(self.price.pass_seconds / (1 + is_last))
        parameters = self._next_parameters(passes)
        temperatures = np.ones(len(self.problem.cards)) if temperatures is None else temperatures
        bound = passes.forward(parameters, temperatures, budget, step=self._step * damping)
        if bound > self._last_bound:
            self._step, self._streak = max(0.6 * self._step, 0.01), 0
        else:
            self._step, self._streak = min(1.1 * self._step, 1.0), self._streak + 1
        self._earlier_shifts = None if self.latest is None else self.latest.shifts
        self.latest, self._last_bound = parameters, bound
        if bound < self.bound:
            self.bound, self.best = bound, parameters
        self.trajectory.append(self.bound)
        if is_last:
            self.beliefs = None
            self.release()
            return
        self._entropies = passes.backward(budget, _BELIEF_MEMORY if len(self.trajectory) > 1 else 0.0)
        if self.best is parameters or self.beliefs is None:
            self.beliefs = passes.variable_beliefs(parameters.shares)

    def _next_parameters(self, passes: Passes) -> Parameters:
        """Carry the shifts on by momentum, and take an exponentiated-gradient step on the shares."""
        if self.latest is None:
            return passes.first_parameters()
        shifts, shares = self.latest.shifts.copy(), self.latest.shares
        if self._earlier_shifts is not None and self._streak > 2:
            shifts -= self._earlier_shifts
            shifts *= min(_MOST_MOMENTUM, (self._streak - 2) / (self._streak + 1))
            shifts += self.latest.shifts
        bucket = self.tree.variable_of
        gradient = self._entropies - np.bincount(bucket, shares * self._entropies)[bucket]
        # Each bucket has its own rate, which grows until its gradient turns round.
        steady = np.bincount(bucket, shares * gradient * self._gradient)[bucket] >= 0
        self._gradient, self._rates = gradient, np.clip(self._rates * np.where(steady, 1.25, 0.6), *_RATES)
        change = np.clip(self._step * self._rates * np.sqrt(shares) * gradient, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        floor = max(_FIRST_FLOOR * _FLOOR_DECAY ** len(self.trajectory), _LAST_FLOOR)
        shares = np.maximum(shares * np.exp(-change), floor * self.tree.first_shares)
        return Parameters(shifts, shares / np.bincount(bucket, shares)[bucket])
