"""Tightening on one set of wide regions: descend on the messages, and move the numbers by Theorem 5."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.arrays import FloatArray, sum_by
from ...model.problem import ORDINARY_LOG
from ...runtime.budget import Budget
from ...runtime.threads import blas
from ..covers import repaired
from ..direction import BarrierSolver, Direction, solve_with_highs
from ..regions import Regions
from .eliminated import EliminatedRegions, RegionOrders
from .quasi_newton import MessageDescent, Point
from .tables import Tables

# A round takes this many steps in the messages.
STEPS_PER_ROUND = 6
# A region with the number 0 is evaluated at this weight, which can only raise the bound, by less than rounding.
_NO_WEIGHT = 1e-14
_ROUNDING = 2.0**-52
# Strong couplings make the dual nearly nonsmooth, so it is annealed: all weights start multiplied by a temperature.
# That is the range of the log tables around a variable, in units of this many nats.
_NATS_PER_TEMPERATURE = 6.0
# The temperature starts no higher than this.
_HIGHEST_TEMPERATURE = 30.0
# The weights are back at the covering numbers after this share of the annealing.
_COOLING_SHARE = 0.6
# Tables that lie only in light regions also make it nonsmooth. Their least weight is annealed over this range.
_FIRST_LIGHT_WEIGHT, _ANNEALED_LIGHT_WEIGHT = 0.1, 3e-3
# After the annealing, it falls on to this.
_LAST_LIGHT_WEIGHT = 1e-5
# An annealing takes a number of rounds in this range: the fewest on a smooth dual, and else as many as fit the time.
_QUICK_ANNEALING_ROUNDS, _MOST_ANNEALING_ROUNDS = 2, 30
# A dual counts as nonsmooth above this first temperature, or with light regions for this share of the tables.
_NONSMOOTH_TEMPERATURE = 1.3
_NONSMOOTH_SHARE = 0.01
# The range of the step toward the cover of least entropy. It halves whenever it does not lower the bound.
_FIRST_STEP, _SHORTEST_STEP = 0.25, 0.002
# Figure 2 makes this many sweeps, with a barrier of this share of a variable's mean entropy.
_BARRIER_SWEEPS = 60
_BARRIER = 0.01
# The numbers move once a round gains less than this share of what other numbers might.
_SLOW_GAIN = 0.05


def are_strongly_coupled(tables: Tables) -> bool:
    """Whether the tables alone make the dual of any cover nonsmooth."""
    return _first_temperature(tables) > _NONSMOOTH_TEMPERATURE


def _first_temperature(tables: Tables) -> float:
    """Return the factor by which weights are raised when the annealing starts."""
    squares = float((tables.arities * (tables.arities > 1)) @ tables.spans**2)
    return min(max(math.sqrt(squares / len(tables.variables)) / _NATS_PER_TEMPERATURE, 1.0), _HIGHEST_TEMPERATURE)


class WideBound(NamedTuple):
    """A value of the dual of a cover, with the beliefs on the tables. It outlives its plan."""

    value: float
    regions: Regions
    cover: FloatArray
    beliefs: FloatArray
    largest_table: int
    exact: bool


@dataclass(frozen=True, eq=False)
class _CoverState:
    """All that a round changes. It is replaced whole, so Ctrl-C loses only that round."""

    point: Point
    cover: FloatArray
    value: float
    best: WideBound
    # The share of the annealing that is done. It goes on past 1.
    progress: float
    # What the last round gained, and what other numbers might.
    gain: float = math.inf
    optimality_gap: float = math.inf
    step_size: float = _FIRST_STEP


class WideCover:
    """The regions are sets of the model's variables. Only those of the ``orders``' tables are summed in them.

    Every table lies in some region, and every variable in one by itself, unless it is in one region only.
    """

    def __init__(
        self, regions: Regions, cover: FloatArray, orders: RegionOrders, uses_highs: bool, budget: Budget
    ) -> None:
        self._uses_highs = uses_highs
        self.regions, self._first_cover, tables = regions, cover, orders.tables
        self._summed, parts = np.flatnonzero(regions.members @ (tables.cards > 1)), tables.parts_of(regions.members)
        self.plan = EliminatedRegions(tables, [found.variables for found in orders.of(parts, budget)], budget)
        self._descent = MessageDescent(self.plan)
        joint, self._temperature = tables.arities > 1, _first_temperature(tables)
        has_zeros = np.minimum.reduceat(tables.logs, tables.starts[:-1]) == -np.inf
        self._light_scale = min(float(np.where(has_zeros, 1.0, tables.spans) @ joint) / max(joint.sum(), 1), 1.0)
        self._state: _CoverState | None = None
        light = self._weights(cover, _COOLING_SHARE) > self._numbers(cover)
        # A nonsmooth dual is annealed slowly.
        self.is_nonsmooth = are_strongly_coupled(tables) or light.sum() > _NONSMOOTH_SHARE * joint.sum()

    @property
    def best(self) -> WideBound | None:
        return None if self._state is None else self._state.best

    @property
    def progress(self) -> float:
        """The share of the annealing that is done."""
        return 0.0 if self._state is None else min(self._state.progress, 1.0)

    @property
    def gain(self) -> float:
        """What the last round took off the bound."""
        return math.inf if self._state is None or self.progress < 1 else abs(self._state.gain)

    @property
    def optimality_gap(self) -> float:
        return math.inf if self._state is None else self._state.optimality_gap

    def has_converged(self, tol: float) -> bool:
        state = self._state
        return state is not None and self.gain <= tol and (state.optimality_gap <= tol or not state.step_size)

    def pass_messages(self, rounds_left: float, budget: Budget) -> None:
        """Make one round at the present numbers. The very first only evaluates even shares of the tables."""
        if (state := self._state) is None:
            point = self._descent.at(np.zeros(len(self.plan.holder)), self._weights(self._first_cover, 0.0), budget)
            best = self._bound(point, self._first_cover, budget)
            is_smooth = np.array_equal(point.weights, self._numbers(self._first_cover))
            self._state = _CoverState(point, self._first_cover, best.value, best, progress=float(is_smooth))
        else:
            self._state = self._round(
                state, state.cover, state.point, self._advance(state.progress, rounds_left), budget
            )

    def step(self, rounds_left: float, budget: Budget) -> None:
        """Make one round, from new numbers if the messages have little left to gain."""
        state = self._state
        if state is None or not state.step_size or self.gain >= _SLOW_GAIN * state.optimality_gap:
            self.pass_messages(rounds_left, budget)
            return
        entropies = self._entropies(state)
        direction = self._direction(entropies, state.cover, budget)
        state = replace(state, optimality_gap=max(float(state.cover @ entropies) - direction.lower_bound, 0.0))
        cover = repaired(self.regions, state.cover + state.step_size * (direction.cover - state.cover))
        # Scaling the copies with the weights keeps each region's beliefs, as far as the tables' sums allow.
        weights = self._weights(cover, state.progress)
        copies = state.point.copies * (weights / state.point.weights)[self.plan.holder]
        after = self._round(state, cover, self._descent.at(copies, weights, budget, state.point.memory), 0.0, budget)
        if after.value >= state.value:
            after = replace(state, step_size=state.step_size / 2 if state.step_size > _SHORTEST_STEP else 0.0)
            after = self._round(after, state.cover, state.point, self._advance(state.progress, rounds_left), budget)
        self._state = after

    def _advance(self, progress: float, rounds_left: float) -> float:
        """Return the share of the annealing to do in this round, so that it ends in time, and then goes on."""
        if progress >= 1 or not self.is_nonsmooth:
            return 1 / _QUICK_ANNEALING_ROUNDS
        return max((1.000001 - progress) / max(rounds_left, 1.0), 1 / _MOST_ANNEALING_ROUNDS)

    def _round(
        self, state: _CoverState, cover: FloatArray, point: Point, advance: float, budget: Budget
    ) -> _CoverState:
        progress = state.progress + advance
        if not np.array_equal(weights := self._weights(cover, progress), point.weights):
            point = self._descent.at(point.copies, weights, budget, point.memory)
        for _ in range(STEPS_PER_ROUND):
            before = budget.elapsed
            if point.value > -math.inf:
                # With several threads, BLAS is no quicker here, and its sums depend on how many there are.
                with blas().limit(limits=1):
                    point = self._descent.step(point, budget)
            # A round that the deadline cut short would be lost.
            if budget.seconds_to_deadline < 3 * (budget.elapsed - before):
                break
        bound = self._bound(point, cover, budget)
        best = bound if bound.value < state.best.value else state.best
        gain = state.value - bound.value if bound.value > -math.inf else 0.0
        return replace(state, point=point, cover=cover, value=bound.value, best=best, progress=progress, gain=gain)

    def _bound(self, point: Point, cover: FloatArray, budget: Budget) -> WideBound:
        """Return the dual at the covering numbers themselves."""
        numbers, value = self._numbers(cover), point.value
        if not np.array_equal(numbers, point.weights):
            value = float(numbers @ self.plan.evaluate(point.copies, numbers, budget, marginals=False).log_sums)
        plan, value = self.plan, value + self.plan.tables.constant
        is_exact = value == -math.inf or sum_by(plan.copies.tables, numbers[plan.copies.regions] == 1.0).all()
        if not is_exact:
            # Messages that offset large log entries lose digits in every sum, so the bound is raised by that rounding.
            sizes = np.abs(point.copies)
            value += _ROUNDING * math.sqrt(len(plan.copies.cards)) * float(sizes.sum(where=sizes > ORDINARY_LOG))
        return WideBound(value, self.regions, cover, self._descent.beliefs(point), plan.largest_table, bool(is_exact))

    def _numbers(self, cover: FloatArray) -> FloatArray:
        return np.maximum(cover[self._summed], _NO_WEIGHT)

    def _weights(self, cover: FloatArray, progress: float) -> FloatArray:
        """Return the weights at which messages are passed: the covering numbers, raised where that smooths the dual."""
        numbers, copies = self._numbers(cover), self.plan.copies
        least = _FIRST_LIGHT_WEIGHT * (_ANNEALED_LIGHT_WEIGHT / _FIRST_LIGHT_WEIGHT) ** progress
        least = max(least * self._light_scale, _LAST_LIGHT_WEIGHT)
        light = copies.regions[sum_by(copies.tables, numbers[copies.regions])[copies.tables] < least]
        numbers[light] = np.maximum(numbers[light], least)
        return numbers * self._temperature ** max(1 - progress / _COOLING_SHARE, 0.0)

    def _entropies(self, state: _CoverState) -> FloatArray:
        """Return every region's entropy. A small region of almost no weight has its belief from those around it."""
        tables, copies = self.plan.tables, self.plan.copies
        own = self._descent.entropies(state.point)
        is_table = tables.arities[copies.tables] == np.diff(copies.starts)[copies.regions]
        own[copies.regions[is_table]] = tables.entropies(self._descent.beliefs(state.point))[copies.tables[is_table]]
        return sum_by(self._summed, own, len(self.regions))

    def _direction(self, entropies: FloatArray, cover: FloatArray, budget: Budget) -> Direction:
        if self._uses_highs:
            return solve_with_highs(self.regions, entropies, budget)
        epsilon = max(_BARRIER * float(cover @ entropies) / self.regions.variable_count, 1e-8)
        return self._barrier.solve(entropies, epsilon, _BARRIER_SWEEPS, budget)

    @cached_property
    def _barrier(self) -> BarrierSolver:
        return BarrierSolver(self.regions)
