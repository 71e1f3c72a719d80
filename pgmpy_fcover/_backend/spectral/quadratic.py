"""The spectral bound on ln Z of spins with couplings J and fields b. The manual's page on the method has its proof.

With ``t = tanh(h) / h``, and ``m`` the eigenvalues of ``B = diag(q) - sqrt(t) J sqrt(t)``, which must be positive,

    ln Z <= sum(ln 2cosh(h) - t h^2 / 2 + (q - 1) / 2t) + c B^-1 c / 2 - sum(ln min(m, 1)) / 2,  where c = sqrt(t) b.
"""

import math

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from ..model.arrays import FloatArray
from ..model.spins import UNIT_ROUNDOFF


class Quadratic:
    """The bound at ``h`` and ``q``. The best number is added to all of ``q``, which also makes B positive.

    ``value`` does not count the errors of the eigenvalues, so it only guides the descent.
    """

    def __init__(self, couplings: FloatArray, fields: FloatArray, q: FloatArray, h: FloatArray) -> None:
        self.couplings, self.h, self._t = couplings, h, np.tanh(h) / h
        self._pulled, total = np.sqrt(self._t) * fields, float((1 / self._t).sum())
        m, self.vectors = eigh(self._matrix(q), driver="evd", overwrite_a=True, check_finite=False)
        c, spread = self._pulled @ self.vectors, m - m[0]

        def slope(log_least: float) -> float:
            own = spread + math.exp(log_least)
            return total - float(((c / own) ** 2).sum() + (1 / own[own < 1]).sum())

        least = math.exp(brentq(slope, -math.log(total) - 1, math.log1p(np.linalg.norm(c) / math.sqrt(total)) + 1))
        self.q, self.m = q + (least - m[0]), spread + least
        self.value = float(self._terms(self.q).sum())

    def gradient(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the gradient by the fields, by each pair's coupling, by ``q``, and by the log of ``h``."""
        t, h, m, low = self._t, self.h, self.m, self.vectors[:, self.m < 1]
        means = np.sqrt(t) * (self.vectors @ (self._pulled @ self.vectors / m))
        factor = np.column_stack([means, np.sqrt(t)[:, None] * low / np.sqrt(m[m < 1])])
        products = factor @ factor.T
        by_q = (1 - products.diagonal()) / t / 2
        by_t = (1 / t**2 - h**2 - (low**2).sum(axis=1) / t) / 2 - by_q * self.q / t
        return means, products, by_q, by_t * (1 - np.tanh(h) ** 2 - t)

    def certified(self) -> float:
        """Return the bound with all errors counted. It holds however wrong the eigenvalues and eigenvectors are.

        Let Q be the orthogonal matrix nearest to the vectors. B is within ``error`` of ``Q diag(m) Q^T``, so with that
        added to ``q`` it is no smaller. The bound's last two terms fall as B grows.
        """
        m, vectors, matrix = self.m, self.vectors, self._matrix(self.q)
        rounding, size = (len(m) + 16) * UNIT_ROUNDOFF, float((vectors**2).sum())
        skew = np.linalg.norm(vectors.T @ vectors - np.eye(len(m))) + rounding * size
        error = np.linalg.norm(matrix - (vectors * m) @ vectors.T) + rounding * np.linalg.norm(matrix)
        terms = self._terms(self.q + error + m.max() * (rounding * size + skew * (2 + skew)))
        # So far may the fields' coordinates in Q lie from those in the vectors, in the norm of the inverse.
        drift = (skew + rounding * math.sqrt(size)) * np.linalg.norm(self._pulled) / math.sqrt(m.min())
        margin = drift * (math.sqrt(2 * terms[3].sum()) + drift / 2)
        return float(terms.sum() + margin + rounding * (np.abs(terms).sum() + (1 / self._t).sum()))

    def _matrix(self, q: FloatArray) -> FloatArray:
        matrix = self.couplings * np.outer(-np.sqrt(self._t), np.sqrt(self._t))
        np.fill_diagonal(matrix, q)
        return matrix

    def _terms(self, q: FloatArray) -> FloatArray:
        t, h, m, c = self._t, self.h, self.m, self._pulled @ self.vectors
        return np.array([2 * np.logaddexp(h, -h), -t * h**2, (q - 1) / t, c**2 / m, -np.log(np.minimum(m, 1))]) / 2
