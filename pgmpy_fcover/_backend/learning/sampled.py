"""Stochastic maximum likelihood with persistent Gibbs chains, which removes the bias of a bound's optimum.

Chains that do not mix can lead the parameters anywhere. So they are resampled at each step, and each stage's result
is validated by annealed importance sampling. It is dropped if its estimated objective is clearly below the best so far.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..model.arrays import CACHED_ENTRIES, TINY, FloatArray, IntArray
from ..model.draws import free_variables, normalised, with_all_rows
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from ..sampling.annealing import Annealer
from ..sampling.particles import Particles, resampled
from .ascent import Evaluated, Likelihood
from .preconditioner import Preconditioner
from .rows import Mapper

# The stages take these shares of the time.
_STAGES = 0.2, 0.3, 0.5
# Validating all stages takes this share of the time.
_VALIDATION_SHARE = 0.15
# A stage is dropped if it loses this many nats for each variable, which is about the noise of annealing.
_NOISE = 4e-4
# A stage aims at this many steps.
_STEPS = 50
# Sampling is skipped if the first stage has time for fewer steps than this.
_FEWEST_STEPS = 6
# Chains move in two batches, so that two threads can share them. A batch has at most this many chains.
_BATCHES = 2
_MOST_CHAINS = 512
# A step is this share of Newton's step along its direction.
_RATE = 0.7
# A step moves no log entry further than this.
_LARGEST_MOVE = 0.5
# With more momentum than this, the parameters would move faster than the chains can follow.
_MOMENTUM = 0.5


class _Validated(NamedTuple):
    """A point, an estimate of its objective, and samples from it."""

    point: Evaluated
    objective: float
    particles: Particles


class SampledAscent:
    def __init__(
        self, likelihood: Likelihood, preconditioner: Preconditioner, max_bytes: float, seed: int, mapper: Mapper
    ) -> None:
        self._likelihood, self._preconditioner, self._layout = likelihood, preconditioner, likelihood.layout
        self._max_bytes, self._mapper = max_bytes, mapper
        self._rng, *self._batch_rngs = np.random.default_rng(seed).spawn(1 + _BATCHES)
        gibbs = Gibbs(self._layout.problem(np.zeros(self._layout.entry_count)), 0.0)
        self._problem, self._colouring = gibbs.problem, gibbs.colouring
        self._free, factors = free_variables(gibbs.problem), len(self._layout.sizes)
        self._chains = int(np.clip(2 * CACHED_ENTRIES // len(self._free), 4, _MOST_CHAINS))
        sweep, count = gibbs.fixed_seconds + self._chains * gibbs.particle_seconds, prices.GATHERED * factors
        # Between two draws, the chains sweep for about as long as counting their states takes.
        self._sweeps = max(1, round(self._chains * count / sweep))
        self._draw_price = _BATCHES * (self._sweeps * sweep + self._chains * count)
        self._loading_price = 4 * gibbs.fixed_seconds + prices.LISTED * factors + preconditioner.price
        self._pace = Pace()

    def fits(self, seconds: float) -> bool:
        """Whether that time allows enough steps to be of use."""
        least_price = self._loading_price + self._likelihood.clamped.price + 2 * self._draw_price
        return _STAGES[0] * seconds >= _FEWEST_STEPS * least_price

    def improvements(self, starts: list[Evaluated], budget: Budget, tick: Callable[[], None]) -> Iterator[Evaluated]:
        """Yield the best start unless it is the first, then each stage that is kept. ``tick`` follows each step."""
        validating = _VALIDATION_SHARE * budget.remaining / len(_STAGES)
        kept = max(
            (self._validated(start, validating, budget) for start in starts), key=lambda validated: validated.objective
        )
        if kept.point is not starts[0]:
            yield kept.point
        best, rate = kept.objective, _RATE
        for stage, share in enumerate(_STAGES):
            seconds = budget.remaining * share / sum(_STAGES[stage:]) - validating
            parameters = self._climbed(kept, rate, budget.part(seconds), tick)
            validated = self._validated(
                self._likelihood.at(parameters, kept.point.variational, budget), validating, budget
            )
            if validated.objective > best - _NOISE * len(self._free):
                kept, best = validated, max(best, validated.objective)
                yield kept.point
            else:
                rate /= 2

    def _validated(self, point: Evaluated, seconds: float, budget: Budget) -> _Validated:
        annealer = Annealer(self._layout.problem(point.parameters[self._layout.parameter_of]), self._max_bytes)
        # The first run finds where the temperatures are needed.
        for share in (1 - ATTEMPT_SHARE, ATTEMPT_SHARE):
            price = self._pace.price(share * seconds, budget)
            with self._pace.measuring(budget):
                particles = annealer.run(price, self._rng, budget)
        gap = max(point.log_partition - particles.log_estimate, 0.0)
        return _Validated(point, point.objective + self._likelihood.share * gap, particles)

    def _climbed(self, start: _Validated, rate: float, budget: Budget, tick: Callable[[], None]) -> FloatArray:
        """Return the mean of the later steps' parameters, in which their noise cancels."""
        likelihood, parameters, total = self._likelihood, start.point.parameters, budget.remaining
        batches = self._drawn(start.particles.states, start.particles.weights)
        fixed = self._loading_price + likelihood.clamped.price
        draws = max(1, int(max(self._pace.price(total / _STEPS, budget) - fixed, fixed) / self._draw_price))
        mean, averaged, move = parameters, 0, np.zeros(len(parameters))
        while not budget.expired:
            logs = parameters[self._layout.parameter_of]
            marginals = self._sampled_marginals(logs, batches, draws, budget)
            gradient = likelihood.gradient(parameters, likelihood.clamped.at(logs, budget)[1], marginals)
            move = _MOMENTUM * move + rate * self._newton_move(gradient, batches)
            move *= _LARGEST_MOVE / max(np.abs(move).max(), _LARGEST_MOVE)
            parameters, batches = parameters + move, self._resampled(move, batches)
            if budget.remaining < MAIN_SHARE * total:
                averaged += 1
                mean = mean + (parameters - mean) / averaged
            tick()
        return mean

    def _sampled_marginals(self, logs: FloatArray, batches: list[FloatArray], draws: int, budget: Budget) -> FloatArray:
        budget.charge(self._loading_price + (draws + 1.5) * self._draw_price)
        gibbs = Gibbs(self._layout.problem(logs), 0.0, colouring=self._colouring)
        weights = np.full(self._chains, 1 / (draws * _BATCHES * self._chains))

        def counted(batch: int) -> FloatArray:
            counts, clock = np.zeros(len(logs)), Budget(seconds=budget.seconds_to_deadline)
            # The first draw lets the chains catch up with the last step.
            for draw in range(draws + 1):
                for _ in range(self._sweeps):
                    gibbs.sweep(batches[batch], 1.0, self._batch_rngs[batch], clock)
                if draw:
                    counts += self._layout.counts(with_all_rows(self._problem, batches[batch], np.intp), weights)
            return counts

        return np.sum(list(self._mapper(counted, range(_BATCHES))), axis=0)

    def _newton_move(self, gradient: FloatArray, batches: list[FloatArray]) -> FloatArray:
        """Return Newton's step along the gradient. The curvature is the variance of the energy's change."""
        direction = self._preconditioner.step(self._preconditioner.gradient(gradient))
        energies = np.concatenate([self._energies(direction, batch) for batch in batches])
        curvature = self._likelihood.share * energies.var() + self._likelihood.ridge * (direction @ direction)
        gain = float(gradient @ direction)
        return direction * gain / max(curvature, gain, TINY)

    def _energies(self, move: FloatArray, batch: FloatArray) -> FloatArray:
        """Return how a move of the parameters changes each chain's log score."""
        entries = self._layout.entries(with_all_rows(self._problem, batch, np.intp))
        return move[self._layout.parameter_of][entries].sum(axis=0)

    def _resampled(self, move: FloatArray, batches: list[FloatArray]) -> list[FloatArray]:
        """Resample the chains for a move. That shifts them between modes which Gibbs moves would never leave."""
        weights = normalised(np.concatenate([self._energies(move, batch) for batch in batches]))[0]
        return self._drawn(np.hstack(batches), weights)

    def _drawn(self, states: FloatArray | IntArray, weights: FloatArray) -> list[FloatArray]:
        chosen = resampled(weights, _BATCHES * self._chains, self._rng)
        return [states.take(chosen[batch::_BATCHES], axis=1).astype(float) for batch in range(_BATCHES)]
