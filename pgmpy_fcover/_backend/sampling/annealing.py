"""Annealed importance sampling with resampling: from the unary tables alone to the whole model, by Gibbs moves."""

import math

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..model.arrays import CACHED_ENTRIES, FloatArray
from ..model.draws import normalised, state_type
from ..model.problem import Problem
from ..runtime.budget import Budget
from ..runtime.workers import Payload
from .particles import Particles, is_degenerate, resampled, weighted

# Zeros are approached through this penalty in nats. A larger one freezes sooner; a smaller one wastes particles.
_PENALTY = 16.0
# This share of the temperatures is spread evenly, in case the last run misjudged where they are needed.
_EVEN_SHARE = 0.2
# The range of a run's particles.
_FEWEST_PARTICLES, _MOST_PARTICLES = 8, 1024
# A run has at least this many steps.
_FEWEST_STEPS = 8
# Past this many steps, more runs serve better than longer ones, provided that the runs agree.
_EASY_STEPS = 1000
# Two layers with this many couplings have modes that all short runs miss, so their runs are always long.
_MANY_COUPLINGS = 10_000


class Annealer:
    """Each run's temperatures are fixed before it starts, from the run before, so its estimate of Z is unbiased."""

    def __init__(self, problem: Problem, max_bytes: float) -> None:
        self.payload = Payload(Annealer, problem, max_bytes)
        self._gibbs = gibbs = Gibbs(problem, _PENALTY)
        self.wants_long_runs = gibbs.temper_a_layer() and problem.factor_count >= _MANY_COUPLINGS
        to_fill_a_sweep = CACHED_ENTRIES / 2 / max(problem.free_count, 1)
        wanted = max(to_fill_a_sweep, 2 * gibbs.fixed_seconds / gibbs.particle_seconds, _FEWEST_PARTICLES)
        self._count = max(2, int(min(wanted, _MOST_PARTICLES, max_bytes / gibbs.particle_bytes)))
        self.least_price = _FEWEST_STEPS * self._sweep_price(min(self._count, _FEWEST_PARTICLES))
        self.easy_price = _EASY_STEPS * self._sweep_price(self._count)
        # Inverse temperatures, and the share of the path's length that lies before each.
        self.path: tuple[FloatArray, FloatArray] = np.linspace(0, 1, 32) ** 2, np.linspace(0, 1, 32)

    def run(self, price: float, rng: np.random.Generator, budget: Budget) -> Particles:
        """Make one run that is priced at about ``price`` seconds."""
        gibbs, count = self._gibbs, self._count
        # A short run is better spent on fewer particles than on fewer steps.
        while count > _FEWEST_PARTICLES and price < count * count * gibbs.particle_seconds / 4:
            count //= 2
        steps = max(_FEWEST_STEPS, int(price / self._sweep_price(count)))
        betas = np.interp(np.linspace(0, 1, steps + 1), self.path[1], self.path[0])
        betas[0], betas[-1] = 0.0, 1.0
        states, log_scale = gibbs.start(count, rng)
        energies, log_weights, spreads = gibbs.energies(states), np.zeros(count), np.zeros(steps)
        for step in range(steps):
            spreads[step] = energies.std()
            log_weights += (betas[step + 1] - betas[step]) * energies
            weights, log_sum = normalised(log_weights)
            if is_degenerate(weights):
                chosen = resampled(weights, count, rng)
                states, energies, log_weights = states.take(chosen, axis=1), energies[chosen], np.zeros(count)
                log_scale += log_sum - math.log(count)
            energies += gibbs.sweep(states, betas[step + 1], rng, budget)
        log_weights[gibbs.energies(states, softened=False) == -np.inf] = -np.inf
        # The next run's temperatures are spaced so that each step spreads the weights equally.
        if (lengths := np.concatenate([[0.0], np.cumsum(spreads * np.diff(betas))]))[-1] > 0:
            self.path = betas, (1 - _EVEN_SHARE) * lengths / lengths[-1] + _EVEN_SHARE * betas
        return weighted(log_scale - math.log(count), states.astype(state_type(gibbs.problem)), log_weights)

    def _sweep_price(self, count: int) -> float:
        return self._gibbs.fixed_seconds + count * self._gibbs.particle_seconds
