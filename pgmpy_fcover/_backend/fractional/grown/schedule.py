"""Tightening with automatic regions: move the covering numbers, and add larger regions, by turns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._limits import SWEEP_SIZE
from ...model.arrays import FloatArray, IntArray
from ...model.problem import Problem
from ...runtime import prices
from ...runtime.budget import Budget
from ...runtime.pace import Pace
from ..descent import Iterate, descend
from ..direction import solve_with_highs
from ..dual import Dual
from ..regions import Regions, blocks_of
from ..reweighting import DualCover, cheaper_cover, least_entropy, positive_cover
from .growth import clusters_of, dependence_of, next_graph, rewired

# Grown regions add at most this many table entries to a sweep, or twice those of the first graph.
GROWN_SWEEP_SIZE = 2**23
# Each of those entries takes this many bytes of the memory limit.
_BYTES_PER_ENTRY = 100
# A tightening without any limit makes this many iterations, which is about ten growths.
GROWING_ITERATIONS = 40
# Clusters start at this many states, or at three variables.
_FIRST_STATES = 64
# Each growth allows clusters this many times more states.
_STATES_FACTOR = 4
# A growth is begun only if there is time for this many sweeps of the new graph.
_FEWEST_SWEEPS_AFTER_GROWTH = 60
# Each iteration makes this many sweeps. With fewer, the next step in the cover would follow wrong entropies.
_SWEEPS = 10
# Without a time limit, an iteration may sweep for this many priced seconds, so that small models converge.
_CHEAP_ROUND = 0.04
# The cover is reweighted this often between growths, and twice as often at the largest size.
_ROUNDS = 2
# The barrier's weight is this share of a variable's mean entropy.
_BARRIER = 0.25
# With HiGHS as the direction solver, a step goes this share of the way to its cover.
_VERTEX_STEP = 0.1
# Regions get larger only if this many partitions of the larger size fit, since a cover needs several.
_PARTITIONS_THAT_FIT = 4
# Sweeps end early once each gains less than this share of the tolerance.
_LEAST_GAIN = 0.02
# Tightening has converged when this many growths at the largest size have gained too little together.
_PATIENCE = 4

Sweep = Callable[[Dual, FloatArray], Iterate]


@dataclass(frozen=True, eq=False)
class _Growth:
    """A growth is an iteration that adds clusters. This records the latest."""

    number: int
    max_states: int
    has_new_regions: bool
    # The entries that its clusters add to a sweep, roughly.
    cost: float
    # The best bound before it, and before each earlier growth of this size.
    earlier_bounds: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class _GrowthState:
    """All that an iteration changes. It is replaced whole, so Ctrl-C loses only that iteration."""

    iterate: Iterate
    growth: _Growth
    duals: FloatArray
    best: Iterate
    # What other weights on the same regions could still gain.
    optimality_gap: float = math.inf
    # The rounds of reweighting since the last growth.
    rounds: int = 0


class GrowingSchedule:
    """Column growth around Figures 1 and 2. The clock decides only when to stop growing."""

    def __init__(self, problem: Problem, start: Iterate, max_states: int, max_bytes: float, uses_highs: bool) -> None:
        wiring = start.dual.wiring
        self._problem, self._base, self._max_states = problem, wiring.dag.regions, max_states
        self._uses_highs = uses_highs
        self._first_states = max(_FIRST_STATES, int(np.median(problem.cards)) ** 3)
        self._room = max(min(GROWN_SWEEP_SIZE, max_bytes / _BYTES_PER_ENTRY), 2 * wiring.visited)
        self._most_visited = min(wiring.visited + self._room, SWEEP_SIZE.maximum)
        # Where no two neighbours fit together, regions are at their largest already.
        can_grow = any(math.prod(sorted(t.shape[1:])[:2]) <= max_states for _, t in problem.groups if t.ndim > 2)
        first = _Growth(0, 0 if can_grow else max_states, False, 0.0, (start.value,))
        self._state = _GrowthState(start, first, np.zeros(len(problem.cards)), start)
        self._pace = Pace()

    def step(self, budget: Budget, tol: float) -> Iterate:
        """Make one iteration, of the phase that is due, and return the best iterate so far."""
        state, meter = self._state, budget.counted(math.inf)
        cheap_sweeps = min(int(_CHEAP_ROUND / self._sweep_work()), 3 * _SWEEPS) if budget.is_counted else 0
        sweep = partial(descend, budget=meter, sweeps=max(_SWEEPS, cheap_sweeps), least_gain=_LEAST_GAIN * tol)
        with self._pace.measuring(meter):
            max_states = self._growth_is_due() and self._affordable_states(budget)
            after = self._grow(max_states, sweep, meter) if max_states else self._reweight(state, sweep, meter)
        self._state = replace(after, best=after.iterate if after.iterate.value <= after.best.value else after.best)
        return self._state.best

    @property
    def current(self) -> Iterate:
        return self._state.iterate

    @property
    def floor(self) -> float:
        """The last estimate of the least bound that any cover of the present regions can give."""
        return self._state.best.value - self._state.optimality_gap

    def has_converged(self, tol: float) -> bool:
        """Whether regions are as large as they can be, and neither they nor their weights gain ``tol`` any more."""
        state, growth = self._state, self._state.growth
        if not state.rounds or not self._is_at_largest():
            return False
        if not growth.has_new_regions and state.optimality_gap <= tol:
            return True
        return len(growth.earlier_bounds) > _PATIENCE and growth.earlier_bounds[-_PATIENCE - 1] - state.best.value < tol

    def _reweight(self, state: _GrowthState, sweep: Sweep, budget: Budget) -> _GrowthState:
        """Take a step in the cover by Theorem 5, and sweep."""
        before, dual = state.iterate, state.iterate.dual
        regions, entropies = dual.wiring.dag.regions, dual.entropies(dual.beliefs(before.state))
        budget.charge(2 * self._sweep_work())
        entropy = float((dual.cover * entropies).sum())
        if self._uses_highs:
            vertex = solve_with_highs(regions, entropies, budget)
            cover = positive_cover(regions, dual.cover + _VERTEX_STEP * (vertex.cover - dual.cover))
            duals = vertex.duals
        else:
            epsilon = max(_BARRIER * entropy / (self._problem.cards > 1).sum(), 1e-6)
            cover, duals = cheaper_cover(regions, DualCover(dual.cover, state.duals), entropies, epsilon, budget)
        gap = max(entropy - least_entropy(regions, entropies, duals), 0.0)
        after = sweep(Dual(dual.wiring, cover), before.state)
        return replace(state, iterate=after, duals=duals, optimality_gap=gap, rounds=state.rounds + 1)

    def _grow(self, max_states: int, sweep: Sweep, budget: Budget) -> _GrowthState:
        """Add a partition into clusters, drop dead regions, and sweep from the old messages."""
        state, earlier = self._state, self._state.growth
        clusters, fresh, max_states = self._propose(max_states, budget)
        earlier_bounds = (
            *(earlier.earlier_bounds[-_PATIENCE:] if max_states == earlier.max_states else ()),
            state.best.value,
        )
        growth = _Growth(earlier.number + 1, max_states, fresh, 0.0, earlier_bounds)
        if not fresh:
            return self._reweight(replace(state, growth=growth, rounds=0), sweep, budget)
        dag, cover = next_graph(self._base, state.iterate, clusters, self._most_visited, budget)
        wiring = rewired(self._problem, state.iterate, dag, budget)
        if not wiring.feasible:
            # The zeros in a new region leave it no state, which proves that Z is 0.
            return replace(state, iterate=Iterate(Dual(wiring, cover), wiring.blank_state(), -math.inf))
        states = sum(float(self._problem.cards[cluster].prod()) for cluster in clusters)
        return replace(
            state,
            iterate=sweep(Dual(wiring, cover), wiring.blank_state()),
            growth=replace(growth, cost=states * wiring.visited / len(wiring.potentials)),
            rounds=0,
        )

    def _propose(self, max_states: int, budget: Budget) -> tuple[list[IntArray], bool, int]:
        """Return clusters, whether any is new, and their cap: ``max_states``, or more if that gives no new one.

        Factors that the present cover cuts have the most dependent beliefs, so the clusters join those.
        """
        state, regions = self._state, self.current.dual.wiring.dag.regions
        pairs, strengths = dependence_of(self._problem, state.iterate)
        budget.charge(2 * self._sweep_work())
        rng = np.random.default_rng(state.growth.number)
        while True:
            clusters = clusters_of(pairs, strengths, self._problem.cards, max_states, rng, budget)
            found = Regions(regions.variable_count, blocks_of(clusters))
            is_new = bool((found.positions_in(regions)[found.lengths > 1] < 0).any())
            if is_new or max_states in (self._max_states, state.growth.max_states):
                return clusters, is_new, max_states
            max_states = min(max_states * _STATES_FACTOR, self._max_states)

    def _growth_is_due(self) -> bool:
        return self._state.rounds >= (2 * _ROUNDS if self._is_at_largest() else _ROUNDS)

    def _is_at_largest(self) -> bool:
        return self._larger_states() == self._state.growth.max_states

    def _larger_states(self) -> int:
        """Return the next cap on clusters, as far as ``max_region_states`` and memory allow."""
        growth = self._state.growth
        larger = min(max(growth.max_states * _STATES_FACTOR, self._first_states), self._max_states)
        return larger if self._cost_at(larger) * _PARTITIONS_THAT_FIT <= self._room else growth.max_states

    def _affordable_states(self, budget: Budget) -> int:
        """Return the cap on clusters for a growth that leaves time to sweep the new graph, or 0."""
        wiring = self.current.dual.wiring
        work_left = self._pace.price(budget.remaining, budget) - 2 * prices.FACTOR * wiring.dag.regions.members.nnz
        for max_states in (self._larger_states(), self._state.growth.max_states):
            if (
                _FEWEST_SWEEPS_AFTER_GROWTH * self._sweep_work() * (1 + self._cost_at(max_states) / wiring.visited)
                <= work_left
            ):
                return max_states
        return 0

    def _cost_at(self, max_states: int) -> float:
        growth = self._state.growth
        return growth.cost * max_states / max(growth.max_states, 1)

    def _sweep_work(self) -> float:
        return self.current.dual.wiring.step_seconds
