"""A few long Gibbs chains. On a very large model, weights vary by so many nats that particles serve no purpose."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..model.arrays import FloatArray, IntArray
from ..model.draws import free_variables, state_type, with_all_rows
from ..model.problem import Problem
from ..runtime.budget import Budget
from ..runtime.pace import Pace

CHAINS = 2
# A lone chain takes this many times the price of one particle among many.
_LONE_SLOWNESS = 2.0
# A zero counts as this many nats below its table: enough that none of a million is entered by chance.
_PENALTY = 32.0
# Chains agree only after this many sweeps each, and if their marginals differ by no more than this on average.
_FEWEST_SWEEPS = 30
_MEAN_DIFFERENCE = 0.04
# They disagree if more than this share of the variables differs by more than this.
_FAR_SHARE = 1e-3
_FAR_APART = 0.3


class BidirectionalRun(NamedTuple):
    """Annealing from the unary tables to the model, and back from a chain. They err on opposite sides of ln Z.

    ``exp(unbiased)`` is unbiased for Z. It is ``cooling``, unless that ended on a zero.
    """

    steps: int
    cooling: float
    heating: float
    unbiased: float


class Chains:
    """It keeps up to ``capacity`` of their states, evenly spaced."""

    def __init__(self, problem: Problem, starts: IntArray | None, capacity: int, rng: np.random.Generator) -> None:
        self._problem, self._capacity, self._rng = problem, capacity, rng
        self._free = free_variables(problem)
        self._states = None if starts is None else [own[self._free, None].astype(float) for own in starts.T]
        self._gibbs: Gibbs | None = None
        self._means = [np.zeros(len(problem.state_owner))] * CHAINS
        self._kept: list[IntArray] = []
        self._spacing, self._pace = 1, Pace()
        self.sweeps = 0

    @property
    def nbytes(self) -> int:
        return sum(states.nbytes for states in (*self._kept, *self._means, *(self._states or ())))

    @property
    def marginals(self) -> FloatArray:
        return np.where(self._problem.cards[self._problem.state_owner] > 1, np.mean(self._means, axis=0), 1.0)

    @property
    def agree(self) -> bool:
        differences = np.bincount(self._problem.state_owner, np.ptp(self._means, axis=0))[self._free] / 2
        is_close = differences.mean() <= _MEAN_DIFFERENCE and (differences > _FAR_APART).mean() <= _FAR_SHARE
        return bool(self.sweeps >= _FEWEST_SWEEPS and is_close)

    def samples(self) -> IntArray:
        """Return the kept states, as ``(variables, samples)``."""
        return with_all_rows(self._problem, np.hstack(self._kept))

    def sweep_seconds(self, budget: Budget) -> float:
        """Return the price of a sweep of one chain."""
        gibbs = self._sampler(budget)
        return gibbs.fixed_seconds + _LONE_SLOWNESS * gibbs.particle_seconds

    def release(self) -> None:
        self._gibbs = None

    def run(self, budget: Budget, report: Callable[[], None]) -> None:
        """Sweep until ``budget`` ends. Later sweeps weigh more in the marginals, so the start is soon forgotten."""
        gibbs = self._sampler(budget)
        self._states = self._states or [gibbs.start(1, self._rng)[0] for _ in range(CHAINS)]
        while not budget.expired:
            means = []
            for states, mean in zip(self._states, self._means, strict=True):
                chances = np.zeros(len(mean))
                self._sweep(states, 1.0, budget, chances)
                chances -= mean
                chances *= 2 / (self.sweeps + 2)
                means.append(np.add(chances, mean, out=chances))
            self._keep_states(self._states)
            self._means, self.sweeps = means, self.sweeps + 1
            report()

    def anneal_both_ways(self, budget: Budget, report: Callable[[], None]) -> BidirectionalRun:
        """Spend ``budget`` on annealing both ways. The chains must have run."""
        assert self._states is not None
        gibbs = self._sampler(budget)
        steps = max(2, int(self._pace.price(budget.remaining, budget) / self.sweep_seconds(budget) / 2))
        betas, (states, log_start) = np.linspace(0, 1, steps + 1), gibbs.start(1, self._rng)
        cooling = log_start + self._anneal(states, betas, budget, report)
        heating = log_start - self._anneal(self._states[0].copy(), betas[::-1], budget, report)
        is_possible = gibbs.energies(states, softened=False)[0] > -math.inf
        return BidirectionalRun(steps, cooling, heating, cooling if is_possible else -math.inf)

    def _anneal(self, states: FloatArray, betas: FloatArray, budget: Budget, report: Callable[[], None]) -> float:
        """Return the log of the importance weight of one run through the inverse temperatures."""
        energy, log_weight = float(self._sampler(budget).energies(states)[0]), 0.0
        for beta, step in zip(betas[1:].tolist(), np.diff(betas).tolist(), strict=True):
            log_weight += step * energy
            energy += self._sweep(states, beta, budget)
            report()
        return log_weight

    def _sweep(self, states: FloatArray, beta: float, budget: Budget, chances: FloatArray | None = None) -> float:
        with self._pace.measuring(budget):
            budget.charge(self.sweep_seconds(budget))
            budget.check()
            return float(self._sampler(budget).sweep(states, beta, self._rng, Budget(), chances)[0])

    def _sampler(self, budget: Budget) -> Gibbs:
        self._gibbs = self._gibbs or Gibbs(self._problem, _PENALTY, budget)
        return self._gibbs

    def _keep_states(self, states: list[FloatArray]) -> None:
        if self.sweeps % self._spacing == 0:
            self._kept = [*self._kept, *(own.astype(state_type(self._problem)) for own in states)]
        if len(self._kept) > self._capacity:
            self._kept = [own for number, own in enumerate(self._kept) if number // CHAINS % 2]
            self._spacing *= 2
