"""One round of a lower bound: plan a cut around the present beliefs, and solve what it leaves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.problem import Problem
from ..runtime.budget import Budget
from .cut_planning import CutPlan, CutPlanner
from .local import LocalSearch
from .losses import losses_of
from .side_solvers import solve_by_tree, solve_in_batches

# Up to about this many entries for each variable, or so many in all, a round's cost is its bookkeeping.
_NARROW_ENTRIES, _FREE_ENTRIES = 1000, 2**20
_SECONDS_PER_VARIABLE, _SECONDS_PER_FACTOR = 6e-5, 2e-5
_BATCHED_SECONDS, _BATCHED_BYTES = 5e-8, 64
# A first guess at a contraction tree's seconds for each entry of an order, and how far one round may correct it.
_TREE_SECONDS, _MOST_CORRECTION = 4e-9, 12.0
# Noise on the losses makes narrow rounds hold different variables, so that all get to move.
_NARROW_NOISE, _WIDE_NOISE = 0.6, 0.1
# The weight of the latest marginals in the running mean from which losses are estimated.
_FRESHNESS = 0.3
# Those marginals are too sure, since they take the clamped variables for granted, so the guide keeps some weight.
_GUIDE_WEIGHT = 0.2
_MOST_PLANS = 12
_PLANNING_SHARE = 0.3
# A narrow round frees at least this many variables, however short the time.
_FEWEST_FREE = 1000


class State(NamedTuple):
    """A lower bound, the marginals of the distribution behind it, and an assignment that is possible."""

    value: float
    beliefs: FloatArray
    assignment: IntArray
    exact: bool = False


def settled(local: LocalSearch, state: State, budget: Budget) -> FloatArray:
    """Return beliefs at which to hold variables.

    Marginals taken one by one may break constraints together, so constrained variables follow one assignment.
    The others take a few steps of mean field, which commit them where they are strongly coupled.
    """
    problem, constrained = local.problem, local.constrained
    beliefs = np.where(constrained[problem.state_owner], problem.indicator(state.assignment), state.beliefs)
    return beliefs if constrained[problem.cards > 1].all() else local.ascend(beliefs, 3, budget, moving=~constrained)


def round_seconds(problem: Problem) -> float:
    """Estimate a narrow round's time."""
    return _SECONDS_PER_VARIABLE * int((problem.cards > 1).sum()) + _SECONDS_PER_FACTOR * problem.factor_count


class Rounds:
    """Rounds of two widths, with what earlier ones have shown about the model and the speed."""

    def __init__(self, local: LocalSearch) -> None:
        self._local, self._problem = local, (problem := local.problem)
        self._planner = CutPlanner(problem, local.rng)
        self._free_count = int((problem.cards > 1).sum())
        self._round_seconds = round_seconds(problem)
        self._mean: FloatArray = 1 / problem.cards[problem.state_owner]
        self._guide: FloatArray = self._mean
        self._slabs_pay: bool | None = None
        self._tree_seconds = _TREE_SECONDS
        self.knows_its_speed = False
        # The estimated nats that the latest cut lost.
        self.loss = 0.0

    def take_hints(self, guide: FloatArray, orders: Sequence[Sequence[int]]) -> None:
        self._guide = self._mean = guide
        self._planner.known_orders[1:] = orders

    def fit(self, count: float, budget: Budget) -> bool:
        """Whether there is time for so many narrow rounds."""
        return count * self._round_seconds < budget.remaining

    def restart(self, budget: Budget) -> State | None:
        """Return a possible assignment near a draw from the guide, for a search that constraints have boxed in."""
        problem, local = self._problem, self._local
        logs = np.log(self._guide + 1e-9) + local.rng.gumbel(size=len(self._guide))
        if (assignment := local.feasible(np.exp(logs), budget)) is None:
            return None
        return State(problem.score(assignment), problem.indicator(assignment).astype(float), assignment)

    def narrow(self, state: State, budget: Budget) -> State | None:
        """Solve a cut with small buckets. If that would not end in time, only a part of the model is set free."""
        problem, max_bytes, before = self._problem, self._local.max_bytes, budget.spent
        # A round that meets the deadline is lost, so it is sized for half of the time left.
        part = budget.remaining / (2 * self._round_seconds + 1e-9)
        part = min(max(part, _FEWEST_FREE / max(self._free_count, 1)), 1.0)
        entries: float = max(_NARROW_ENTRIES * self._free_count, 2 * sum(tables.size for _, tables in problem.groups))
        entries = max(part * entries, min(_FREE_ENTRIES, budget.remaining / _BATCHED_SECONDS))
        entries = min(entries, max_bytes / _BATCHED_BYTES + 8 * self._free_count)
        self._planner.set_free(part)
        plan = self._plan(settled(self._local, state, budget), entries, _NARROW_NOISE, budget)
        solution = plan.remainder.solve(lambda side, _: solve_in_batches(side, plan.order, max_bytes, budget))
        self._round_seconds = (budget.spent - before) / part
        if solution is None:
            return None
        assert solution.beliefs is not None and solution.assignment is not None
        moved = ~plan.remainder.cut.clamped[problem.state_owner]
        self._mean, self.loss = self._mean + _FRESHNESS * moved * (solution.beliefs - self._mean), plan.loss
        return State(solution.value, solution.beliefs, solution.assignment, plan.remainder.is_whole)

    def wide(self, state: State, seconds: float, budget: Budget) -> tuple[float, bool] | None:
        """Return the bound of a round that aims to take ``seconds``, and whether it is exact."""
        local, planning = self._local, budget.part(_PLANNING_SHARE * seconds)
        solving = max(seconds - planning.remaining - self._round_seconds, seconds / 5)
        entries = min(solving / self._tree_seconds, self._free_count * local.max_bytes / 4)
        self._planner.set_free(1.0)
        beliefs = settled(self._local, state, budget)
        plan = self._plan(beliefs, entries, _WIDE_NOISE, planning)
        each = planning.spent
        for _ in range(_MOST_PLANS):
            if plan.loss == 0 or planning.remaining < each:
                break
            plan = min(plan, self._plan(beliefs, entries, _WIDE_NOISE, planning), key=lambda plan: plan.loss)
        before, share = budget.spent, budget.part(2.5 * solving + 4 * self._round_seconds)
        solution = plan.remainder.solve(
            lambda side, marginals: solve_by_tree(
                side, plan.order, local.max_bytes, local.seed, share, marginals=marginals
            )
        )
        taken = budget.spent - before - self._round_seconds
        correction = math.sqrt(_MOST_CORRECTION) if solution is None else max(taken / solving, 1 / _MOST_CORRECTION)
        self._tree_seconds, self.knows_its_speed = correction * solving / entries, True
        return None if solution is None else (solution.value, plan.remainder.is_whole and solution.is_complete)

    def _plan(self, beliefs: FloatArray, entries: float, noise: float, budget: Budget) -> CutPlan:
        """Plan with slabs or without, whichever lost less when both were tried."""
        choices = (beliefs > 0) | ~self._local.constrained[self._problem.state_owner]
        losses = losses_of(self._problem, self._mean + _GUIDE_WEIGHT * (self._guide - self._mean), choices)
        losses = losses._replace(
            variables=losses.variables * self._local.rng.lognormal(0, noise, len(losses.variables))
        )
        slabs = None if self._slabs_pay is False else self._planner.slabs(beliefs, losses, entries, budget)
        if slabs is not None and (self._slabs_pay or not self.fit(4, budget)):
            return slabs
        plain = self._planner.plain(beliefs, losses, entries, budget)
        if slabs is None:
            return plain
        self._slabs_pay = slabs.loss < plain.loss
        return slabs if self._slabs_pay else plain
