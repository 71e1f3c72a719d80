"""Gibbs moves that restore the variety of resampled particles."""

import contextlib

import numpy as np

from ..model.arrays import IntArray
from ..model.draws import free_variables
from ..model.problem import Problem
from ..runtime.budget import Budget, OutOfTimeError
from .sweeps import Gibbs

# A zero counts as this many nats, so a move almost never enters one. A sample that does is restored.
_PENALTY = 1000.0
_MOST_SWEEPS = 20
# Samples are moved in batches of about this many bytes, which stay in the caches.
_BATCH_BYTES = 2**23


def rejuvenate(
    problem: Problem,
    states: IntArray,
    max_bytes: float,
    rng: np.random.Generator,
    budget: Budget,
    most_sweeps: int = _MOST_SWEEPS,
) -> None:
    """Move ``(variables, samples)`` in place, by as many sweeps as fit. Every sample keeps a positive probability."""
    if budget.expired or Gibbs.table_bytes(problem) > max_bytes / 2:
        return
    with contextlib.suppress(OutOfTimeError):
        gibbs, free, count = Gibbs(problem, _PENALTY, budget), free_variables(problem), states.shape[1]
        starts = range(0, count, max(1, int(min(_BATCH_BYTES, max_bytes / 2) / gibbs.particle_bytes)))
        for done, start in enumerate(starts):
            if budget.expired:
                return
            own = states[free, start : start + starts.step]
            # The time of one more batch is kept back, since a batch that meets the deadline is lost.
            moved, share = own.astype(float), budget.part(budget.remaining / (len(starts) - done + 1))
            for _ in range(most_sweeps):
                if not share.expired:
                    gibbs.sweep(moved, 1.0, rng, share)
            is_possible = gibbs.energies(moved, softened=False) > -np.inf
            states[free, start : start + starts.step] = np.where(is_possible, moved, own)
