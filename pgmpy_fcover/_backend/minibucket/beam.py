"""Decode mini-buckets by beam search: keep the partial assignments under which the bound stays highest."""

from typing import NamedTuple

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


class Beam(NamedTuple):
    """The assignments at the end of a search, as each variable's states with the places that they continue.

    ``values`` has the bound under each, and ``dropped`` the highest under a partial assignment that had no room.
    """

    values: FloatArray
    dropped: float
    history: list[tuple[int, IntArray, IntArray]]

    def assignments(self, places: IntArray, variable_count: int) -> IntArray:
        """Return some of them, as ``(variables, assignments)``."""
        assignments = np.zeros((variable_count, len(places)), dtype=np.intp)
        for variable, parents, states in reversed(self.history):
            assignments[variable], places = states[places], parents[places]
        return assignments


def beam_search(objective: Objective, proposal: Proposal, width: int, budget: Budget) -> IntArray:
    """Return the best assignment that a beam of that width finds, which may be impossible."""
    beam = run_beam(objective, proposal, width, budget, ranks=False)
    return beam.assignments(np.array([beam.values.argmax()]), len(objective.summed))[:, 0]


def run_beam(objective: Objective, proposal: Proposal, width: int, budget: Budget, *, ranks: bool) -> Beam:
    """Search with a proposal whose tables are in logs.

    A search for one best assignment goes on past a dead end. Of the partial assignments that agree on all that later
    buckets read, it keeps only the best, as in dynamic programming. A search that ``ranks`` does neither, and leaves
    out the summed variables, which must have been eliminated first.
    """
    variables, dropped = free_variables(objective.problem).tolist(), -np.inf
    budget.charge(proposal.fixed_seconds + prices.CALLS * len(variables) + width * _seconds_each(objective, proposal))
    slots = np.zeros((proposal.slot_count, 1), proposal.state_type)
    # A key is a random linear hash of the open variables' states. A collision only loses a candidate.
    salts = np.random.default_rng(0).integers(2**62, size=proposal.slot_count)
    values, keys, history = np.zeros(1), np.zeros(1, dtype=np.int64), []
    for bucket, (closing, stays_open) in zip(proposal.buckets, _lifetimes(proposal), strict=True):
        budget.check()
        is_summed = objective.summed[variables[bucket.row]]
        if ranks and (is_summed or not len(values)):
            continue
        gains = bucket.read(slots)
        if is_summed:
            # The best state stands for the whole sum.
            gains += np.logaddexp.reduce(gains) - np.maximum(gains.max(axis=0), LOWEST)
        for slot in closing:
            keys -= slots[slot] * salts[slot]
        if not ranks and gains.max() == -np.inf:
            gains = np.zeros_like(gains)
        values = (gains + values).ravel()
        keys = (keys + stays_open * salts[bucket.slot] * np.arange(len(gains))[:, None]).ravel()
        kept = _best(values, np.flatnonzero(values > -np.inf), 2 * width)
        if not ranks and (closing or not stays_open):
            kept = _distinct(values, keys, kept)
        kept = _best(values, kept, width)
        if ranks:
            dropped = max(dropped, np.delete(values, kept).max(initial=-np.inf))
        states, parents = np.divmod(kept, gains.shape[1])
        values, keys, slots = values[kept], keys[kept], slots.take(parents, axis=1)
        slots[bucket.slot] = states
        history.append(
            (variables[bucket.row], parents.astype(np.min_scalar_type(width - 1)), slots[bucket.slot].copy())
        )
    return Beam(values + proposal.log_ceiling, float(dropped) + proposal.log_ceiling, history)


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
