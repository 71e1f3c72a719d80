"""An interval on an event's probability from its neighbourhood alone, whatever the rest of the model."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.arrays import BoolArray, FloatArray
from ..model.graph import FactorIndex
from ..model.restriction import restrict
from ..model.softmax import log_of
from ..runtime.allocation import keep_freed_memory
from ..runtime.allowances import ATTEMPT_SHARE
from ..runtime.budget import Budget
from .bounds import can_be_narrowed, narrowed_range, plain_range
from .growth import Blanket, ClampedFactors

# An entry of a blanket's table takes this many bytes, with its working copies.
_BYTES_PER_ENTRY = 64
# The event's own blanket gets this share of the work, and those of its border's variables get most of the rest.
_INNER_SHARE = 0.15
# An interval counts as a point if it is narrower than this many nats.
_ROUNDING = 1e-13


def local_interval(
    index: FactorIndex, event: Sequence[tuple[int, BoolArray]], work: float, max_bytes: float, budget: Budget
) -> tuple[float, float]:
    """Bound the log probability of an event as a sum: each variable's, given those before it.

    The event marks the states that each of its variables may take.
    """
    keep_freed_memory()
    low, high, clamped = 0.0, 0.0, dict[int, int]()
    event = sorted([(variable, holds) for variable, holds in event if not holds.all()], key=lambda own: own[1].sum())
    for variable, holds in event:
        factors = ClampedFactors(index, dict(clamped), budget)
        own_low, own_high = _interval(factors, variable, holds, work / len(event), max_bytes / _BYTES_PER_ENTRY)
        low, high = low + own_low, high + own_high
        if high == -math.inf:
            return high, high
        if holds.sum() == 1:
            clamped[variable] = int(holds.argmax())
        elif variable != event[-1][0]:
            allowed = np.ones(len(index.problem.state_owner), dtype=bool)
            allowed[index.problem.states_of(variable)] = holds
            index = FactorIndex(restrict(index.problem, allowed).problem)
    return (high if high - low <= _ROUNDING else low), high


def _interval(
    factors: ClampedFactors, variable: int, holds: BoolArray, work: float, max_entries: float
) -> tuple[float, float]:
    """Grow a blanket, then bound its border's own distribution by a blanket for each of its variables."""
    inner = Blanket(factors, variable, np.array([holds, ~holds]))
    inner.grow(_INNER_SHARE * work, max_entries)
    influences = inner.influences()
    border = sorted(influences, key=lambda other: -influences[other])
    low, high = plain_range(logs := inner.logs(border))
    if low >= high - _ROUNDING or not can_be_narrowed(logs):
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
    low, high = log_of(np.array(narrowed_range(logs, floors, math.exp(low), math.exp(high), factors.budget))).tolist()
    return low, high
