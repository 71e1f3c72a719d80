"""Plans in rounds with ever larger regions, as far as time and memory allow."""

import math

import numpy as np

from ..minibucket.descent import RunPair
from ..model.problem import Problem
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .passes import RoundDescent
from .planning import RoundPlan, empty_plan, with_next_round

# The first regions hold three variables, and have no fewer states than this. Smaller ones lose much and save little.
_FIRST_STATES = 64
# Where memory is short they shrink by this factor at a time, but not below the other number.
_SHRINKAGE, _FEWEST_STATES = 2**0.5, 2**3.5
# Before any plan, each place in a scope is expected to take these bytes, and these for each state of a region.
_BYTES_PER_PLACE, _BYTES_PER_STATE = 110, 8
# A plan's price grows as about this power of its regions' states. They grow by no more than the most at once.
_PRICE_POWER, _MOST_GROWTH = 0.7, 16
# A run makes this many passes before it gives way, and regions grow only if the other number would fit after.
_FIRST_PASSES, _PASSES_TO_PROFIT = 4, 7


class RoundSchedule(RunPair[RoundDescent]):
    """An anytime bound. A plan that a deadline cuts short is taken up again by the next call."""

    def __init__(self, problem: Problem, max_states: float, max_bytes: float, seed: int) -> None:
        self._problem, self._max_states, self._max_bytes, self._seed = problem, max_states, max_bytes, seed
        self._usual_card = float(np.median(problem.cards[problem.cards > 1]))
        super().__init__()
        self._draft: RoundPlan | None = None
        # The least size of region that was found not to fit.
        self._too_large = math.inf
        self.pace = Pace()

    @property
    def can_grow(self) -> bool:
        return self.current is None or self._larger_states(self.current.plan, math.inf) is not None

    def plan(self, budget: Budget) -> RoundPlan:
        """Return the plan with the largest regions so far, or else make the first."""
        if self.current is None:
            self._draft = self._draft or empty_plan(self._problem, self._first_states())
            self._finish_draft(budget)
        assert self.current is not None
        return self.current.plan

    def open(self, budget: Budget) -> None:
        """Compute the first bound, unless that is done."""
        self.plan(budget)
        if self._leader is None:
            self.make_first_passes(budget)

    def make_first_passes(self, budget: Budget) -> None:
        while not self._has_had_first_passes():
            self._advance(budget)

    def grow(self, budget: Budget, seconds_left: float) -> bool:
        """Move on to larger regions if there is time for them to pay, and return whether that was done."""
        plan = self.plan(budget)
        states = self._larger_states(plan, self.pace.price(seconds_left, budget))
        if states is not None and self._has_had_first_passes():
            self._draft = self._draft or empty_plan(self._problem, states)
            self._finish_draft(budget)
        return self.plan(budget) is not plan

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Make one pass, on larger regions if they are due."""
        self.grow(horizon.budget, horizon.remaining)
        bounds = self._advance(horizon.budget).trajectory[-1 - _FIRST_PASSES :]
        has_settled = len(bounds) > _FIRST_PASSES and bounds[0] - bounds[-1] <= tol
        return Status.CONVERGED if has_settled and not self.can_grow else Status.GAINING

    def _has_had_first_passes(self) -> bool:
        run = self.current
        return run is not None and len(run.trajectory) >= (1 if run.is_exact else _FIRST_PASSES)

    def _advance(self, budget: Budget) -> RoundDescent:
        assert self.current is not None
        with self.pace.measuring(budget):
            self.current.advance(budget)
        if self._leader is not None and self.best is self.current:
            self._leader = self.current
        return self.current

    def _first_states(self) -> float:
        places = sum(scopes.size for scopes, _ in self._problem.groups if scopes.shape[1] > 1)
        fitting = (self._max_bytes / max(places, 1) - _BYTES_PER_PLACE) / _BYTES_PER_STATE
        states = min(max(_FIRST_STATES, self._usual_card**3), _rounded_down(max(fitting, _FEWEST_STATES)))
        return min(states, self._max_states)

    def _larger_states(self, plan: RoundPlan, seconds: float) -> float | None:
        """Return the largest size of region that should fit memory and the priced ``seconds``, if it is worthwhile."""
        price = plan.planning_seconds + plan.price.setup_seconds + _PASSES_TO_PROFIT * plan.price.pass_seconds
        room = max(min(seconds / price, self._room() / plan.price.bytes), 1e-9)
        growth = min(room ** (1 / _PRICE_POWER), _MOST_GROWTH)
        states = min(_rounded_down(growth * plan.max_states), self._too_large / 2, self._max_states)
        return states if states >= self._usual_card * plan.max_states and plan.end.shift else None

    def _room(self) -> float:
        return self._max_bytes - (0.0 if (best := self.best) is None else best.resting_bytes)

    def _finish_draft(self, budget: Budget) -> None:
        """Plan round by round, and start again with smaller regions when the plan outgrows the memory limit."""
        self.release()
        while (draft := self._draft) is not None:
            if draft.price.bytes > self._room() and self.current is not None:
                self._draft, self._too_large = None, draft.max_states
            elif draft.price.bytes > self._room() and draft.max_states > _FEWEST_STATES:
                self._too_large = draft.max_states
                self._draft = empty_plan(self._problem, _rounded_down(draft.max_states / _SHRINKAGE))
            elif draft.is_complete:
                self._leader, self.current, self._draft = self.best, RoundDescent(self._problem, draft), None
            else:
                spare = self._room() - draft.price.bytes
                with self.pace.measuring(budget):
                    self._draft = with_next_round(self._problem, draft, self._max_states, spare, self._seed, budget)


def _rounded_down(states: float) -> float:
    """Return the largest power of the square root of 2 that does not exceed ``states``."""
    return 2 ** (math.floor(2 * math.log2(states) + 1e-9) / 2)
