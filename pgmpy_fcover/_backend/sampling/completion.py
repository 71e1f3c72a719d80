"""Samples of a presolved, completed by the variables that simplification removed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.beliefs import state_shares
from ..presolve.presolved import PresolvedModel
from ..runtime.budget import Budget

# The price of one variable's draw, and how many samples are completed between two looks at the clock.
SECONDS_PER_DRAW, _BATCH = 6e-8, 2**11


class Completed(NamedTuple):
    """The first of ``total`` samples, and each state's share of them all."""

    kept: IntArray
    shares: FloatArray
    total: int


def completed(
    presolved: PresolvedModel, draws: Iterable[IntArray], capacity: int, rng: np.random.Generator, budget: Budget
) -> Completed:
    """Complete one batch of the ``draws``, and more as the time allows. About ``capacity`` are kept."""
    kept, counts, count = [], np.zeros(len(presolved.source.state_owner)), 0
    for batch in (each[:, start : start + _BATCH] for each in draws for start in range(0, each.shape[1], _BATCH)):
        states = presolved.postsolve_samples(batch, rng)
        if count < capacity:
            kept.append(states)
        counts += states.shape[1] * state_shares(presolved.source.cards, states)
        count += states.shape[1]
        budget.charge(SECONDS_PER_DRAW * states.size)
        if budget.expired:
            break
    return Completed(np.concatenate(kept, axis=1), counts / count, count)
