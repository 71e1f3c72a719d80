"""A problem in flat arrays, where the tables around many variables can be replaced by their messages at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import FloatArray, IntArray, equal_rows, groups_of, joined, ragged_range, starts_of, strides_of
from ..model.problem import FactorGroup, Problem, assemble
from ..model.shared import SharedTables, unscaled


class PooledBuckets(NamedTuple):
    """The tables around some variables, which are the buckets' parts, and the neighbours that those tables hold."""

    variables: IntArray
    # For each part, in the order of the buckets: its bucket and its factor.
    part_buckets: IntArray
    factors: IntArray
    # For each variable in each part: the part, the pool's member, and its neighbour, or -1 for the bucket's variable.
    member_parts: IntArray
    members: IntArray
    member_neighbours: IntArray
    # For each neighbour, in the order of the buckets and then ascending: its bucket, its variable and a member of it.
    neighbour_buckets: IntArray
    neighbours: IntArray
    neighbour_members: IntArray


class TablePool:
    """Tables over one variable lie in one vector over states. The others are factors, whose scopes list members.

    A message has no longer scope than its bucket's widest part, and each neighbour loses a table as it gains the
    message. So a message reuses that part's members and the neighbours' slots, and only the entries grow.
    """

    def __init__(self, problem: Problem) -> None:
        self.cards, self.constant, self._state_starts = problem.cards.copy(), problem.constant, problem.state_starts
        self._groups = groups = [group for group in problem.groups if group.scopes.shape[1] > 1]
        self.has_unary = np.zeros(len(self.cards), dtype=bool)
        self.has_unary[joined([scopes[:, 0] for scopes, _ in problem.groups if scopes.shape[1] == 1])] = True

        counts, held = [len(scopes) for scopes, _ in groups], [unscaled(tables) for _, tables in groups]
        starts = self._state_starts[-1] + starts_of([tables.size for tables in held])
        self._entries = joined([problem.unary, *(tables.ravel() for tables in held)])
        self._used = self._first_message = len(self._entries)
        offsets = (start + own[0].size * np.arange(len(own)) for start, own in zip(starts, held, strict=False))
        self._offsets = joined(list(map(np.broadcast_to, offsets, counts)))
        self._scales = joined([t.scales if isinstance(t, SharedTables) else np.ones(len(t)) for _, t in groups], float)
        self.arities = np.repeat([scopes.shape[1] for scopes, _ in groups], counts).astype(np.intp)
        self.sizes = np.repeat([own[0].size for own in held], counts).astype(np.intp)

        self._first_members = starts_of(self.arities)
        self._variables = joined([scopes.ravel() for scopes, _ in groups])
        self._strides = joined([np.tile(strides_of(tables.shape[1:]), len(tables)) for _, tables in groups])
        # Each variable has a run of slots, which hold its factors or -1. Transposing sorts them in linear time.
        members = np.arange(len(self._variables))
        around = csr_array((members, self._variables, self._first_members), (sum(counts), len(self.cards))).tocsc()
        self._first_slots, self._slot_factors, self._slots = around.indptr, around.indices, np.empty_like(members)
        self._slots[around.data] = members
        self.degrees = np.diff(around.indptr).astype(np.intp)

    def buckets(self, variables: IntArray) -> PooledBuckets:
        firsts, radix = self._first_slots[variables], len(self.cards)
        part_buckets, places = ragged_range(self._first_slots[variables + 1] - firsts)
        factors = self._slot_factors[firsts[part_buckets] + places]
        part_buckets, factors = part_buckets[factors >= 0], factors[factors >= 0]
        parts, places = ragged_range(self.arities[factors])
        members, member_buckets = self._first_members[factors][parts] + places, part_buckets[parts]
        others = np.flatnonzero((held := self._variables[members]) != variables[member_buckets])
        keys, labels = (member_buckets * radix + held)[others], np.full(len(members), -1)
        _, first, labels[others] = np.unique(keys, return_index=True, return_inverse=True)
        first = others[first]
        neighbours = member_buckets[first], held[first], members[first]
        return PooledBuckets(variables, part_buckets, factors, parts, members, labels, *neighbours)

    def take(self, buckets: PooledBuckets) -> Iterator[tuple[IntArray, IntArray, FloatArray, IntArray]]:
        """Remove buckets that share no table, and yield those of each shape.

        They come as scopes with the variable first, the slots for `put`, logs as ``(*shape, buckets)``, and a factor
        for `put` to reuse.
        """
        variables, owners, count = buckets.variables, buckets.neighbour_buckets, len(buckets.variables)
        widths = 1 + np.bincount(owners, minlength=count)
        axes = np.append(1 + ragged_range(widths - 1)[1], 0)
        scopes, slots, shapes = np.zeros((3, count, widths.max()), dtype=np.intp)
        scopes[:, 0], scopes[owners, axes[:-1]] = variables, buckets.neighbours
        shapes[:, 0], shapes[owners, axes[:-1]] = self.cards[variables], self.cards[buckets.neighbours]
        slots[owners, axes[:-1]] = self._slots[buckets.neighbour_members]
        strides = np.zeros((widths.max(), len(buckets.factors)), dtype=np.intp)
        strides[axes[buckets.member_neighbours], buckets.member_parts] = self._strides[buckets.members]
        widest = np.zeros(count, dtype=np.intp)
        np.maximum.at(widest, buckets.part_buckets, self.arities[buckets.factors] * len(self.sizes) + buckets.factors)
        widest %= max(len(self.sizes), 1)

        self._slot_factors[self._slots[buckets.members]] = -1
        np.subtract.at(self.degrees, self._variables[buckets.members], 1)
        self.arities[buckets.factors], self.cards[variables], self.has_unary[variables] = 0, 1, False
        part_starts = starts_of(part_counts := np.bincount(buckets.part_buckets, minlength=count))
        for rows in equal_rows(shapes):
            # With the fullest buckets first, those that have a k-th part are a prefix.
            rows = rows[np.argsort(-part_counts[rows].astype(np.int8), kind="stable")]
            counts, firsts, width = part_counts[rows], part_starts[rows], widths[rows[0]]
            shape = shapes[rows[0], :width].tolist()
            ranks, places = np.nonzero(np.arange(counts[0])[:, None] < counts)
            parts = firsts[places] + ranks
            values = self._gathered(buckets.factors[parts], shape, strides[:width].take(parts, axis=1))
            unary = self._entries[self._state_starts[variables[rows]] + np.arange(shape[0])[:, None]]
            logs, start = np.repeat(unary, len(values) // shape[0], axis=0), 0
            for length in np.bincount(ranks).tolist():
                logs[:, :length] += values[:, start : (start := start + length)]
            yield scopes[rows, :width], slots[rows, 1:width], logs.reshape(*shape, -1), widest[rows]

    def _gathered(self, factors: IntArray, shape: list[int], strides: IntArray) -> FloatArray:
        """Return ``(entries of a bucket, factors)``. The factors come last, since NumPy is slow along short axes."""
        index = self._offsets[factors][None]
        for length, own in zip(shape[::-1], strides[::-1], strict=True):
            index = (np.arange(length)[:, None, None] * own + index).reshape(length * len(index), len(factors))
        values = self._entries.take(index)
        values *= self._scales[factors]
        return values

    def put(self, scopes: IntArray, slots: IntArray, messages: FloatArray, factors: IntArray) -> None:
        """Multiply by ``(*shape, messages)`` over ascending ``scopes``, in the place of buckets that were taken."""
        (*shape, count), arity = messages.shape, scopes.shape[1]
        if arity == 1:
            states = self._state_starts[scopes[:, 0]] + np.arange(shape[0])[:, None]
            np.add.at(self._entries, states.ravel(), messages.ravel())
            self.has_unary[scopes] = True
            return
        start, self._used = self._used, self._used + messages.size
        if self._used > len(self._entries):
            self._entries = np.concatenate([self._entries[:start], np.empty(messages.size + start // 2)])
        self._entries[start : self._used].reshape(count, -1)[:] = messages.reshape(-1, count).T
        self._offsets[factors] = np.arange(start, self._used, size := messages.size // count)
        self.arities[factors], self.sizes[factors], self._scales[factors] = arity, size, 1.0
        members = self._first_members[factors, None] + np.arange(arity)
        self._variables[members], self._strides[members], self._slots[members] = scopes, strides_of(shape), slots
        self._slot_factors[slots] = factors[:, None]
        np.add.at(self.degrees, scopes.ravel(), 1)

    def assembled(self) -> Problem:
        is_message = self._offsets >= self._first_message
        is_intact = np.split((self.arities > 0) & ~is_message, np.cumsum([len(scopes) for scopes, _ in self._groups]))
        groups, messages = (
            list(map(FactorGroup.only, self._groups, is_intact)),
            np.flatnonzero(is_message * self.arities),
        )
        blocks = [((variables := np.flatnonzero(self.has_unary))[:, None], self._state_starts[variables])]
        for own in map(messages.__getitem__, groups_of(self.arities[messages])):
            members = self._first_members[own, None] + np.arange(self.arities[own[0]])
            blocks.append((self._variables[members], self._offsets[own]))
        for scopes, offsets in blocks:
            for rows in equal_rows(self.cards[scopes]):
                shape = self.cards[scopes[rows[0]]]
                tables = self._entries[offsets[rows, None] + np.arange(shape.prod())]
                groups.append(FactorGroup(scopes[rows], tables.reshape(-1, *shape)))
        return assemble(self.cards, groups, self.constant)
