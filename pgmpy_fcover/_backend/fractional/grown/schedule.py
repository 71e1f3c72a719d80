"""Tightening with automatic regions: reweigh and grow them by turns, and polish as time runs out."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._limits import SWEEP_SIZE
from ...model.arrays import FloatArray, IntArray
from ...model.problem import Problem
from ...runtime.budget import Budget
from ...runtime.pace import Pace
from ..descent import Iterate, descend
from ..direction import solve_with_highs
from ..dual import Dual
from ..regions import Regions, blocks_of
from ..reweighting import Priced, cheaper_cover, least_entropy, positive_cover
from .growth import clusters_of, dependence_of, next_graph
from .inheritance import rewired

# The bound on memory: grown regions add this many table entries to a sweep, or twice the first graph's if that is more.
GROWN_SWEEP_SIZE = 2**23
# They add fewer where the memory limit does not have this many bytes for each.
_BYTES_PER_ENTRY = 100
# The iterations of a tightening that was given no limit: about ten growths.
GROWING_ITERATIONS = 40
# Regions get larger only if this many partitions of the larger size would fit: a few small ones beat one large one.
_PARTITIONS_THAT_FIT = 4
# Clusters start at this many states, or three variables' worth. Each growth allows this many times more.
_FIRST_STATES, _STATES_FACTOR = 64, 4
# A growth is begun only if there is time for this many sweeps of the new graph, and for this many iterations.
_SWEEPS_TO_PROFIT, _STEPS_TO_PROFIT = 60, 3
# Estimated seconds for choosing and joining new regions, for each pair of a region and a variable.
_PLANNING_PER_PAIR = 1e-5
# Sweeps after a step in the cover, and after a growth. With fewer, the next step follows entropies that are still off.
_SWEEPS, _SWEEPS_AFTER_GROWING = 8, 12
# Sweeps end early once each gains less than this share of the tolerance.
_LEAST_GAIN = 0.02
# The last sweeps go to the messages alone, so that the bound is close to that of its cover.
# They take no more than this share of a run.
_SWEEPS_TO_POLISH, _MOST_FOR_POLISH = 32, 0.15
# Off the clock, any round may sweep for this many estimated seconds, so that small models are always near that bound.
_CHEAP_ROUND = 0.04
# Rounds of reweighing between growths: few while larger regions wait, and more at the largest size.
_ROUNDS_WHILE_SMALL, _ROUNDS_AT_LARGEST = 2, 4
# At a stride of 1, the barrier's weight over a variable's mean entropy, and the length of a step toward HiGHS's cover.
_BARRIER, _VERTEX_STEP = 0.25, 0.1
# The stride grows by this factor after a round that lowers the bound, and halves after one that does not.
_BOLDER = 1.25
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.01, 8.0
# Tightening has converged when this many growths at the largest size have gained too little together.
_PATIENCE = 4


@dataclass(frozen=True, eq=False)
class _Generation:
    """The last growth."""

    number: int
    max_states: int
    has_new_regions: bool
    # The entries that its clusters add to a sweep, roughly.
    cost: float
    # The best bound before it, and before each earlier growth of this size.
    milestones: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class _GrowthState:
    """All that an iteration changes. It is replaced whole, so Ctrl-C loses only that iteration."""

    iterate: Iterate
    generation: _Generation
    prices: FloatArray
    best: Iterate
    # What other weights on the same regions could still gain.
    optimality_gap: float = math.inf
    stride: float = 1.0
    steps: int = 0
    # The rounds of reweighing since the last growth.
    rounds: int = 0


class _Allowance(NamedTuple):
    """What one iteration may spend."""

    budget: Budget
    tol: float
    spare_sweeps: int

    def sweep(self, dual: Dual, state: FloatArray, sweeps: int) -> Iterate:
        sweeps = max(sweeps, self.spare_sweeps)
        return descend(dual, state, self.budget, sweeps, least_gain=_LEAST_GAIN * self.tol)


class GrowingSchedule:
    """Column generation around Figures 1 and 2. The clock decides only when to stop growing, and to polish."""

    def __init__(self, problem: Problem, start: Iterate, max_states: int, max_bytes: float, uses_highs: bool) -> None:
        wiring = start.dual.wiring
        self._problem, self._base, self._max_states = problem, wiring.dag.regions, max_states
        self._uses_highs = uses_highs
        self._first_states = max(_FIRST_STATES, int(np.median(problem.cards)) ** 3)
        self._room = max(min(GROWN_SWEEP_SIZE, max_bytes / _BYTES_PER_ENTRY), 2 * wiring.visited)
        self._most_visited = min(wiring.visited + self._room, SWEEP_SIZE.maximum)
        # Where no two neighbours fit together, regions are at their largest already.
        can_grow = any(math.prod(sorted(t.shape[1:])[:2]) <= max_states for _, t in problem.groups if t.ndim > 2)
        first = _Generation(0, 0 if can_grow else max_states, False, 0.0, (start.value,))
        self._state = _GrowthState(start, first, np.zeros(len(problem.cards)), start)
        self._pace = Pace()

    def step(self, budget: Budget, tol: float) -> Iterate:
        """Make one iteration, of the phase that is due, and return the best iterate so far."""
        state, meter = self._state, budget.counted(math.inf)
        spare_sweeps = min(int(_CHEAP_ROUND / self._sweep_work()), _SWEEPS_TO_POLISH) if budget.is_counted else 0
        effort = _Allowance(meter, tol, spare_sweeps)
        with self._pace.measuring(meter):
            if self._run_is_ending(budget):
                after = self._polish(effort)
            elif self._growth_is_due() and (max_states := self._affordable_states(budget)):
                after = self._grow(max_states, effort)
            else:
                after = self._reweigh(state, effort)
        self._state = replace(after, steps=state.steps + 1, best=_lower(after.iterate, after.best))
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
        state, generation = self._state, self._state.generation
        if not state.rounds or not self._is_at_largest():
            return False
        if not generation.has_new_regions and state.optimality_gap <= tol:
            return True
        return len(generation.milestones) > _PATIENCE and generation.milestones[-_PATIENCE - 1] - state.best.value < tol

    def _reweigh(self, state: _GrowthState, effort: _Allowance) -> _GrowthState:
        """Take a step in the cover by Theorem 5, and sweep."""
        before, dual, budget = state.iterate, state.iterate.dual, effort.budget
        regions, entropies = dual.wiring.dag.regions, dual.entropies(dual.beliefs(before.state))
        budget.charge(2 * self._sweep_work())
        entropy = float((dual.cover * entropies).sum())
        if self._uses_highs:
            vertex = solve_with_highs(regions, entropies, budget)
            cover = positive_cover(regions, dual.cover + _VERTEX_STEP * state.stride * (vertex.cover - dual.cover))
            prices = vertex.prices
        else:
            epsilon = max(_BARRIER * entropy / (self._problem.cards > 1).sum(), 1e-6) / state.stride
            cover, prices = cheaper_cover(regions, Priced(dual.cover, state.prices), entropies, epsilon, budget)
        after = effort.sweep(Dual(dual.wiring, cover), before.state, _SWEEPS)
        stride = state.stride * _BOLDER if after.value < before.value else state.stride / 2
        return replace(
            state,
            iterate=after,
            prices=prices,
            optimality_gap=max(entropy - least_entropy(regions, entropies, prices), 0.0),
            stride=min(max(stride, _SHORTEST_STRIDE), _LONGEST_STRIDE),
            rounds=state.rounds + 1,
        )

    def _grow(self, max_states: int, effort: _Allowance) -> _GrowthState:
        """Add a partition into clusters, drop dead regions, and sweep from the old messages."""
        state, earlier, budget = self._state, self._state.generation, effort.budget
        clusters, fresh, max_states = self._propose(max_states, budget)
        milestones = (*(earlier.milestones[-_PATIENCE:] if max_states == earlier.max_states else ()), state.best.value)
        generation = _Generation(earlier.number + 1, max_states, fresh, 0.0, milestones)
        if not fresh:
            return self._reweigh(replace(state, generation=generation, rounds=0), effort)
        dag, cover = next_graph(self._base, state.iterate, clusters, self._most_visited, budget)
        wiring = rewired(self._problem, state.iterate, dag, budget)
        if not wiring.feasible:
            # The zeros in a new region leave it no state, which proves that Z is 0.
            return replace(state, iterate=Iterate(Dual(wiring, cover), wiring.blank_state(), -math.inf))
        cost = (
            sum(float(self._problem.cards[cluster].prod()) for cluster in clusters)
            * wiring.visited
            / len(wiring.potentials)
        )
        return replace(
            state,
            iterate=effort.sweep(Dual(wiring, cover), wiring.blank_state(), _SWEEPS_AFTER_GROWING),
            generation=replace(generation, cost=cost),
            stride=min(state.stride, 1.0),
            rounds=0,
        )

    def _polish(self, effort: _Allowance) -> _GrowthState:
        """Sweep and leave the covers as they are: the present one, and then an earlier one if that is still lower."""
        state = self._state
        iterate = effort.sweep(state.iterate.dual, state.iterate.state, _SWEEPS_TO_POLISH)
        if iterate.value <= state.best.value:
            return replace(state, iterate=iterate)
        best = effort.sweep(state.best.dual, state.best.state, _SWEEPS_TO_POLISH)
        return replace(state, iterate=iterate, best=_lower(best, state.best))

    def _propose(self, max_states: int, budget: Budget) -> tuple[list[IntArray], bool, int]:
        """Return clusters, whether any is new, and their cap: ``max_states``, or more if that gives no new one.

        Factors that the present cover cuts have the most dependent beliefs, so the clusters join those.
        """
        state, regions = self._state, self.current.dual.wiring.dag.regions
        pairs, strengths = dependence_of(self._problem, state.iterate)
        budget.charge(2 * self._sweep_work())
        rng = np.random.default_rng(state.generation.number)
        while True:
            clusters = clusters_of(pairs, strengths, self._problem.cards, max_states, rng, budget)
            found = Regions(regions.variable_count, blocks_of(clusters))
            is_new = bool((found.positions_in(regions)[found.lengths > 1] < 0).any())
            if is_new or max_states in (self._max_states, state.generation.max_states):
                return clusters, is_new, max_states
            max_states = min(max_states * _STATES_FACTOR, self._max_states)

    def _run_is_ending(self, budget: Budget) -> bool:
        reserve = self._pace.seconds(_SWEEPS_TO_POLISH * self._sweep_work(), budget)
        is_short = budget.remaining < min(reserve, _MOST_FOR_POLISH * (budget.spent + budget.remaining))
        return bool(self._state.rounds) and (is_short or self._steps_left(budget) == 1)

    def _steps_left(self, budget: Budget) -> float:
        """Off the clock, a run of the default length ends after this many iterations."""
        return GROWING_ITERATIONS - self._state.steps % GROWING_ITERATIONS if budget.is_counted else math.inf

    def _growth_is_due(self) -> bool:
        return self._state.rounds >= (_ROUNDS_AT_LARGEST if self._is_at_largest() else _ROUNDS_WHILE_SMALL)

    def _is_at_largest(self) -> bool:
        return self._larger_states() == self._state.generation.max_states

    def _larger_states(self) -> int:
        """Return the next cap on clusters, as far as ``max_region_states`` and memory allow."""
        generation = self._state.generation
        larger = min(max(generation.max_states * _STATES_FACTOR, self._first_states), self._max_states)
        return larger if self._cost_at(larger) * _PARTITIONS_THAT_FIT <= self._room else generation.max_states

    def _affordable_states(self, budget: Budget) -> int:
        """Return the cap for a growth that has time to pay, or 0."""
        if self._steps_left(budget) <= _STEPS_TO_PROFIT:
            return 0
        wiring = self.current.dual.wiring
        work_left = self._pace.price(budget.remaining, budget) - _PLANNING_PER_PAIR * wiring.dag.regions.members.nnz
        for max_states in (self._larger_states(), self._state.generation.max_states):
            if _SWEEPS_TO_PROFIT * self._sweep_work() * (1 + self._cost_at(max_states) / wiring.visited) <= work_left:
                return max_states
        return 0

    def _cost_at(self, max_states: int) -> float:
        generation = self._state.generation
        return generation.cost * max_states / max(generation.max_states, 1)

    def _sweep_work(self) -> float:
        return 1.5 * self.current.dual.wiring.sweep_seconds


def _lower(one: Iterate, other: Iterate) -> Iterate:
    return one if one.value <= other.value else other
