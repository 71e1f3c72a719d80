"""Combine the independent runs of one sampler."""

import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.draws import free_variables, normalised, state_shares, with_all_rows
from ..model.problem import Problem
from .particles import Particles, resampled

# Runs agree only if their effective number, by their estimates, is at least this and at least this share of all.
_FEWEST_EFFECTIVE_RUNS = 4.5
_EFFECTIVE_SHARE = 0.4
# Past this, a standard error of the mean no longer describes the error of its logarithm.
_LARGEST_TRUSTED_ERROR = 0.25
# A run keeps this many times its share of the samples. All are cut back to that when they have doubled.
_SURPLUS = 1.2


class _Totals(NamedTuple):
    logs: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    log_total: float = -math.inf
    marginals: FloatArray = np.zeros(0)
    # For each run that found a particle, the log of its part in ``log_total``, and samples in random order.
    chunks: tuple[tuple[float, IntArray], ...] = ()


class RunSummary(NamedTuple):
    """What a pool keeps of a run: its estimate, its marginals, and equally weighted samples in random order."""

    log_estimate: float
    size: float
    marginals: FloatArray
    samples: IntArray


class Summariser(NamedTuple):
    """Summarises a run in the worker that made it, keeping only the samples that the pool will use."""

    cards: IntArray
    capacity: int
    log_total: float

    def summary(self, run: Particles, size: float, rng: np.random.Generator) -> RunSummary:
        if run.log_estimate == -math.inf:
            return RunSummary(-math.inf, size, np.zeros(0), run.states)
        log_part = run.log_estimate + math.log(size)
        quota = _quota(self.capacity, math.exp(log_part - np.logaddexp(self.log_total, log_part)))
        kept = rng.permutation(resampled(run.weights, min(quota, 2 * len(run.weights)), rng))
        marginals = state_shares(self.cards, run.states, run.weights)
        return RunSummary(run.log_estimate, size, marginals, run.states.take(kept, axis=1))


class Pool:
    """The mean of the runs' estimates, each weighted by its size, with marginals and about ``capacity`` samples."""

    def __init__(self, problem: Problem, capacity: int) -> None:
        self._problem, self._free, self._capacity = problem, free_variables(problem), capacity
        self._totals = _Totals()

    def __len__(self) -> int:
        return len(self._totals.logs)

    @property
    def nbytes(self) -> int:
        return sum(states.nbytes for _, states in self._totals.chunks)

    @property
    def log_estimate(self) -> float:
        return self._totals.log_total - math.log(sum(self._totals.sizes)) if self else -math.inf

    @property
    def typical_log(self) -> float:
        """The weighted median of the runs. A sampler that misses a mode underestimates Z, so higher is better."""
        if not self:
            return -math.inf
        order = np.argsort(self._totals.logs)
        weights = np.cumsum(np.array(self._totals.sizes)[order])
        return self._totals.logs[order[np.searchsorted(weights, weights[-1] / 2, side="right")]]

    @property
    def unit_variance(self) -> float:
        """The variance in ln Z of a run of size 1, supposing that it falls in proportion to the size."""
        logs, sizes = np.array(self._totals.logs), np.array(self._totals.sizes)
        if len(logs) < 2 or not np.isfinite(logs).all():
            return math.inf
        return float(sizes @ (logs - np.average(logs, weights=sizes)) ** 2) / (len(logs) - 1)

    @property
    def standard_error(self) -> float:
        """Of `log_estimate`. Where the runs disagree it is their own spread, and the error can be far larger."""
        if self.runs_agree:
            return self._relative_error()
        return max(self._relative_error(), math.sqrt(self.unit_variance / max(self._totals.sizes, default=1.0)))

    @property
    def runs_agree(self) -> bool:
        if self._totals.log_total == -math.inf:
            return False
        effective, runs = 1 / np.square(self._contributions()).sum(), 1 / np.square(self._shares()).sum()
        return (
            effective >= max(_FEWEST_EFFECTIVE_RUNS, _EFFECTIVE_SHARE * runs)
            and self._relative_error() <= _LARGEST_TRUSTED_ERROR
        )

    @property
    def marginals(self) -> FloatArray:
        """A vector over the problem's states. Some run must have found a particle."""
        marginals = np.ones(len(self._problem.state_owner))
        marginals[self._problem.cards[self._problem.state_owner] > 1] = self._totals.marginals
        return marginals

    @property
    def sample_count(self) -> int:
        """How many samples are worth asking for."""
        return min(self._capacity, sum(states.shape[1] for _, states in self._totals.chunks))

    def samples(self, count: int, rng: np.random.Generator) -> IntArray:
        """Return equally weighted ``(variables, count)`` states in random order. A run must have found a particle."""
        chunks = self._totals.chunks
        chosen = resampled(normalised(np.array([log_part for log_part, _ in chunks]))[0], count, rng)
        counts = np.bincount(chosen, minlength=len(chunks))
        parts = [own.take(np.arange(n) % own.shape[1], axis=1) for (_, own), n in zip(chunks, counts, strict=True)]
        return with_all_rows(self._problem, np.hstack(parts).take(rng.permutation(count), axis=1))

    @property
    def summariser(self) -> Summariser:
        return Summariser(self._problem.cards[self._free], self._capacity, self._totals.log_total)

    def add(self, run: RunSummary) -> None:
        (logs, sizes, log_total, marginals, chunks), capacity = self._totals, self._capacity
        if run.log_estimate > -math.inf:
            log_part = run.log_estimate + math.log(run.size)
            log_total = float(np.logaddexp(log_total, log_part))
            share = math.exp(log_part - log_total)
            marginals = (1 - share) * marginals + share * run.marginals if len(marginals) else run.marginals
            chunks = (*chunks, (log_part, run.samples))
            if sum(states.shape[1] for _, states in chunks) > 2 * _SURPLUS * capacity + len(chunks):
                chunks = tuple((p, own[:, : _quota(capacity, math.exp(p - log_total))].copy()) for p, own in chunks)
        self._totals = _Totals((*logs, run.log_estimate), (*sizes, run.size), log_total, marginals, chunks)

    def _shares(self) -> FloatArray:
        return np.array(self._totals.sizes) / sum(self._totals.sizes)

    def _contributions(self) -> FloatArray:
        return normalised(np.array(self._totals.logs) + np.log(self._totals.sizes))[0]

    def _relative_error(self) -> float:
        if len(self) < 2 or self._totals.log_total == -math.inf:
            return math.inf
        shares = self._shares()
        return math.sqrt(float(np.square(self._contributions() - shares).sum() / (1 - shares @ shares)))


def _quota(capacity: int, share: float) -> int:
    return 1 + int(_SURPLUS * share * capacity)
