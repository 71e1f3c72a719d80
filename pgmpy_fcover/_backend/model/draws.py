"""Draw states from log weights or from independent beliefs, and turn samples back into beliefs."""

import numpy as np

from .arrays import LOWEST, SHORT_ROW, FloatArray, IntArray, groups_of
from .problem import Problem

# Exponents are raised to this, since exp is slow below it and such a term is never drawn.
_EXPONENT_FLOOR = -700.0


def free_variables(problem: Problem) -> IntArray:
    """Return the variables that have several states, which are the rows of `Particles.states`."""
    return np.flatnonzero(problem.cards > 1)


def state_type(problem: Problem) -> np.dtype:
    return np.min_scalar_type(int(problem.cards.max(initial=1)))


def with_all_rows(problem: Problem, states: IntArray | FloatArray, dtype: type | None = None) -> IntArray:
    """Return ``(variables, samples)`` from the rows of the `free_variables` alone."""
    whole = np.zeros((len(problem.cards), states.shape[1]), dtype or state_type(problem))
    whole[problem.cards > 1] = states
    return whole


def normalised(log_weights: FloatArray) -> tuple[FloatArray, float]:
    """Return weights that add up to 1, and the log of their sum before. If all are 0, they come back even."""
    peak = float(log_weights.max())
    weights = np.exp(np.maximum(log_weights - max(peak, LOWEST), _EXPONENT_FLOOR))
    total = float(weights.sum())
    weights /= total
    return weights, peak + float(np.log(total))


def cumulated(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Overwrite ``logs`` with running sums of ``exp(logs - peak)`` along its first axis; return them and the peaks."""
    peaks = np.maximum(logs[0], logs[1]) if len(logs) == 2 else logs.max(axis=0)
    logs -= np.maximum(peaks, LOWEST)
    np.exp(np.maximum(logs, _EXPONENT_FLOOR, out=logs), out=logs)
    if len(logs) > SHORT_ROW and logs[0].size < len(logs):
        return np.cumsum(logs, axis=0, out=logs), peaks
    for state in range(1, len(logs)):
        logs[state] += logs[state - 1]
    return logs, peaks


def drawn(thresholds: FloatArray, uniform: FloatArray) -> IntArray:
    """Return how many of the rising ``thresholds``, along their first axis, each ``uniform`` number reaches."""
    if len(thresholds) == 1:
        return (uniform >= thresholds[0]).view(np.uint8)
    return (uniform >= thresholds).sum(axis=0, dtype=np.min_scalar_type(len(thresholds)))


def weights_of(problem: Problem, beliefs: FloatArray, variables: IntArray, card: int) -> FloatArray:
    """Return the beliefs of ``variables`` that all have ``card`` states, one in each row."""
    return beliefs[problem.state_starts[variables, None] + np.arange(card)]


def independent_draws(problem: Problem, beliefs: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Return ``(variables, count)`` states, each drawn from its own variable's belief."""
    states = np.zeros((len(problem.cards), count), state_type(problem))
    for variables in groups_of(problem.cards):
        own = problem.state_starts[variables] + np.arange(problem.cards[variables[0]])[:, None]
        sums = np.cumsum(beliefs[own], axis=0)[:, :, None]
        targets = rng.random((len(variables), count)) * sums[-1]
        if min(len(sums), count) > SHORT_ROW:
            # Comparing every draw with every state would take too much memory.
            states[variables] = [
                np.searchsorted(*each, "right") for each in zip(sums[:-1, :, 0].T, targets, strict=True)
            ]
        else:
            states[variables] = drawn(sums[:-1], targets)
    return states


def state_shares(cards: IntArray, states: IntArray, weights: FloatArray | None = None) -> FloatArray:
    """Return the weighted share of the particles in each state, as one vector over the states of all rows."""
    shares = [np.bincount(row, weights, card) for row, card in zip(states, cards.tolist(), strict=True)]
    return np.concatenate([np.zeros(0), *shares]) / (states.shape[1] if weights is None else weights.sum())
