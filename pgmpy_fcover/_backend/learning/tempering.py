"""Samplers that cross between modes by heating the whole model: annealing for ln Z, and parallel tempering."""

import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.draws import normalised
from ..runtime.allowances import TRIAL_SHARE
from ..runtime.budget import Budget
from .family import Family, GibbsChains, SampledModel
from .rows import Rows

# An annealing run has this range of particles. It has more than the fewest only once it has ample steps.
_PARTICLES = 32, 1024
_FEWEST_STEPS, _AMPLE_STEPS = 8, 1000
# This share of the temperatures is spread evenly, in case the pilot run misjudged where they are needed.
_EVEN_SHARE = 0.2
# The hottest replica has this inverse temperature, at which the modes of fitted models have merged.
_HOTTEST = 0.4
# Neighbouring replicas are this thermodynamic length apart, so that about 40% of their swaps are accepted.
_SPACING = 1.2
# A model that would need more temperatures than this is not tempered.
_MOST_TEMPERATURES = 16
# The chains fall into this many independent groups, whose differences give their standard error.
GROUPS = 8


class Annealed(NamedTuple):
    """An estimate of ln Z and its standard error. ``lengths`` is the thermodynamic length up to each of ``betas``."""

    log_partition: float
    error: float
    betas: FloatArray
    lengths: FloatArray


def ample_price(model: SampledModel) -> float:
    """Return the price of annealing the fewest particles through ample steps."""
    return _AMPLE_STEPS * (model.calls_price + _PARTICLES[0] * model.sweep_price)


def annealed(
    model: SampledModel, theta: FloatArray, price: float, rng: np.random.Generator, budget: Budget
) -> Annealed:
    """Run annealed importance sampling for about that price, after a pilot run that spaces the temperatures.

    It starts from the uniform distribution. From the data's marginals it would miss the modes that are far from them.
    """
    cards, (betas, lengths) = model.layout.cards, np.tile([0.0, 1.0], (2, 1))
    for share in (TRIAL_SHARE, 1 - TRIAL_SHARE):
        count = int(np.clip(max(share * price / _AMPLE_STEPS, model.calls_price) / model.sweep_price, *_PARTICLES))
        steps = max(_FEWEST_STEPS, int(share * price / (model.calls_price + count * model.sweep_price)))
        path = (1 - _EVEN_SHARE) * lengths + _EVEN_SHARE * max(lengths[-1], 1) * betas
        betas = np.interp(np.linspace(0, path[-1], steps + 1), path, betas)
        chains = model.chains(theta, rng.integers(cards[:, None], size=(len(cards), count), dtype=np.int32), budget)
        log_weights, lengths = np.zeros(count), np.zeros(steps + 1)
        for step, rise in enumerate(np.diff(betas), start=1):
            log_weights += rise * chains.scores
            lengths[step] = lengths[step - 1] + rise * chains.scores.std()
            chains.sweep(np.full(count, betas[step]), rng, budget)
    weights, log_sum = normalised(log_weights)
    # When a few particles have all the weight, the spread of the logs says more than that of the weights.
    error = math.sqrt(max(float(weights @ weights) - 1 / count, 0)) * max(1.0, float(log_weights.std()) / 2)
    return Annealed(float(np.log(cards).sum()) + log_sum - math.log(count), error, betas, lengths)


class Tempering:
    """Persistent chains under parallel tempering, in independent columns that start from the data.

    A column has one replica at each higher temperature, and several cold ones, which take turns to swap.
    The temperatures are evenly spaced along the ``path`` of an annealing run.
    """

    def __init__(self, family: Family, path: Annealed, rng: np.random.Generator) -> None:
        self._family, self._rng, self._turn = family, rng, 0
        coldest, hottest = path.lengths[-1], float(np.interp(_HOTTEST, path.betas, path.lengths))
        hot = math.ceil((coldest - hottest) / _SPACING)
        lengths = np.linspace(coldest, hottest, hot + 1 if hot < _MOST_TEMPERATURES else 1)[1:]
        self._copies = max(family.cold_chains * len(lengths), 1)
        self._betas = np.concatenate([np.ones(self._copies), np.interp(lengths, path.lengths, path.betas)])
        columns = GROUPS * max(round(family.chain_count / GROUPS / len(self._betas)), 1)
        # The number of the chain that is at each place of each column.
        self._places = np.arange(len(self._betas) * columns).reshape(-1, columns)
        states, weights = family.rows
        chosen = rng.choice(len(weights), self._places.size, p=weights)
        self._states: IntArray = states.take(chosen, axis=1).astype(np.int32)

    def samples(self, theta: FloatArray, price: float, most: float, budget: Budget) -> Rows:
        """Return at ``most`` about so many samples, for about that price with their moments.

        Their weights add up to 1, and they go through the `GROUPS` in turn.
        """
        family, size = self._family, self._places[: self._copies].size
        sweep, counting = 2 * family.calls_price + self._places.size * family.sweep_price, size * family.moments_price
        draws = max(round(min(price / (family.sweeps * sweep + counting), most / size)), 1)
        chains, states, weights = family.weighted_chains(theta, self._states, budget), [], []
        for _ in range(draws):
            for _ in range(max(int((price / draws - counting) / sweep), family.sweeps)):
                self._advance(chains, budget)
            cold, self._states = self._places[: self._copies].ravel(), chains.states
            states.append(self._states.take(cold, axis=1))
            weights.append(chains.weights[cold])
        return Rows(np.hstack(states), np.concatenate(weights) / np.sum(weights))

    def _advance(self, chains: GibbsChains, budget: Budget) -> None:
        """Sweep, and then propose swaps between neighbouring temperatures: the even and the odd pairs in turn."""
        places, betas, self._turn = self._places, np.empty(self._places.size), self._turn + 1
        betas[places] = self._betas[:, None]
        chains.sweep(betas, self._rng, budget)
        budget.charge(self._family.calls_price)
        ladder = np.array([self._turn // 2 % self._copies, *range(self._copies, len(places))])[self._turn % 2 :]
        colder, hotter = ladder[:-1:2], ladder[1::2]
        one, other = places[colder], places[hotter]
        losses = (self._betas[colder] - self._betas[hotter])[:, None] * (chains.scores[one] - chains.scores[other])
        swaps = losses < self._rng.standard_exponential(losses.shape)
        places[colder], places[hotter] = np.where(swaps, other, one), np.where(swaps, one, other)
