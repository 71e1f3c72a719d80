"""The range of an event's probability, given its unnormalised probability at each state of a Markov blanket.

The probability is ``sum(N * m) / sum(D * m)``, where ``m`` is the distribution that the outside alone gives the
blanket. So it lies between the least and the greatest ``N / D``, and it is at most ``t`` if
``sum((N - t * D) * m) <= 0``. That sum is bounded one variable at a time: each state gets the least probability
that it can have under ``m``, given the later variables, and what is left over goes to the worst state.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_expit

from ..model.arrays import FloatArray
from ..runtime import prices
from ..runtime.budget import Budget

# This much probability is always left over, to cover rounding.
_LEFT_OVER = 1e-8
# Sums cannot underflow if their logs span no more than this.
_LOG_ROOM = 150.0
# Each end of the interval is refined by this many evaluations.
_ROOT_STEPS = 5


def plain_range(logs: FloatArray) -> tuple[float, float]:
    """Return the least and greatest log probability, given the unnormalised logs of the event and its complement."""
    with np.errstate(invalid="ignore"):
        odds = np.ravel(logs[0] - logs[1])
    low, high = np.fmin.reduce(odds), np.fmax.reduce(odds)
    if math.isnan(low):
        return -math.inf, 0.0
    return float(log_expit(low)), float(log_expit(high))


def can_be_narrowed(logs: FloatArray) -> bool:
    """Whether the logs are near enough to each other for `narrowed_range`."""
    return bool(-np.inf < logs.max() < logs.min(where=logs > -np.inf, initial=np.inf) + _LOG_ROOM)


def narrowed_range(
    logs: FloatArray, floors: Sequence[FloatArray], low: float, high: float, budget: Budget
) -> tuple[float, float]:
    """Narrow the plain range ``low, high``. It overwrites ``logs``.

    ``floors[k]`` has the least probabilities of the blanket's variable ``k``, and broadcasts over the later axes.
    """
    logs -= logs.max()
    inside, total = np.exp(logs, out=logs).reshape(2, -1)
    total += inside
    weights = []
    for axis, floor in enumerate(floors, start=1):
        budget.check()
        least = np.broadcast_to(floor * (1 - _LEFT_OVER), logs.shape[axis:]).reshape(logs.shape[axis], -1)
        weights.append((least, 1 - least.sum(axis=0)))

    def excess(threshold: float, sign: int) -> float:
        budget.check()
        budget.charge(prices.ENTRY * total.size + prices.VARIABLE * len(weights))
        signed = total * (-sign * threshold)
        (np.add if sign > 0 else np.subtract)(signed, inside, out=signed)
        for least, left_over in weights:
            columns = signed.reshape(least.shape)
            signed = columns.max(axis=0)
            signed *= left_over
            signed += np.einsum("sc,sc->c", columns, least)
        return float(signed[0])

    high = min(_safe_root(lambda threshold: excess(threshold, 1), high, low), high)
    return min(_safe_root(lambda threshold: excess(threshold, -1), low, high), high), high


def _safe_root(excess: Callable[[float], float], safe: float, unsafe: float) -> float:
    """Return a point near the root of a convex function, between ``safe`` and ``unsafe``, where it is at most 0."""
    below, above = min(excess(safe), 0.0), excess(unsafe)
    if above <= 0:
        return unsafe
    for step in range(_ROOT_STEPS):
        # By convexity the function is at most 0 at the chord's root, so the probe lies beyond that.
        share = below / (below - above)
        probe = safe + (unsafe - safe) * (share + (1 - share) * (0.3 if step % 2 else 0.5))
        if (value := excess(probe)) <= 0:
            safe, below = probe, value
        else:
            unsafe, above = probe, value
    # The chord's root is written as a weighted mean, so that a tiny probability is not lost to cancellation.
    return safe * (above / (above - below)) + unsafe * (below / (below - above))
