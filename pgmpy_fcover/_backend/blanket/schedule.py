"""An interval on an event's probability from its neighbourhood alone, whatever the rest of the model."""

from collections.abc import Sequence

import numpy as np

from ..model.arrays import FloatArray
from ..model.graph import FactorIndex
from ..runtime.allocation import keep_freed_memory
from ..runtime.allowances import ATTEMPT_SHARE
from ..runtime.budget import Budget
from .bounds import LEAST_PROBABILITY, can_be_narrowed, narrowed_range, plain_range
from .growth import Blanket, ClampedFactors

# An entry of a blanket's table takes this many bytes, with its working copies.
_BYTES_PER_ENTRY = 64
# The event's own blanket gets this share of the work, and those of its border's variables get most of the rest.
_INNER_SHARE = 0.15
# An interval counts as a point if its width is under this share of its upper end.
_ROUNDING = 1e-13


def local_interval(
    index: FactorIndex, event: Sequence[tuple[int, int]], work: float, max_bytes: float, budget: Budget
) -> tuple[float, float]:
    """Bound the probability of an event as a product: each variable's, given those before it."""
    keep_freed_memory()
    low = high = 1.0
    event = [(variable, state) for variable, state in event if index.problem.cards[variable] > 1]
    for position, (variable, state) in enumerate(event):
        factors = ClampedFactors(index, dict(event[:position]), budget)
        own_low, own_high = _interval(factors, variable, state, work / len(event), max_bytes / _BYTES_PER_ENTRY)
        if own_high == 0:
            return 0.0, 0.0
        low, high = low * own_low, max(high * own_high, LEAST_PROBABILITY)
        if high == LEAST_PROBABILITY:
            return high, high
    return (high if high - low <= _ROUNDING * high else low), high


def _interval(
    factors: ClampedFactors, variable: int, state: int, work: float, max_entries: float
) -> tuple[float, float]:
    """Grow a blanket, then bound its border's own distribution by a blanket for each of its variables."""
    holds = np.arange(factors.cards[variable]) == state
    inner = Blanket(factors, variable, np.array([holds, ~holds]))
    inner.grow(_INNER_SHARE * work, max_entries)
    influences = inner.influences()
    border = sorted(influences, key=lambda other: -influences[other])
    low, high = plain_range(logs := inner.logs(border))
    if high - low <= _ROUNDING * high or not can_be_narrowed(logs):
        return low, high
    shares = np.array([influences[other] for other in border]) + 1e-30
    floors: list[FloatArray] = []
    for place, (other, share) in enumerate(zip(border, (shares / shares.sum()).tolist(), strict=True)):
        later, card = border[place + 1 :], int(factors.cards[other])
        if card**2 > max_entries:
            floors.append(np.zeros(()))
            continue
        outer = Blanket(factors, other, np.eye(card, dtype=bool), inner.closed, later)
        outer.grow(ATTEMPT_SHARE * work * share, max_entries / 2)
        floors.append(outer.floors(later))
    return narrowed_range(logs, floors, low, high, factors.budget)
