"""The zeros of a problem as constraints, and generalised arc consistency over them.

Many constraints are gone over at once, in rounds. A few are taken one by one, on Python integers as bit sets: one bit
for each state of a variable, and one for each entry of a table.
"""

import heapq
from functools import cache
from typing import NamedTuple

import numpy as np

from ..runtime import prices
from .arrays import BoolArray, IntArray, joined, strides_of
from .graph import FactorIndex
from .problem import FactorGroup, Problem
from .shared import SharedTables, contracted, row_chunks, unscaled

# A table with this many entries doubles the time of an operation on its bit set.
_LONG_BITS = 4096


class _AxisBits(NamedTuple):
    first_state: int  # the entries at which this axis is in state 0
    stride: int
    every_state: int


def _bits(flags: BoolArray) -> int:
    return int.from_bytes(np.packbits(flags, axis=None, bitorder="little").tobytes(), "little")


def _axes_of(shape: tuple[int, ...]) -> list[_AxisBits]:
    axes = []
    for axis, stride in enumerate(strides_of(shape)):
        first = np.zeros(shape, dtype=bool)
        first[(slice(None),) * axis + (0,)] = True
        axes.append(_AxisBits(_bits(first), stride, (1 << shape[axis]) - 1))
    return axes


def _states_in(domain: int) -> list[int]:
    """Return the members of a bit set."""
    if domain < len(_SMALL_DOMAINS):
        return _SMALL_DOMAINS[domain]
    return [state for state, bit in enumerate(bin(domain)[:1:-1]) if bit == "1"]


_SMALL_DOMAINS = [[state for state in range(8) if domain >> state & 1] for domain in range(256)]


def supported_states(problem: Problem, allowed: BoolArray) -> BoolArray | None:
    """Return the allowed states that survive propagation; ``None`` if a variable is left with none."""
    if not problem.has_zeros:
        return allowed if _is_possible(problem, allowed) else None
    allowed, groups = allowed.copy(), []
    for group in (group.only(group.with_zeros) for group in problem.groups):
        if group.scopes.shape[1] == 1:
            _rule_out(problem, group, allowed)
        elif len(group.scopes):
            groups.append(group)
    pending = [np.ones(len(scopes), dtype=bool) for scopes, _ in groups]
    while _is_possible(problem, allowed):
        if not any(rows.any() for rows in pending):
            return allowed
        if not _is_worth_a_round(groups, pending, len(allowed)):
            index = FactorIndex(Problem(problem.cards, tuple(groups), 0.0))
            return allowed if _propagate(index, np.flatnonzero(joined(pending)), allowed) else None
        before = allowed.copy()
        for group, rows in zip(groups, pending, strict=True):
            _rule_out(problem, group.only(rows), allowed)
        changed = np.logical_or.reduceat(before != allowed, problem.state_starts[:-1])
        pending = [group.touches(changed) for group in groups]
    return None


def _is_worth_a_round(groups: list[FactorGroup], pending: list[BoolArray], states: int) -> bool:
    """Whether a round is quicker than taking the ``pending`` factors one by one."""
    saved = -prices.GATHERED * states
    for (scopes, tables), rows in zip(groups, pending, strict=True):
        each = prices.FACTOR + prices.STEP * sum(tables.shape[1:]) * (1 + tables.size / len(tables) / _LONG_BITS)
        saved += each * np.count_nonzero(rows) - prices.GROUP / 2 - prices.GATHERED * scopes.size
    return saved > 0


def _rule_out(problem: Problem, group: FactorGroup, allowed: BoolArray) -> None:
    """Clear the states that lack support in one of the tables."""
    (scopes, tables), axes = group, range(group.scopes.shape[1])
    others = [tuple(other for other in axes if other != axis) for axis in axes]
    positive = unscaled(tables) > -np.inf
    for rows in row_chunks(len(scopes), sum(tables.shape[1:])):
        starts = problem.state_starts[scopes[rows]]
        # The factors run along the last axis, since NumPy is slow along short ones.
        states = [starts[:, axis] + np.arange(tables.shape[axis + 1])[:, None] for axis in axes]
        if isinstance(tables, SharedTables):
            supports = [contracted(1.0 * positive[0], rest, allowed, starts[:, rest]).T > 0 for rest in others]
        else:
            live = np.moveaxis(positive[rows], 0, -1).copy()
            for own, rest in zip(states, others, strict=True):
                live &= np.expand_dims(allowed[own], rest)
            supports = [np.asarray(live.any(axis=rest)) for rest in others]
        for own, is_supported in zip(states, supports, strict=True):
            allowed[own[~is_supported]] = False


def _is_possible(problem: Problem, allowed: BoolArray) -> bool:
    return problem.constant > -np.inf and bool(np.logical_or.reduceat(allowed, problem.state_starts[:-1]).all())


def _propagate(index: FactorIndex, pending: IntArray, allowed: BoolArray) -> bool:
    """Narrow ``allowed`` to a fixed point, from the ``pending`` factors. Return whether no table fails."""
    axes_of, starts, domains = cache(_axes_of), index.problem.state_starts, dict[int, int]()

    @cache
    def constraint(number: int) -> tuple[int, list[tuple[int, _AxisBits]]]:
        scope, table = index.factor(number)
        for variable in scope:
            if variable not in domains:
                domains[variable] = _bits(allowed[starts[variable] : starts[variable + 1]])
        return _bits(table > -np.inf), list(zip(scope, axes_of(table.shape), strict=True))

    # The queue takes the constraints in ascending and descending order by turns, so one sweep crosses a chain.
    queue, queued = [(0, number) for number in pending.tolist()], set(pending.tolist())
    while queue:
        trip, place = heapq.heappop(queue)
        live, axes = constraint(current := abs(place))
        for variable, (first, stride, every) in axes:
            for state in _states_in(every ^ domains[variable]):
                live &= ~(first << state * stride)
        if not live:
            return False
        for variable, (first, stride, _) in axes:
            before = domains[variable]
            for state in _states_in(before):
                if not live & (first << state * stride):
                    domains[variable] ^= 1 << state
                    allowed[starts[variable] + state] = False
            for other in index.numbers_around(variable).tolist() if domains[variable] != before else ():
                if other not in queued:
                    queued.add(other)
                    when = trip + ((other < current) != trip % 2)
                    heapq.heappush(queue, (when, -other if when % 2 else other))
        queued.discard(current)
    return True
