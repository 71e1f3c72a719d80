"""Prove that a sparse symmetric matrix is positive semidefinite, by a Cholesky factorisation that runs to its end."""

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array

from ..model.spins import UNIT_ROUNDOFF
from ..runtime import prices
from ..runtime.budget import Budget

# A round of sparse elimination chooses among this share of the rows, those with the fewest entries.
_CANDIDATES = 0.4


class TooLargeError(Exception):
    """The dense part of the factorisation would not fit the time or the memory."""


def proved_shift(matrix: csr_array, max_bytes: float, budget: Budget) -> float | None:
    """Return a tiny number that makes the matrix semidefinite if added to its diagonal, or ``None`` if that fails.

    A computed factor R has ``|A - R^T R| <= g |R^T| |R|`` with ``g`` about ``n + 1`` roundoffs, in any order of the
    sums. The norm of that is at most ``g / (1 - g)`` times the trace of A.
    """
    rest, rng = matrix, np.random.default_rng(0)
    while _dense_seconds(rest.shape[0]) > _round_seconds(rest):
        budget.check()
        budget.charge(_round_seconds(rest))
        count, diagonal, chosen = rest.shape[0], rest.diagonal(), _independent_rows(rest, rng)
        if not (diagonal > 0).all():
            return None
        if _dense_seconds(count) - _dense_seconds(count - len(chosen)) < _round_seconds(rest):
            break
        left = np.setdiff1d(np.arange(count), chosen)
        others = rest[left]
        factor = others[:, chosen]
        factor.data /= np.sqrt(diagonal[chosen])[factor.indices]
        rest = others[:, left] - factor @ factor.T
    if 8 * (count := rest.shape[0]) ** 2 > max_bytes or _dense_seconds(count) > max(budget.remaining, prices.SETUP):
        raise TooLargeError
    budget.check()
    budget.charge(_dense_seconds(count))
    if count:
        factor, failure = dpotrf(rest.toarray(order="F"), overwrite_a=True, clean=False)
        if failure or not np.isfinite(factor.diagonal()).all():
            return None
    return 2 * (matrix.shape[0] + 4) * UNIT_ROUNDOFF * float(matrix.diagonal().sum())


def _dense_seconds(count: int) -> float:
    return prices.FLOP * count**3 / 6 + prices.STREAMED * count**2


def _round_seconds(matrix: csr_array) -> float:
    return prices.SETUP + prices.COPIED * matrix.nnz


def _independent_rows(matrix: csr_array, rng: np.random.Generator) -> np.ndarray:
    """Return short rows of which no two share an entry, so that all can be eliminated at once."""
    lengths = np.diff(matrix.indptr)
    ranks = np.argsort(np.argsort(lengths + rng.random(len(lengths))))
    least = np.full(len(lengths), len(lengths))
    np.minimum.at(least, rows := np.repeat(np.arange(len(lengths)), lengths), ranks[matrix.indices])
    # Rounding may have cancelled an entry on one side of the diagonal only.
    np.minimum.at(least, matrix.indices, ranks[rows])
    return np.flatnonzero((least == ranks) & (ranks <= _CANDIDATES * len(lengths)))
