"""The spectral bound at temperature 0, which is Goemans and Williamson's semidefinite bound.

If ``diag(p) - J`` is positive semidefinite, then no ``x J x / 2`` exceeds ``sum(p) / 2``. A good ``p`` is read off the
relaxation in which each spin is a unit vector of low rank, after Burer and Monteiro.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import bmat, csr_array, dia_array

from ..model.arrays import TINY, FloatArray, IntArray
from ..model.graph import front_bits
from ..model.objective import BoundUpdate, tie_width
from ..model.problem import Problem
from ..model.spins import UNIT_ROUNDOFF, Spins, is_dense_ising, is_ising, spins_of
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE
from ..runtime.budget import Budget
from .definite import TooLargeError, proved_shift

# Each spin's vector has this rank, and a step holds so many arrays of them.
_RANK, _ARRAYS = 24, 6
# Past this many spins, the proof for a model without small separators fits no memory.
_MOST_SPINS = 200_000
# A graph has no small separators if a sweep across it meets this share of the spins at once.
_WIDE_FRONT = 0.1
# The first round makes this many steps, and each later one as many as all before it.
_FIRST_STEPS = 25
# A matrix with this share of its entries is quicker to multiply on BLAS.
_DENSE = 0.05
# The ascent has settled if the bound is so near the relaxation's value, as a share of its gap to the best score.
# The second share of that is given away.
_SETTLED, _SPARE = 0.02, 0.05
# The least eigenvalue is estimated by this many steps of Lanczos's method. That errs upward, so the shift is raised.
_LANCZOS_STEPS, _CAUTION = 150, 1.25
_MOST_TRIES = 4


def spectral_maximum(
    problem: Problem, max_bytes: float, rng: np.random.Generator, budget: Budget
) -> "SpectralMaximum | None":
    """Return the bound for an Ising model that is dense or has no small separators. Mini-buckets win on lattices."""
    count = problem.free_count
    if not is_ising(problem) or 8 * _ARRAYS * _RANK * count > max_bytes or count > _MOST_SPINS:
        return None
    if not is_dense_ising(problem) and front_bits(problem) < _WIDE_FRONT * count:
        return None
    spins = spins_of(problem, budget)
    return SpectralMaximum(spins, max_bytes, rng) if spins.couplings.count_nonzero() else None


class SpectralMaximum:
    """The fields are couplings to one more spin. Rows are scaled, so that their absolute entries add up to about 1."""

    def __init__(self, spins: Spins, max_bytes: float, rng: np.random.Generator) -> None:
        fields = csr_array(spins.fields[None])
        whole = csr_array(bmat([[spins.couplings, fields.T], [fields, None]]))
        self._used = np.flatnonzero(abs(whole).sum(axis=1))
        self._couplings = whole[self._used][:, self._used]
        self._weights, count = abs(self._couplings).sum(axis=1), len(self._used)
        self._spins, self._max_bytes, self._rng = spins, max_bytes, rng
        self._is_dense = _DENSE * count**2 < whole.nnz and 8 * count**2 < max_bytes
        products = prices.FLOP * count**2 if self._is_dense else prices.STREAMED * whole.nnz / 3
        self._step_seconds = prices.CALLS + _RANK * (products + prices.GATHERED * count)
        vectors = _normalised(rng.normal(size=(count, _RANK)))
        # The vectors, those of the step before, and the number of steps.
        self._state = vectors, vectors, 0
        # The relaxation's value so far, which this bound cannot go below.
        self._floor, self._has_settled = -math.inf, False

    def tighten(self, known: BoundUpdate, budget: Budget) -> Iterator[BoundUpdate]:
        """Yield bounds, until they have settled or cannot beat the ``known`` one. Its score is finite."""
        ascent, spins, (rival, assignment, score) = budget.fraction(MAIN_SHARE), self._spins, known
        while not (self._has_settled or self._floor >= rival or ascent.expired):
            diagonal = self._ascend(ascent)
            self._floor = spins.constant + float(diagonal.sum()) / 2
            if self._floor >= rival:
                break
            if assignment is not None and self._floor <= score + tie_width(score):
                yield self._stationary_bound(assignment, budget)
                assignment = None
            excess = self._estimated_shift(diagonal, budget) * (total := float(self._weights.sum()) / 2)
            tolerated = max(_SETTLED * (min(self._floor + excess, rival) - score), tie_width(score) / 2)
            if (excess <= tolerated or ascent.expired) and self._floor + excess < rival:
                # A nearly singular matrix needs a little more than the estimate, or else the proof fails.
                yield self._proved(diagonal, (excess + _SPARE * tolerated) / total, _MOST_TRIES, budget)
            self._has_settled = excess <= tolerated

    def _stationary_bound(self, assignment: IntArray, budget: Budget) -> BoundUpdate:
        """Try the ``p`` that makes an assignment stationary, which proves it optimal if the relaxation is tight."""
        x = np.append(2.0 * assignment[self._spins.variables] - 1, 1.0)[self._used]
        return self._proved(x * (self._couplings @ x), 8 * len(x) * UNIT_ROUNDOFF, 1, budget)

    def _ascend(self, budget: Budget) -> FloatArray:
        """Make a round of projected gradient steps with momentum, and return the multipliers of the unit lengths."""
        couplings = self._couplings.toarray() if self._is_dense else self._couplings
        for _ in range(max(_FIRST_STEPS, self._state[2])):
            budget.check()
            budget.charge(self._step_seconds)
            vectors, earlier, steps = self._state
            ahead = vectors + steps / (steps + 3) * (vectors - earlier)
            self._state = _normalised(ahead + couplings @ ahead / self._weights[:, None]), vectors, steps + 1
            if budget.expired:
                break
        return np.einsum("ir,ir->i", self._state[0], couplings @ self._state[0])

    def _scaled(self, diagonal: FloatArray) -> csr_array:
        count = len(diagonal)
        scaling = dia_array((self._weights[None] ** -0.5, [0]), shape=(count, count))
        return csr_array(scaling @ (dia_array((diagonal[None], [0]), shape=(count, count)) - self._couplings) @ scaling)

    def _estimated_shift(self, diagonal: FloatArray, budget: Budget) -> float:
        """Guess how much of the weights the diagonal lacks. Nothing rests on this but the time that a proof takes."""
        matrix, count = self._scaled(diagonal), len(diagonal)
        vector, earlier = _normalised(self._rng.normal(size=(1, count)))[0], np.zeros(count)
        middles, sides = list[float](), [0.0]
        budget.charge(prices.SETUP + _LANCZOS_STEPS * (prices.CALLS + prices.STREAMED * (matrix.nnz + 4 * count)))
        while len(middles) < _LANCZOS_STEPS and (not middles or sides[-1] > 1e-10):
            budget.check()
            image = matrix @ vector - sides[-1] * earlier
            middles.append(float(image @ vector))
            sides.append(float(np.linalg.norm(image := image - middles[-1] * vector)))
            vector, earlier = image / max(sides[-1], TINY), vector
        least = eigvalsh_tridiagonal(middles, sides[1:-1])[0] if middles[1:] else middles[0]
        return max(-_CAUTION * float(least), 0.0)

    def _proved(self, diagonal: FloatArray, shift: float, tries: int, budget: Budget) -> BoundUpdate:
        for attempt in range(tries):
            raised = diagonal + 3**attempt * shift * self._weights
            try:
                further = proved_shift(self._scaled(raised), self._max_bytes, budget)
            except TooLargeError:
                break
            if further is not None:
                # Scaling rounds each entry a few times, and the absolute couplings have a norm of at most 1.
                further += 16 * UNIT_ROUNDOFF * (1 + float(np.abs(raised / self._weights).max()))
                total = math.fsum(raised) + further * float(self._weights.sum())
                return BoundUpdate(self._spins.constant + self._spins.error + total / 2)
        return BoundUpdate()


def _normalised(vectors: FloatArray) -> FloatArray:
    return vectors / np.sqrt(np.einsum("ir,ir->i", vectors, vectors) + TINY)[:, None]
