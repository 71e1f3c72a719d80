"""A lower bound for dense Ising models, from spins that are the signs of correlated Gaussians.

Let ``z = a + (I + M) g``, with ``g`` standard normal and M strictly lower triangular. The spins are the signs of z.
Two spins' correlation is a bivariate normal probability. Conditioning on more lowers an entropy, so ``H(x)`` is at
least the sum of ``H(x_i | the earlier g)``. With M = 0 this is mean field, and M gains from all couplings at once.
"""

import contextlib
import math

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import triu
from scipy.special import entr, ndtr, ndtri, owens_t

from ..model.arrays import FloatArray
from ..model.shared import row_chunks
from ..model.spins import Spins
from ..runtime import prices
from ..runtime.budget import Budget, OutOfTimeError

# It begins only if there is time for so many evaluations, and ends after the second number.
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 8, 100
# The ascent holds so many matrices at once.
_MATRICES = 30
# These limits on the parameters keep the bivariate probabilities accurate to the last number.
_LARGEST_ROW, _THRESHOLDS, _ACCURACY = 30.0, (1e-9, 8.0), 1e-10
# The entropy of the sign of ``t + g`` is close to ``ln 2 * exp(-_DECAY * t^2)``. That guides the ascent alone.
_DECAY = 1 / (math.pi * math.log(2))
# For the bound, that entropy is rounded down to its value at the next of these points.
_STEPS = np.linspace(0, 6, 3001)


def gaussian_bound(spins: Spins, ups: FloatArray, max_bytes: float, budget: Budget) -> float:
    """Ascend from independent spins with the probabilities ``ups``. Return ``-inf`` if that does not fit."""
    count, signs = len(ups), _Signs(spins)
    seconds = prices.GROUP + prices.STEP * len(signs.strengths) / 2 + prices.DRAW * count**2 + prices.FLOP * count**3
    reserve = 2 * seconds + 2 * prices.ENTRY * count * len(_STEPS)
    if 8 * _MATRICES * count**2 > max_bytes or _FEWEST_EVALUATIONS * seconds + reserve > budget.remaining:
        return -math.inf
    start = np.concatenate([ndtri(ups.clip(1e-3, 1 - 1e-3)), np.zeros(count * (count - 1) // 2)])
    best, left = (-math.inf, start), _MOST_EVALUATIONS

    def objective(parameters: FloatArray) -> tuple[float, FloatArray]:
        nonlocal best, left
        if not (left := left - 1) or budget.remaining < reserve:
            raise OutOfTimeError
        budget.charge(seconds)
        value, gradient = signs.guide(parameters)
        best = (value, parameters.copy()) if value > best[0] else best
        return -value, -gradient

    with contextlib.suppress(OutOfTimeError):
        minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxcor": 5, "ftol": 1e-7})
    budget.check()
    budget.charge(reserve)
    return signs.bound(best[1])


class _Signs:
    """The parameters are each ``z``'s mean over its standard deviation, and then the entries of M."""

    def __init__(self, spins: Spins) -> None:
        edges = triu(spins.couplings, format="coo")
        self._spins, self._ends, self.strengths = spins, np.array([edges.row, edges.col]), edges.data
        self._below = np.tri(len(spins.fields), k=-1, dtype=bool)

    def bound(self, parameters: FloatArray) -> float:
        spins, (thresholds, mixing, spreads) = self._spins, self._unpacked(parameters)
        means, entropy = thresholds * np.sqrt(1 + spreads), 0.0
        drops = -np.diff(entr(ndtr(_STEPS)) + entr(ndtr(-_STEPS)), append=0.0)
        for rows in row_chunks(len(means), len(_STEPS)):
            middle, width = means[rows, None], np.sqrt(spreads[rows, None]) + 1e-300
            entropy += float(((ndtr((_STEPS - middle) / width) - ndtr((-_STEPS - middle) / width)) @ drops).sum())
        margin = spins.error + _ACCURACY * (np.abs(self.strengths).sum() + np.abs(spins.fields).sum())
        return float(
            spins.constant + self._energy(thresholds, (mixing @ mixing.T)[tuple(self._ends)]) + entropy - margin
        )

    def guide(self, parameters: FloatArray) -> tuple[float, FloatArray]:
        """Return a smooth value close to the bound, and its gradient."""
        thresholds, mixing, spreads = self._unpacked(parameters)
        correlations, (one, other) = (mixing @ mixing.T)[tuple(self._ends)], (ends := thresholds[self._ends])
        free, flattening = np.sqrt(1 - correlations**2), 1 + 2 * _DECAY * spreads
        exponents = _DECAY * thresholds**2 / flattening
        entropies = math.log(2) / np.sqrt(flattening) * np.exp(-exponents * (1 + spreads))
        partners = self.strengths * (2 * ndtr((ends[::-1] - correlations * ends) / free) - 1)
        pulls = self._spins.fields + np.bincount(self._ends.ravel(), partners.ravel(), len(spreads))
        by_threshold = math.sqrt(2 / math.pi) * np.exp(-(thresholds**2) / 2) * pulls
        by_threshold -= entropies * 2 * _DECAY * thresholds * (1 + spreads) / flattening
        by_spread = -entropies * (_DECAY + exponents * (1 - 2 * _DECAY)) / flattening
        densities = np.exp(-(one**2 + other**2 - 2 * correlations * one * other) / free**2 / 2) / free
        by_pair = np.zeros_like(mixing)
        by_pair[tuple(self._ends)] = by_pair[tuple(self._ends[::-1])] = 2 / math.pi * self.strengths * densities
        by_row, lengths = by_pair @ mixing, np.sqrt(1 + spreads)
        along = 2 * by_spread * lengths - np.einsum("ij,ij->i", by_row, mixing) / lengths
        by_entry = by_row / lengths[:, None] + along[:, None] * mixing
        value = self._energy(thresholds, correlations) + float(entropies.sum())
        return value, np.concatenate([by_threshold, by_entry[self._below]])

    def _unpacked(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the thresholds, ``I + M`` with rows of length 1, and the squared lengths of the rows of M."""
        count = len(self._below)
        thresholds, mixing = parameters[:count], np.zeros((count, count))
        mixing[self._below] = parameters[count:]
        mixing /= np.maximum(np.linalg.norm(mixing, axis=1, keepdims=True) / _LARGEST_ROW, 1.0)
        spreads = np.einsum("ij,ij->i", mixing, mixing)
        np.fill_diagonal(mixing, 1.0)
        return (
            np.copysign(np.abs(thresholds).clip(*_THRESHOLDS), thresholds),
            mixing / np.sqrt(1 + spreads)[:, None],
            spreads,
        )

    def _energy(self, thresholds: FloatArray, correlations: FloatArray) -> float:
        """Return the expected log score. Owen's T gives the probability that two spins differ."""
        ends = thresholds[self._ends]
        slopes = (ends[::-1] - correlations * ends) / (ends * np.sqrt(1 - correlations**2))
        differ = 2 * owens_t(ends, slopes).sum(axis=0) + (ends[0] * ends[1] < 0)
        return float(self._spins.fields @ (2 * ndtr(thresholds) - 1) + self.strengths @ (1 - 2 * differ))
