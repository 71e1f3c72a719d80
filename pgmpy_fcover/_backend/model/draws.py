"""Draw states from rows of log weights."""

import numpy as np

from .arrays import FloatArray, IntArray
from .problem import Problem

# exp is slow below this, and a term this small is never drawn.
_EXPONENT_FLOOR = -700.0
_LOWEST = -1e300
# Up to this many states, a loop over rows beats NumPy's own reductions down short columns.
_FEW_STATES = 8


def free_variables(problem: Problem) -> IntArray:
    """Return the variables that have several states, which are the rows of `Particles.states`."""
    return np.flatnonzero(problem.cards > 1)


def state_type(problem: Problem) -> np.dtype:
    return np.min_scalar_type(int(problem.cards.max(initial=1)))


def normalised(log_weights: FloatArray) -> tuple[FloatArray, float]:
    """Return weights that add up to 1, and the log of their sum before. If all are 0, they come back even."""
    peak = float(log_weights.max())
    weights = np.exp(np.maximum(log_weights - max(peak, _LOWEST), _EXPONENT_FLOOR))
    total = float(weights.sum())
    weights /= total
    return weights, peak + float(np.log(total))


def cumulated(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Overwrite ``logs`` with running sums of ``exp(logs - peak)`` along its first axis; return them and the peaks."""
    peaks = np.maximum(logs[0], logs[1]) if len(logs) == 2 else logs.max(axis=0)
    logs -= np.maximum(peaks, _LOWEST)
    np.exp(np.maximum(logs, _EXPONENT_FLOOR, out=logs), out=logs)
    if len(logs) > _FEW_STATES and logs[0].size < len(logs):
        return np.cumsum(logs, axis=0, out=logs), peaks
    for state in range(1, len(logs)):
        logs[state] += logs[state - 1]
    return logs, peaks


def drawn(thresholds: FloatArray, uniform: FloatArray) -> IntArray:
    """Return how many of the rising ``thresholds``, along their first axis, each ``uniform`` number reaches."""
    if len(thresholds) == 1:
        return (uniform >= thresholds[0]).view(np.uint8)
    return (uniform >= thresholds).sum(axis=0, dtype=np.min_scalar_type(len(thresholds)))
