"""Weighted particles, and the draws that every sampler makes."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.draws import normalised

# Particles are resampled when their effective number falls below this share.
_EFFECTIVE_SHARE = 0.5


class Particles(NamedTuple):
    """States of a problem's free variables, as ``(variables, particles)``, with weights that add up to 1.

    The exponential of ``log_estimate`` is unbiased for Z. If it is 0, there are no particles.
    """

    log_estimate: float
    states: IntArray
    weights: FloatArray


def weighted(log_scale: float, states: IntArray, log_weights: FloatArray) -> Particles:
    """Return the particles of positive weight, for the estimate ``exp(log_scale) * sum of the weights``."""
    alive = log_weights > -np.inf
    if not alive.all():
        states, log_weights = states[:, alive], log_weights[alive]
    if not len(log_weights):
        return Particles(-np.inf, states, log_weights)
    weights, log_sum = normalised(log_weights)
    return Particles(log_scale + log_sum, states, weights)


def is_degenerate(weights: FloatArray) -> bool:
    return 1 / float(weights @ weights) < _EFFECTIVE_SHARE * len(weights)


def resampled(weights: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Return ``count`` sorted indices, each ``count * weight`` times on average (systematic resampling)."""
    edges = np.cumsum(weights)
    edges = np.minimum((edges * (count / edges[-1]) + rng.random()).astype(np.intp), count)
    edges[weights.argmax() :] += count - edges[-1]
    return np.repeat(np.arange(len(weights)), np.diff(edges, prepend=0))
