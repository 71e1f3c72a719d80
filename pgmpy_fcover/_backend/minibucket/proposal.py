"""A mini-bucket bound, read as a way to draw all variables one after another.

After a forward pass, region ``r`` holds ``psi_r`` and has sent ``m_r``. The messages telescope::

    f(x) = exp(U) * prod_i g_i(x_i | variables eliminated later),    g_i = exp(sum over bucket i of psi_r - m_r)

By Hoelder's inequality ``z_i = sum of g_i over x_i`` is at most 1, and it is 1 in a bucket that is not split.
Drawing each variable from ``g_i / z_i`` gives the weight ``exp(U) * prod_i z_i``, whose mean is Z.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..model.arrays import LOWEST, FloatArray, IntArray, strides_of
from ..model.draws import cumulated, free_variables, state_type
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget
from ..runtime.workers import Payload
from .descent import Descent
from .passes import Parameters, Passes
from .splitting import BucketPrice
from .tree import BucketTree

# Single precision holds whole numbers up to this, and multiplies twice as fast.
_EXACT_IN_FLOAT32 = 2**24


class BucketDraw(NamedTuple):
    """One variable's draw. Region ``r`` is read at column ``offsets[r] + strides[r] @ states[given]`` of ``tables[r]``.

    A split bucket's tables hold ``psi - m``. The one table of any other holds its running conditional probabilities.
    ``given`` and ``slot`` are rows of the states that are still needed, and ``row`` is the row among all.
    """

    row: int
    slot: int
    given: IntArray
    strides: FloatArray
    offsets: IntArray
    tables: list[FloatArray]
    fixed_seconds: float
    particle_seconds: float

    @property
    def is_split(self) -> bool:
        return len(self.tables) > 1

    def read(self, slots: IntArray) -> FloatArray:
        """Return the sum of the tables at each particle's columns, as ``(states, particles)``."""
        columns = np.dot(self.strides, slots.take(self.given, axis=0).astype(self.strides.dtype)).astype(np.intp)
        columns += self.offsets
        total = self.tables[0].take(columns[0], axis=1, mode="wrap")
        for table, own in zip(self.tables[1:], columns[1:], strict=True):
            total += table.take(own, axis=1, mode="wrap")
        return total


class Proposal:
    """It takes over the tables of ``passes``, which must not be used again. No weight exceeds ``exp(log_ceiling)``.

    Given ``temperatures``, it serves a search and no sampler: every table then holds ``psi - m``.
    """

    @collector_paused()
    def __init__(
        self, passes: Passes, parameters: Parameters, budget: Budget, temperatures: FloatArray | None = None
    ) -> None:
        problem, scopes = passes.problem, passes.tree.scopes
        self._keeps_logs = temperatures is not None
        temperatures = np.ones(len(problem.cards)) if temperatures is None else temperatures
        # Log tables, since the stored conditionals are floored, and a small weight would magnify the floor.
        self.log_ceiling = passes.forward(parameters, temperatures, budget, scores=True)
        self.state_type, self._cards = state_type(problem), problem.cards.tolist()
        self._rows = dict(zip(free_variables(problem).tolist(), itertools.count()))
        regions_of: dict[int, list[int]] = defaultdict(list)
        for region, scope in enumerate(scopes):
            regions_of[scope[0]].append(region)
        given = {v: sorted({other for r in regions for other in scopes[r][1:]}) for v, regions in regions_of.items()}
        order = _drawing_order(given, {v: int(passes.tree.levels[regions[0]]) for v, regions in regions_of.items()})
        self._slots = _slots_for(order, given)
        self.slot_count = max(self._slots.values(), default=0) + 1
        self.buckets = []
        for variable in order:
            budget.check()
            self.buckets.append(self._bucket(passes, regions_of[variable], given[variable]))
        self.fixed_seconds = sum(bucket.fixed_seconds for bucket in self.buckets)
        self.particle_seconds = sum(bucket.particle_seconds for bucket in self.buckets)
        budget.charge(3 * self.fixed_seconds + prices.ENTRY * float(passes.tree.sizes.sum()))

    @property
    def trial_bytes(self) -> float:
        """What a particle takes if its states are not kept: those still needed, and a bucket's scratch."""
        widest = max(self._cards, default=1) + max((len(bucket.tables) for bucket in self.buckets), default=1)
        return 8 * self.slot_count + 24 * widest + 64

    @property
    def particle_bytes(self) -> float:
        """What it takes with its states and its ancestors, which are held twice while they are traced back."""
        return self.trial_bytes + (2 * self.state_type.itemsize + 1) * len(self.buckets)

    def _bucket(self, passes: Passes, regions: list[int], given: list[int]) -> BucketDraw:
        variable = passes.tree.scopes[regions[0]][0]
        place = dict(zip(given, itertools.count()))
        largest = max(passes.tree.sizes[region] for region in regions)
        strides = np.zeros((len(regions), len(given)), np.float32 if largest <= _EXACT_IN_FLOAT32 else np.float64)
        tables, offsets = [], []
        for number, region in enumerate(regions):
            rest = passes.tree.scopes[region][1:]
            strides[number, [place[other] for other in rest]] = strides_of([self._cards[other] for other in rest])
            own = passes.table_of(region)
            if len(regions) > 1 or self._keeps_logs:
                # A column whose message is -inf is all -inf, and stays so.
                own -= np.maximum(passes.message_of(region), LOWEST)
            else:
                cumulated(own)
                own /= own[-1].copy()
            # The whole block is indexed, since `take` would copy a part of it.
            block, offset = passes.place_of(region)
            tables.append(block if len(regions) > 1 or self._keeps_logs else block[:-1])
            offsets.append([offset])
        is_split, slots = len(regions) > 1, np.array([self._slots[other] for other in given], dtype=np.intp)
        entries = len(tables[0]) * (len(tables) + 2 * is_split)
        return BucketDraw(
            self._rows[variable],
            self._slots[variable],
            slots,
            strides,
            np.array(offsets),
            tables,
            prices.VARIABLE / 2 * (1 + is_split + len(tables) / 2),
            2 * prices.GATHERED + 4 * prices.FLOP * len(given) + prices.GATHERED * entries,
        )


def has_room_for_tables(run: Descent, max_bytes: float) -> bool:
    """Whether a `Proposal` fits in memory. It needs the regions' tables, which compiled passes do not store."""
    return run.price.batched_states is not None or run.price.bytes + 8 * run.tree.sizes.sum() <= 2 * max_bytes


def _drawing_order(given: dict[int, list[int]], levels: dict[int, int]) -> list[int]:
    """Order the variables so that each follows those that it is given, finishing one branch before the next.

    With many branches open at once, the bound's errors in all of them would weigh on the same particles.
    """
    waiting = {variable: len(others) for variable, others in given.items()}
    followers = defaultdict(list)
    for variable in sorted(given, key=levels.__getitem__, reverse=True):
        for other in given[variable]:
            followers[other].append(variable)
    ready, order = [variable for variable, count in waiting.items() if not count], []
    while ready:
        order.append(variable := ready.pop())
        for follower in followers[variable]:
            waiting[follower] -= 1
            if not waiting[follower]:
                ready.append(follower)
    return order


def _slots_for(order: list[int], given: dict[int, list[int]]) -> dict[int, int]:
    """Give each variable a row that is free again after its last use, so that resampling copies few."""
    last_user = {other: variable for variable in order for other in (variable, *given[variable])}
    slots: dict[int, int] = {}
    unused, fresh = [], itertools.count()
    for variable in order:
        unused += [slots[other] for other in given[variable] if last_user[other] == variable]
        slots[variable] = unused.pop() if unused else next(fresh)
        if last_user[variable] == variable:
            unused.append(slots[variable])
    return slots


class PortableProposal(Proposal):
    """The proposal of a run, which workers can build too. It takes over the run's tables."""

    def __init__(self, run: Descent, parameters: Parameters, budget: Budget) -> None:
        passes = run.passes(budget)
        run.release()
        super().__init__(passes, parameters, budget)
        self.payload = Payload(_proposal, run.problem, run.tree, run.price, parameters)


def _proposal(problem: Problem, tree: BucketTree, price: BucketPrice, parameters: Parameters) -> PortableProposal:
    return PortableProposal(Descent(problem, tree, price), parameters, Budget())
