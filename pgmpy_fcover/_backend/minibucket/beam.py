"""Decode mini-buckets by beam search: keep the partial assignments under which the bound stays highest."""

import numpy as np

from ..model.arrays import LOWEST, FloatArray, IntArray
from ..model.draws import free_variables
from ..model.objective import Objective
from ..runtime import prices
from ..runtime.allowances import PREPARATION_SHARE
from ..runtime.budget import Budget
from .descent import Descent
from .proposal import Proposal, has_room_for_tables

# The range of a beam's width.
_NARROWEST, _WIDEST = 16, 2**16
# A beam that only finds a start for another search is at most this wide.
_STARTING_WIDTH = 256


def beam_width(objective: Objective, proposal: Proposal, seconds: float, max_bytes: float) -> int:
    """Return the width that fits the priced ``seconds`` and the memory."""
    size = proposal.particle_bytes + 2 * len(proposal.buckets) + 48 * objective.problem.cards.max(initial=1)
    return int(np.clip(min(seconds / _seconds_each(objective, proposal), max_bytes / size), _NARROWEST, _WIDEST))


def beam_assignment(run: Descent, max_bytes: float, budget: Budget) -> IntArray | None:
    """Return a likely assignment, perhaps an impossible one, from a bound on ln Z; ``None`` if that takes too long."""
    problem, price = run.problem, run.price
    seconds = price.pass_seconds / 2 + price.setup_seconds * (not run.holds_tables)
    beam_seconds = 2 * prices.CALLS * problem.free_count
    if run.best is None or seconds + beam_seconds * (price.batched_states is not None) > budget.remaining:
        return None
    budget.charge(price.pass_seconds / 2)
    objective, passes = Objective(problem, np.zeros(len(problem.cards), dtype=bool)), run.passes(budget)
    run.release()
    if seconds + beam_seconds > budget.remaining or not has_room_for_tables(run, max_bytes):
        passes.forward(run.best, np.ones(len(problem.cards)), budget)
        return passes.decode(budget)
    proposal = Proposal(passes, run.best, budget, np.ones(len(problem.cards)))
    width = min(
        beam_width(objective, proposal, PREPARATION_SHARE * budget.remaining, max_bytes - price.bytes), _STARTING_WIDTH
    )
    return beam_search(objective, proposal, width, budget)


def beam_search(objective: Objective, proposal: Proposal, width: int, budget: Budget) -> IntArray:
    """Return the best assignment that a beam of that width finds. Past a dead end it goes on, to an impossible one.

    The proposal's tables must be in logs. Of the partial assignments that agree on all that later buckets read,
    only the best goes on, as in dynamic programming.
    """
    variables = free_variables(objective.problem)
    budget.charge(proposal.fixed_seconds + prices.CALLS * len(variables) + width * _seconds_each(objective, proposal))
    slots = np.zeros((proposal.slot_count, 1), proposal.state_type)
    # A key is a random linear hash of the open variables' states. A collision only loses a candidate.
    salts = np.random.default_rng(0).integers(2**62, size=proposal.slot_count)
    values, keys, history = np.zeros(1), np.zeros(1, dtype=np.int64), []
    for bucket, (closing, stays_open) in zip(proposal.buckets, _lifetimes(proposal), strict=True):
        budget.check()
        gains = bucket.read(slots)
        if objective.summed[variables[bucket.row]]:
            # The best state stands for the whole sum.
            gains += np.logaddexp.reduce(gains) - np.maximum(gains.max(axis=0), LOWEST)
        for slot in closing:
            keys -= slots[slot] * salts[slot]
        if gains.max() == -np.inf:
            gains = np.zeros_like(gains)
        values = (gains + values).ravel()
        keys = (keys + stays_open * salts[bucket.slot] * np.arange(len(gains))[:, None]).ravel()
        kept = _best(values, np.flatnonzero(values > -np.inf), 2 * width)
        if closing or not stays_open:
            kept = _distinct(values, keys, kept)
        kept = _best(values, kept, width)
        states, parents = np.divmod(kept, gains.shape[1])
        values, keys, slots = values[kept], keys[kept], slots.take(parents, axis=1)
        slots[bucket.slot] = states
        history.append((bucket.row, parents.astype(np.uint16), slots[bucket.slot].copy()))
    assignment, place = np.zeros_like(objective.problem.cards), int(values.argmax())
    for row, parents, states in reversed(history):
        assignment[variables[row]], place = states[place], int(parents[place])
    return assignment


def _seconds_each(objective: Objective, proposal: Proposal) -> float:
    slots, states = proposal.slot_count * len(proposal.buckets), len(objective.problem.state_owner) + 1
    return proposal.particle_seconds + prices.COPIED * states + prices.STREAMED / 2 * slots


def _lifetimes(proposal: Proposal) -> list[tuple[list[int], bool]]:
    """Return, for each bucket, the slots that it is the last to read, and whether its own is read later."""
    read_later: set[int] = set()
    lifetimes = []
    for bucket in reversed(proposal.buckets):
        stays_open = bucket.slot in read_later
        read_later.discard(bucket.slot)
        closing = [slot for slot in bucket.given.tolist() if slot not in read_later]
        read_later.update(closing)
        lifetimes.append((closing, stays_open))
    return lifetimes[::-1]


def _best(values: FloatArray, among: IntArray, count: int) -> IntArray:
    return among if len(among) <= count else among[np.argpartition(values[among], -count)[-count:]]


def _distinct(values: FloatArray, keys: IntArray, among: IntArray) -> IntArray:
    """Return the best of each key."""
    among = among[np.argsort(keys[among])]
    own, values = keys[among], values[among]
    is_first = np.concatenate([[True], own[1:] != own[:-1]])
    starts = np.flatnonzero(is_first)
    is_best = values == np.maximum.reduceat(values, starts)[np.cumsum(is_first) - 1]
    return np.maximum.reduceat(among * is_best, starts)
