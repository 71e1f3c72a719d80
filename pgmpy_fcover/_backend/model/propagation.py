"""The zeros of a problem as constraints, and their propagation.

Propagation is sequential by nature, so it works on Python integers as bit sets: one bit for each state of
a variable, and one for each entry of a table.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .arrays import BoolArray, strides_of
from .problem import FactorGroup, Problem
from .shared import SharedTables, contracted, row_chunks, unscaled

# With more factors than this, batched rounds over all of them come before the sequential propagation.
_MOST_ONE_BY_ONE = 20_000
_MOST_ROUNDS = 40

Domains = dict[int, int]
Trail = list[tuple[int, int]]


class _AxisBits(NamedTuple):
    first_state: int  # the entries at which this axis is in state 0
    stride: int
    every_state: int


class Constraint(NamedTuple):
    scope: list[int]
    positive: int
    axes: list[_AxisBits]


def _bits(flags: BoolArray) -> int:
    return int.from_bytes(np.packbits(flags, axis=None, bitorder="little").tobytes(), "little")


def _axes_of(shape: tuple[int, ...]) -> list[_AxisBits]:
    axes = []
    for axis, stride in enumerate(strides_of(shape)):
        first = np.zeros(shape, dtype=bool)
        first[(slice(None),) * axis + (0,)] = True
        axes.append(_AxisBits(_bits(first), stride, (1 << shape[axis]) - 1))
    return axes


def states_in(domain: int) -> list[int]:
    """Return the members of a bit set."""
    if domain < len(_SMALL_DOMAINS):
        return _SMALL_DOMAINS[domain]
    return [state for state, bit in enumerate(bin(domain)[:1:-1]) if bit == "1"]


_SMALL_DOMAINS = [[state for state in range(8) if domain >> state & 1] for domain in range(256)]


def supported_states(problem: Problem, allowed: BoolArray) -> BoolArray | None:
    """Return the allowed states that survive propagation; ``None`` if a variable is left with none.

    Many constraints are first gone over all at once, which settles most models in a few rounds.
    """
    if not problem.has_zeros:
        return allowed if _is_possible(problem, allowed) else None
    if problem.factor_count > _MOST_ONE_BY_ONE or any(isinstance(tables, SharedTables) for _, tables in problem.groups):
        allowed, changed = allowed.copy(), np.ones(len(problem.cards), dtype=bool)
        groups = [group.only(group.with_zeros) for group in problem.groups]
        for _ in range(_MOST_ROUNDS):
            before = allowed.copy()
            for group in groups:
                _rule_out(problem, group.only(group.touches(changed)), allowed)
            changed = np.logical_or.reduceat(before != allowed, problem.state_starts[:-1])
            if not changed.any():
                return allowed if _is_possible(problem, allowed) else None
    return Constraints(problem).supported(allowed)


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


class Constraints:
    """Generalised arc consistency over the tables that hold zeros."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._unary = np.ones(len(problem.state_owner), dtype=bool)
        self.constraints: list[Constraint] = []
        self.touching: dict[int, list[int]] = defaultdict(list)
        for scopes, tables in (group.only(group.with_zeros) for group in problem.groups):
            positive = unscaled(tables) > -np.inf
            if scopes.shape[1] == 1:
                self._unary[problem.state_starts[scopes] + np.arange(positive.shape[1])] &= positive
                continue
            axes = _axes_of(tables.shape[1:]) if len(scopes) else []
            for scope, bits in zip(scopes.tolist(), itertools.cycle(map(_bits, positive))):
                for variable in scope:
                    self.touching[variable].append(len(self.constraints))
                self.constraints.append(Constraint(scope, bits, axes))

    def supported(self, allowed: BoolArray) -> BoolArray | None:
        """Return the allowed states that survive propagation; ``None`` if a variable is left with none."""
        problem = self._problem
        allowed = allowed & self._unary
        if not _is_possible(problem, allowed):
            return None
        domains = self.domains_of(allowed)
        trail: Trail = []
        if self.propagate(domains, range(len(self.constraints)), trail) is not None:
            return None
        for variable in {variable for variable, _ in trail}:
            states = allowed[problem.states_of(variable)]
            states[:] = False
            states[states_in(domains[variable])] = True
        return allowed

    def domains_of(self, allowed: BoolArray) -> Domains:
        """Return the allowed states of the constrained variables as bit sets."""
        starts = self._problem.state_starts.tolist()
        return {v: _bits(allowed[starts[v] : starts[v + 1]]) for v in self.touching}

    def propagate(self, domains: Domains, pending: Iterable[int], trail: Trail) -> int | None:
        """Narrow ``domains`` to a fixed point, noting old values on ``trail``; return a constraint that fails."""
        # The queue takes the constraints in ascending and descending order by turns, so one sweep crosses a chain.
        queue = sorted((0, constraint) for constraint in pending)
        queued = {constraint for _, constraint in queue}
        while queue:
            trip, place = heapq.heappop(queue)
            current = abs(place)
            scope, live, axes = self.constraints[current]
            for variable, (first, stride, every) in zip(scope, axes, strict=True):
                for state in states_in(every ^ domains[variable]):
                    live &= ~(first << state * stride)
            if not live:
                return current
            for variable, (first, stride, _) in zip(scope, axes, strict=True):
                before = after = domains[variable]
                for state in states_in(before):
                    if not live & (first << state * stride):
                        after ^= 1 << state
                if after != before:
                    trail.append((variable, before))
                    domains[variable] = after
                    for other in self.touching[variable]:
                        if other not in queued:
                            queued.add(other)
                            when = trip + ((other < current) != trip % 2)
                            heapq.heappush(queue, (when, -other if when % 2 else other))
            queued.discard(current)
        return None
