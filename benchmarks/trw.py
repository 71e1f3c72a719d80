"""What Figure 5 compares against on a spin glass: the tree-reweighted bound with optimised tree weights."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import entr


def best_trw(model: Any, rounds: int = 400) -> float:
    """Run conditional gradient on the edge weights, with maximum spanning trees as directions.

    Each inner problem is solved by Newton's method in the primal, because TRW's messages crawl at strong coupling.
    """
    objective = _Objective(model)
    count, (first, second) = len(objective.fields), objective.edges.T

    def heaviest_tree(values: np.ndarray) -> np.ndarray:
        tree = minimum_spanning_tree(csr_array((-1.0 - values, (first, second)), shape=(count, count)))
        return (np.asarray((tree + tree.T)[first, second]).ravel() != 0).astype(float)

    # An average of trees in which every edge appears.
    uses = np.zeros(len(first))
    for _ in range(12):
        uses += heaviest_tree(uses.max() - uses)
    weights, means, best = uses / 12, np.full(count, 0.5), np.inf
    for step in range(rounds):
        means, value = objective.maximise(means, weights)
        best = min(best, value)
        weights += 2 / (step + 8) * (heaviest_tree(objective.information) - weights)
    return best


class _Objective:
    """TRW's objective in the spins' probabilities; each edge's belief is optimal in closed form."""

    def __init__(self, model: Any) -> None:
        unary = sorted((f for f in model.factors if len(f.variables) == 1), key=lambda f: f.variables[0])
        pairs = [factor for factor in model.factors if len(factor.variables) == 2]
        self.fields = np.log([factor.values for factor in unary])
        self.edges = np.array([factor.variables for factor in pairs])
        self.tables = np.log([factor.values.ravel() for factor in pairs]).T
        self.information = np.zeros(len(pairs))

    def maximise(self, means: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        value, gradient, curvature = self._at(means, weights)
        for _ in range(200):
            step = np.linalg.solve(curvature, gradient)
            if gradient @ step < 1e-9:
                break
            for length in 0.5 ** np.arange(40):
                trial = means + length * step
                if trial.min() > 0 and trial.max() < 1 and (found := self._at(trial, weights))[0] >= value:
                    means, (value, gradient, curvature) = trial, found
                    break
        return means, value

    def _at(self, means: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the value, the gradient and minus the Hessian."""
        t00, t01, t10, t11 = self.tables
        p, q = means[self.edges.T]
        strength = (t00 + t11 - t01 - t10) / weights
        # Flip the second spin of a repelling edge, so that one stable formula serves.
        flipped = strength < 0
        r, odds = np.where(flipped, 1 - q, q), np.exp(-np.minimum(np.abs(strength), 40))
        # The two off-diagonal beliefs differ by |p - r|; the smaller solves a quadratic.
        low, high, apart = np.minimum(p, r), np.maximum(p, r), np.abs(p - r)
        linear, constant = apart + odds * (low + 1 - high), odds * low * (1 - high)
        rare = 2 * constant / (linear + np.sqrt(linear**2 + 4 * (1 - odds) * constant))
        only_second, only_first = np.where(p < r, rare + apart, rare), np.where(p < r, rare, rare + apart)
        beliefs = np.maximum([1 - high - rare, only_second, only_first, low - rare], 1e-300)
        beliefs = np.where(flipped, beliefs[[1, 0, 3, 2]], beliefs)
        entropies, logits = entr(means) + entr(1 - means), np.log(means / (1 - means))
        self.information = entropies[self.edges].sum(axis=1) - entr(beliefs).sum(axis=0)
        value = (self.fields * np.column_stack([1 - means, means])).sum() + entropies.sum()
        value += (beliefs * self.tables).sum() - weights @ self.information

        scores = self.tables - weights * np.log(beliefs)
        gradient = self.fields[:, 1] - self.fields[:, 0] - logits
        for ends, step, own in ((self.edges[:, 0], 2, p), (self.edges[:, 1], 1, q)):
            slope = scores[step] - scores[0] + weights * np.log(own / (1 - own))
            gradient += np.bincount(ends, slope, len(means))

        # An edge's entropy curves as the inverse covariance of its two spins.
        (b00, b01, b10, b11), (i, j), count = beliefs, self.edges.T, len(means)
        scale = weights / (b00 * b11 * (b01 + b10) + b01 * b10 * (b00 + b11))
        diagonal = (1 - np.bincount(i, weights, count) - np.bincount(j, weights, count)) / (means * (1 - means))
        diagonal += np.bincount(i, scale * q * (1 - q), count) + np.bincount(j, scale * p * (1 - p), count)
        curvature = np.diag(diagonal)
        curvature[i, j] = curvature[j, i] = scale * (b01 * b10 - b00 * b11)
        return value, gradient, curvature
