"""Pseudo-likelihood and samplers for dense pairwise models, which share no code with the package."""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp


class Potts(NamedTuple):
    """Fields as ``(n, q)``, and symmetric couplings as ``(n, q, n, q)``."""

    fields: np.ndarray
    couplings: np.ndarray

    def scores(self, rows: np.ndarray) -> np.ndarray:
        count, states = self.fields.shape
        hot = np.eye(states)[rows].reshape(len(rows), -1)
        return ((hot @ self.couplings.reshape(count * states, -1) / 2 + self.fields.ravel()) * hot).sum(axis=1)


def from_factors(factors: list[Any], count: int, states: int) -> Potts:
    """Read pgmpy's factors over the variables 0 to ``count - 1``."""
    fields, couplings = np.zeros((count, states)), np.zeros((count, states, count, states))
    for factor in factors:
        logs, (one, *others) = np.log(factor.values), factor.variables
        if others:
            couplings[one, :, others[0]], couplings[others[0], :, one] = logs, logs.T
        else:
            fields[one] = logs
    return Potts(fields, couplings)


def pseudo_likelihood(rows: np.ndarray, states: int, l2: float, iterations: int) -> Potts:
    """Run L-BFGS from independent columns. The penalty is ``l2 / 2`` on each coupling, and slight on the fields."""
    (length, count), size = rows.shape, rows.shape[1] * states
    hot = np.eye(states, dtype=np.float32)[rows].reshape(length, size)
    upper = np.kron(np.triu(np.ones((count, count)), 1), np.ones((states, states))) > 0
    penalties = np.repeat([0.01, l2], [size, upper.sum()])

    def square(parameters: np.ndarray) -> np.ndarray:
        matrix = np.zeros((size, size), np.float32)
        matrix[upper] = parameters[size:]
        return matrix + matrix.T

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logits = hot @ square(parameters) + parameters[:size].astype(np.float32)
        logs = log_softmax(logits.reshape(length, count, states), axis=2).reshape(length, size)
        errors = np.exp(logs) - hot
        products = hot.T @ errors
        slopes = np.concatenate([errors.sum(axis=0), (products + products.T)[upper]]) + penalties * parameters
        return (penalties @ parameters**2 / 2 - (logs * hot).sum(dtype=float)) / length, slopes / length

    start = np.concatenate([np.log(hot.mean(axis=0) + 1 / length), np.zeros(upper.sum())])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": iterations}).x
    return Potts(found[:size].reshape(count, states), square(found).astype(float).reshape(count, states, count, states))


def strengths(model: Potts, kept: int) -> np.ndarray:
    """Return the Frobenius norms over the first ``kept`` states, with the average product correction."""
    tables = model.couplings[:, :kept, :, :kept]
    tables = tables - tables.mean(axis=1, keepdims=True)
    norms = np.sqrt(((tables - tables.mean(axis=3, keepdims=True)) ** 2).sum(axis=(1, 3)))
    means = norms.sum(axis=1) / (len(norms) - 1)
    return norms - np.outer(means, means) / means.mean()


def log_partition(model: Potts, particles: int = 100, steps: int = 2000) -> float:
    """Estimate ln Z by annealed importance sampling from the uniform distribution."""
    log_weights = _annealed(*model, particles, steps, np.random.default_rng(0))
    return float(logsumexp(log_weights) - np.log(particles) + len(model.fields) * np.log(model.fields.shape[1]))


@numba.njit(fastmath=True)
def _annealed(fields: Any, couplings: Any, particles: int, steps: int, rng: Any) -> Any:
    (count, states), log_weights = fields.shape, np.zeros(particles)
    matrix, weights = couplings.reshape(count, states, -1), np.zeros(states)
    for particle in range(particles):
        row, local, score = rng.integers(0, states, count), fields.flatten(), 0.0
        for i in range(count):
            score += local[i * states + row[i]]
            local += matrix[i, row[i]]
        for step in range(1, steps + 1):
            log_weights[particle] += score / steps
            for i in range(count):
                own, total, new = local[i * states : (i + 1) * states], 0.0, 0
                for state in range(states):
                    total += np.exp((own[state] - own[row[i]]) * step / steps)
                    weights[state] = total
                target = rng.random() * total
                while new < states - 1 and weights[new] < target:
                    new += 1
                if new != row[i]:
                    score += own[new] - own[row[i]]
                    gained, lost, row[i] = matrix[i, new], matrix[i, row[i]], new
                    for place in range(len(local)):
                        local[place] += gained[place] - lost[place]
    return log_weights


def count_moments(model: Potts, sweeps: int = 2_000_000) -> tuple[float, float]:
    """Return the mean and variance of a binary model's count of ones, by multicanonical sampling.

    A bias is first tuned until all counts are visited alike, so that no mode along the count can be missed.
    """
    gains = model.couplings[:, 1] - model.couplings[:, 0]
    couplings, fields = gains[..., 1] - gains[..., 0], model.fields @ [-1, 1] + gains[..., 0].sum(axis=1)
    row, bias, rng = np.zeros(len(fields)), np.zeros(len(fields) + 1), np.random.default_rng(0)
    for rate in (0.3, 0.1, 0.03, 0.01, 0.003):
        _visits(fields, couplings, row, bias, sweeps // 100, rate, rng)
    shares, counts = (
        _visits(fields, couplings, row, bias, sweeps, 0.0, rng) * np.exp(bias.min() - bias),
        np.arange(len(bias)),
    )
    return float(np.average(counts, weights=shares)), float(np.cov(counts, aweights=shares, ddof=0))


@numba.njit(fastmath=True)
def _visits(fields: Any, couplings: Any, row: Any, bias: Any, sweeps: int, rate: float, rng: Any) -> Any:
    local, ones, visits = fields + (couplings * row).sum(axis=1), int(row.sum()), np.zeros(len(bias))
    for _ in range(sweeps):
        for i in range(len(row)):
            change = 1 - 2 * int(row[i])
            if rng.random() * (1 + np.exp(bias[ones] - bias[ones + change] - change * local[i])) < 1:
                row[i], ones = row[i] + change, ones + change
                for j in range(len(row)):
                    local[j] += change * couplings[i, j]
        visits[ones] += 1
        bias[ones] -= rate
    return visits
