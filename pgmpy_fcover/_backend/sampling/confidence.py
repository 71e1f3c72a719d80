"""Limits that hold at a confidence on every model, by betting (Waudby-Smith and Ramdas).

To test a value ``m`` for a mean, multiply a wealth of 1 by ``1 + stake * y`` for each new observation, where
``y >= -1`` has a mean of at most 0 if ``m`` is true. The wealth is then a supermartingale that is never negative, and
so is its average over several stakes. By Ville's inequality it ever reaches ``1 / risk`` with probability at most
``risk``. So the values at which it has done so can be ruled out, however the number of observations was decided.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import TINY, FloatArray

# Large stakes suit a few precise observations and small ones suit many, so the prior is spread over all scales.
_STAKES = np.concatenate([[0.999, 0.9, 0.7], 0.45 * 0.4 ** np.arange(13)])
_LOG_PRIOR = np.log(np.concatenate([[0.2, 0.15, 0.13], np.full(13, 0.04)]))
# Weights are counted at these values. Finer steps lose less to rounding, and take longer to bet on.
_GRID = np.concatenate([[0.0], np.geomspace(1e-7, 1.0, 400)])
_BISECTIONS = 48
# Limits are looked for within this many nats.
_REACH = 60.0


class WeightCounts(NamedTuple):
    """Independent weights in [0, 1], each shared between its two neighbours on a grid so that its mean is kept.

    Every bet's log gain is concave in the weight, so the sharing can only understate a wealth.
    """

    counts: FloatArray = np.zeros(len(_GRID))

    @property
    def trials(self) -> float:
        return float(self.counts.sum())

    @property
    def total(self) -> float:
        return float(self.counts @ _GRID)

    def with_more(self, weights: FloatArray, zeros: int = 0) -> "WeightCounts":
        below = np.minimum(np.searchsorted(_GRID, weights, side="right") - 1, len(_GRID) - 2)
        upper = (weights - _GRID[below]) / (_GRID[below + 1] - _GRID[below])
        counts = self.counts + np.bincount(below, 1 - upper, len(_GRID)) + np.bincount(below + 1, upper, len(_GRID))
        counts[0] += zeros
        return WeightCounts(counts)


def lower_limit(log_estimates: Sequence[float], risk: float) -> float:
    """Return a limit below ln Z, from estimates of Z that are not negative, and unbiased given the earlier ones."""
    return _lower_limit(np.array(log_estimates), np.ones(len(log_estimates)), risk)


def mean_lower_limit(weights: WeightCounts, risk: float) -> float:
    """Return a limit below the log of the weights' mean."""
    with np.errstate(divide="ignore"):
        return _lower_limit(np.log(_GRID), weights.counts, risk)


def mean_upper_limit(weights: WeightCounts, risk: float) -> float:
    """Return a limit above the log of the weights' mean. It bets on ``y = (m - weight) / (1 - m)``."""

    def is_ruled_out(log_mean: float) -> bool:
        mean = math.exp(log_mean)
        return _rejects((mean - _GRID) / max(1 - mean, TINY), weights.counts, risk)

    return _last_ruled_out(is_ruled_out, -1e-12, -_REACH, otherwise=0.0)


def share_lower_limit(inside: WeightCounts, outside: WeightCounts, risk: float) -> float:
    """Return a limit below an event's probability ``p``. It bets on ``y = weight * (in the event - p) / p``."""
    counts = np.concatenate([inside.counts, outside.counts])

    def is_ruled_out(log_odds: float) -> bool:
        return _rejects(np.concatenate([_GRID * math.exp(-log_odds), -_GRID]), counts, risk)

    return 1 / (1 + math.exp(-_last_ruled_out(is_ruled_out, -_REACH, _REACH, otherwise=-math.inf)))


def _lower_limit(logs: FloatArray, counts: FloatArray, risk: float) -> float:
    """Bet on ``y = estimate / m - 1``."""
    peak = float(logs.max(where=counts > 0, initial=-np.inf))
    if peak == -math.inf:
        return peak

    def is_ruled_out(log_mean: float) -> bool:
        return _rejects(np.exp(np.minimum(logs - peak - log_mean, 2 * _REACH)) - 1, counts, risk)

    return peak + _last_ruled_out(is_ruled_out, -_REACH, 0.0, otherwise=-math.inf)


def _rejects(gains: FloatArray, counts: FloatArray, risk: float) -> bool:
    seen = counts > 0
    log_wealths = np.log1p(np.outer(_STAKES, gains[seen])) @ counts[seen]
    return risk > 0 and bool(np.logaddexp.reduce(log_wealths + _LOG_PRIOR) >= -math.log(risk))


def _last_ruled_out(is_ruled_out: Callable[[float], bool], far: float, near: float, otherwise: float) -> float:
    """Bisect from ``far`` toward ``near``. Wealth falls in that direction, so all beyond the answer is ruled out."""
    if not is_ruled_out(far):
        return otherwise
    for _ in range(_BISECTIONS):
        middle = (far + near) / 2
        far, near = (middle, near) if is_ruled_out(middle) else (far, middle)
    return far
