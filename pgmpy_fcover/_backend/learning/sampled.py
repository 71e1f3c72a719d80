"""Stochastic maximum likelihood: preconditioned gradient steps, with the model's moments from persistent chains.

Chains that do not mix can lead the parameters anywhere. So annealed importance sampling estimates the objective of
each start and of each stage's result, and a stage is dropped if it is clearly worse than the best so far.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..model.arrays import TINY, FloatArray
from ..runtime.allowances import PREPARATION_SHARE, SIDE_MEMORY
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .convergence import Mismatch, sampled_mismatch
from .family import Family
from .rows import ClampedPartition, Rows
from .tempering import GROUPS, Annealed, Tempering, annealed

# Each stage's share of the time, and its longest step as a multiple of the preconditioned gradient.
_STAGES = (0.12, 0.5), (0.15, 0.25), (0.73, 0.1)
# One estimate of the objective takes this share of the time, and the last check of the moments this one.
_ANNEALING_SHARE, _CHECK_SHARE = 0.025, 0.08
# A stage is dropped if it loses this many standard errors of annealing.
_CLEAR_LOSS = 3.0
# The time is divided into this many steps. Sampling is skipped if even the shortest steps would be too few.
_STEPS, _FEWEST_STEPS = 400, 20
# A step samples for at least this many times as long as it works on the parameters.
_SAMPLING_RATIO = 2
# A step has at most this many samples.
_MOST_SAMPLES = 2**15
# A step is at most this multiple of Newton's step along its direction, whose curvature comes from so many samples.
# It can exceed 1, since the samples that gave the direction overstate that curvature.
_NEWTON_MULTIPLE, _CURVATURE_SAMPLES = 1.4, 512
# With more momentum than this, the parameters would move faster than the chains can follow.
_MOMENTUM = 0.5


class Judged(NamedTuple):
    """Parameters, the method that found them, their rows' clamped ln Z, and estimates of ln Z and the objective."""

    parameters: FloatArray
    method: str
    clamped_log_z: float
    annealed: Annealed
    objective: float


def least_price(family: Family) -> float:
    """Return the price of the shortest run that is of use."""
    draw = family.chain_count * (family.sweeps * family.sweep_price + family.moments_price)
    return _FEWEST_STEPS * (family.step_price + draw)


class SampledAscent:
    """``share`` of the rows are not empty. ``mismatch`` is that of the last result, once all stages are over."""

    def __init__(self, family: Family, clamped: ClampedPartition, share: float, max_bytes: float, seed: int) -> None:
        self._family, self._clamped, self._share = family, clamped, share
        self._most_samples = min(SIDE_MEMORY * max_bytes / family.sample_bytes, _MOST_SAMPLES)
        self._rng, self._pace = np.random.default_rng(seed), Pace()
        self.mismatch: Mismatch | None = None

    def improvements(
        self, starts: dict[str, FloatArray], row_count: float, budget: Budget, tick: Callable[[], None]
    ) -> Iterator[Judged]:
        """Yield the best start, and then each stage that is kept. ``tick`` follows each step."""
        total, family = budget.remaining, self._family
        annealing = _ANNEALING_SHARE * total
        judged = (self._judged(parameters, method, annealing, budget) for method, parameters in starts.items())
        yield (kept := max(judged, key=lambda start: start.objective))
        best, caution, tempering = kept, 1.0, Tempering(family, kept.annealed, self._rng)
        for stage, (share, rate) in enumerate(_STAGES):
            later, overhead = _STAGES[stage:], self._pace.seconds(family.step_price + self._clamped.price, budget)
            left = budget.remaining - _CHECK_SHARE * total - len(later) * (annealing + overhead) - GROUPS / 2 * overhead
            part = budget.part(left * share / sum(own for own, _ in later))
            theta = self._climbed(kept.parameters, tempering, caution * rate, total / _STEPS, part, tick)
            found = self._judged(family.parameters_of(theta), "samples", annealing, budget)
            noise = self._share * math.hypot(found.annealed.error, best.annealed.error)
            if found.objective >= best.objective - _CLEAR_LOSS * noise:
                best = max(best, found, key=lambda each: each.objective)
                yield (kept := found)
            else:
                caution, tempering = caution / 2, Tempering(family, kept.annealed, self._rng)
        self.mismatch = self._checked(kept, tempering, row_count, budget)._replace(needs_time=kept is found)

    def _judged(self, parameters: FloatArray, method: str, seconds: float, budget: Budget) -> Judged:
        family = self._family
        value, theta = self._clamped.at(parameters[family.layout.parameter_of], budget)[0], family.theta_of(parameters)
        budget.charge(family.step_price)
        with self._pace.measuring(budget):
            found = annealed(family, theta, self._pace.price(seconds, budget), self._rng, budget)
        objective = value - self._share * found.log_partition - family.ridge / 2 * float(parameters @ parameters)
        return Judged(parameters, method, value, found, objective)

    def _data_moments(self, parameters: FloatArray, budget: Budget) -> FloatArray:
        return self._family.moments_of(self._clamped.at(parameters[self._family.layout.parameter_of], budget)[1])

    def _climbed(
        self,
        parameters: FloatArray,
        tempering: Tempering,
        rate: float,
        step_seconds: float,
        budget: Budget,
        tick: Callable[[], None],
    ) -> FloatArray:
        """Return a mean of the steps' parameters, in which their noise cancels and the later ones weigh more."""
        family, filled_at, steps = self._family, budget.charged, 0
        theta, data = family.theta_of(parameters), self._data_moments(parameters, budget)
        mean, move = theta.copy(), np.zeros_like(theta)
        while not budget.expired:
            # The empty cells are filled anew whenever sampling has taken as long as that does.
            if self._clamped.price and budget.charged - filled_at > 2 * self._clamped.price:
                filled_at, data = budget.charged, self._data_moments(family.parameters_of(theta), budget)
            with self._pace.measuring(budget):
                price = max(self._pace.price(step_seconds, budget), _SAMPLING_RATIO * family.step_price)
                samples = tempering.samples(theta, price, self._most_samples, budget)
                gradient = data - self._share * family.moments(theta, samples, budget)
                gradient -= family.penalty_gradient(theta)
                move *= _MOMENTUM
                move += self._newton_step(gradient, samples, rate, budget)
            theta, steps = theta + move, steps + 1
            mean += (theta - mean) * (2 / (steps + 1))
            tick()
        return mean

    def _newton_step(self, gradient: FloatArray, samples: Rows, rate: float, budget: Budget) -> FloatArray:
        """Return a step along the preconditioned gradient. The curvature is the variance of the change in score."""
        family, some = self._family, samples.chosen(self._rng.permutation(len(samples.weights))[:_CURVATURE_SAMPLES])
        budget.charge(family.step_price)
        direction = family.direction(gradient, some)
        gain, scores = family.dot(gradient, direction), family.scores(direction, some.states, budget)
        curvature = self._share * float(np.cov(scores, aweights=some.weights, ddof=0))
        # The last term is the variance between the data and the model, which matters if the model is in a wrong mode.
        curvature += family.dot(direction, family.penalty_gradient(direction)) + gain**2 / 4
        direction *= min(rate, _NEWTON_MULTIPLE * gain / max(curvature, TINY))
        return direction

    def _checked(self, result: Judged, tempering: Tempering, row_count: float, budget: Budget) -> Mismatch:
        """Compare the data's moments with those of the chains, once they have settled under the result."""
        family, theta = self._family, self._family.theta_of(result.parameters)
        wanted = (self._data_moments(result.parameters, budget) - family.penalty_gradient(theta)) / self._share
        price = self._pace.price(budget.remaining, budget) - GROUPS / 2 * family.step_price
        tempering.samples(theta, PREPARATION_SHARE * price, 0, budget)
        samples = tempering.samples(theta, (1 - PREPARATION_SHARE) * price, GROUPS * self._most_samples, budget)
        return sampled_mismatch(family, theta, wanted, samples, row_count, budget)
