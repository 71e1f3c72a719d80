"""Move a batch of particles through a proposal: with resampling, or independently of each other."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..minibucket.proposal import Proposal
from ..model.arrays import FloatArray, IntArray
from ..model.draws import cumulated, drawn, normalised
from ..runtime.budget import Budget
from .particles import Particles, is_degenerate, resampled, weighted

# Under rejection control, a particle below this share of the largest weight is dropped or raised to it, at random.
_REJECTION_THRESHOLD = 0.1
# Rejection control is applied after every so many split buckets.
_REJECTION_STRIDE = 4


def resampling_run(proposal: Proposal, count: int, rng: np.random.Generator, budget: Budget) -> Particles:
    """Sequential Monte Carlo. The estimate is unbiased, but the particles are not independent."""
    walk = _ResamplingWalk(proposal, count, rng, keeps_states=True)
    walk.run(budget)
    return weighted(proposal.log_ceiling + walk.log_scale - math.log(count), walk.states(), walk.log_weights)


def independent_run(
    proposal: Proposal, count: int, rng: np.random.Generator, budget: Budget, *, keeps_states: bool
) -> tuple[FloatArray, IntArray]:
    """Make ``count`` independent trials, whose weights lie in [0, 1] and have the mean ``Z / exp(log_ceiling)``.

    Return the positive weights, and the states that go with them if those are kept.
    """
    walk = _RejectionControlWalk(proposal, count, rng, keeps_states)
    walk.run(budget)
    alive = walk.log_weights > -np.inf
    return np.exp(np.minimum(walk.log_weights[alive], 0.0)), walk.states()[:, alive]


class _Walk(ABC):
    """Only the states that later buckets need follow a selection at once. The rest are traced back at the end."""

    def __init__(self, proposal: Proposal, count: int, rng: np.random.Generator, keeps_states: bool) -> None:
        self._proposal, self._rng, self._keeps_states = proposal, rng, keeps_states
        self._slots = np.zeros((proposal.slot_count, count), proposal.state_type)
        # Draws with their rows, and selections with the row -1.
        self._history: list[tuple[int, IntArray]] = []
        self.log_weights: FloatArray = np.zeros(count)

    @abstractmethod
    def _selection(self) -> IntArray | None:
        """Look at the weights after a split bucket. If the particles are to change, return the chosen ones."""

    # BLAS can raise this flag on the padding of its small single-precision kernels.
    @np.errstate(invalid="ignore")
    def run(self, budget: Budget) -> None:
        for bucket in self._proposal.buckets:
            budget.check()
            budget.charge(bucket.fixed_seconds + bucket.particle_seconds * len(self.log_weights))
            table = bucket.read(self._slots)
            if bucket.is_split:
                # A bucket's weight does not depend on its own draw, so particles are selected before it.
                table, peaks = cumulated(table)
                self.log_weights += peaks
                self.log_weights += np.log(table[-1])
                if (chosen := self._selection()) is not None:
                    table, self._slots = table.take(chosen, axis=1), self._slots.take(chosen, axis=1)
                    self._record(-1, chosen.astype(np.int32))
                    if not len(chosen):
                        return
                states = drawn(table[:-1], self._rng.random(table.shape[1]) * table[-1])
            else:
                states = drawn(table, self._rng.random(len(self.log_weights)))
            self._slots[bucket.slot] = states
            self._record(bucket.row, states)

    def states(self) -> IntArray:
        rows, count = len(self._proposal.buckets) * self._keeps_states, len(self.log_weights)
        states, ancestors = np.zeros((rows, count), self._proposal.state_type), np.arange(count)
        while self._history:
            row, values = self._history.pop()
            if row < 0:
                ancestors = values.take(ancestors).astype(np.intp)
            else:
                states[row] = values.take(ancestors)
        return states

    def _record(self, row: int, values: IntArray) -> None:
        if self._keeps_states:
            self._history.append((row, values))


class _ResamplingWalk(_Walk):
    log_scale = 0.0

    def _selection(self) -> IntArray | None:
        weights, log_sum = normalised(self.log_weights)
        if log_sum == -math.inf:
            self.log_weights = np.zeros(0)
            return np.zeros(0, dtype=np.intp)
        if not is_degenerate(weights):
            return None
        self.log_scale += log_sum - math.log(len(weights))
        self.log_weights = np.zeros(len(weights))
        return resampled(weights, len(weights), self._rng)


class _RejectionControlWalk(_Walk):
    """Rejection control ends most trials early. It is applied at fixed buckets, so no trial affects another."""

    _splits = 0

    def _selection(self) -> IntArray | None:
        self._splits += 1
        if self._splits % _REJECTION_STRIDE:
            return None
        floor, count = math.log(_REJECTION_THRESHOLD), len(self.log_weights)
        alive = self._rng.standard_exponential(count) > floor - self.log_weights
        self.log_weights = np.maximum(self.log_weights[alive], floor)
        return np.flatnonzero(alive)
