"""One round of a lower bound: plan a cut around the present beliefs, and solve what it leaves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE
from ..runtime.budget import Budget
from .cut_planning import CutPlan, CutPlanner
from .local import LocalSearch
from .losses import losses_of
from .side_solvers import solve_by_tree, solve_in_batches

# A narrow round has this many entries for each variable, or this many in all. Fewer would save no time.
_NARROW_ENTRIES = 1000
_FREE_ENTRIES = 2**20
# An entry of a narrow round takes this many bytes.
_BATCHED_BYTES = 64
# One wide round corrects the price of an entry by at most this factor.
_MOST_CORRECTION = 12.0
# Random noise on the losses makes rounds clamp different variables. Narrow rounds get more, so that all get to move.
_NARROW_NOISE = 0.6
_WIDE_NOISE = 0.1
# The latest marginals have this weight in the running mean from which losses are estimated.
_FRESHNESS = 0.3
# The upper bound's beliefs keep this weight, since marginals under a cutset are overconfident.
_GUIDE_WEIGHT = 0.2
# A narrow round frees at least this many variables, however short the time.
_FEWEST_FREE = 1000


class State(NamedTuple):
    """A lower bound, the marginals of the distribution behind it, and an assignment that is possible."""

    value: float
    beliefs: FloatArray
    assignment: IntArray
    exact: bool = False


def settled(local: LocalSearch, state: State, budget: Budget) -> FloatArray:
    """Return beliefs at which to clamp variables.

    Marginals taken one by one may break constraints together, so constrained variables follow one assignment.
    The others take a few steps of mean field, which commit them where they are strongly coupled.
    """
    problem, constrained = local.problem, local.constrained
    beliefs = np.where(constrained[problem.state_owner], problem.indicator(state.assignment), state.beliefs)
    return beliefs if constrained[problem.cards > 1].all() else local.ascend(beliefs, 3, budget, moving=~constrained)


def round_seconds(problem: Problem) -> float:
    """Estimate a narrow round's time."""
    return prices.CALLS * problem.free_count + prices.VARIABLE * problem.factor_count


class Rounds:
    """Rounds of two widths, with what earlier ones have shown about the model and the speed."""

    def __init__(self, local: LocalSearch) -> None:
        self._local, self._problem = local, (problem := local.problem)
        self._planner = CutPlanner(problem, local.rng)
        self._free_count = problem.free_count
        self._round_seconds = round_seconds(problem)
        self._mean: FloatArray = 1 / problem.cards[problem.state_owner]
        self._guide: FloatArray = self._mean
        self._slabs_pay: bool | None = None
        self._clusters_pay = True
        self._tree_seconds = prices.GATHERED
        self.knows_its_speed = False
        # The estimated nats that the latest cut lost.
        self.loss = 0.0

    def take_hints(self, guide: FloatArray, orders: Sequence[IntArray]) -> None:
        self._guide = self._mean = guide
        self._planner.known_orders[1:] = orders

    def fit(self, count: float, budget: Budget) -> bool:
        """Whether there is time for so many narrow rounds."""
        return count * self._round_seconds < budget.remaining

    def narrow(self, state: State, budget: Budget) -> State | None:
        """Solve a cut with small buckets. If that would not end in time, only a part of the model is set free."""
        problem, max_bytes, before = self._problem, self._local.max_bytes, budget.spent
        # A round that meets the deadline is lost, so it is sized for half of the time left.
        part = budget.remaining / (2 * self._round_seconds + 1e-9)
        part = min(max(part, _FEWEST_FREE / max(self._free_count, 1)), 1.0)
        entries: float = max(_NARROW_ENTRIES * self._free_count, 2 * sum(tables.size for _, tables in problem.groups))
        entries = max(part * entries, min(_FREE_ENTRIES, budget.remaining / prices.DRAW))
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
        local, solving = self._local, max(ATTEMPT_SHARE * seconds - self._round_seconds, seconds / 5)
        entries = min(solving / self._tree_seconds, self._free_count * local.max_bytes / 4)
        self._planner.set_free(1.0)
        plan = self._plan(settled(local, state, budget), entries, _WIDE_NOISE, budget)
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
        """Plan with slabs, clusters or neither. A kind that has once lost more than another is not tried again."""
        choices = (beliefs > 0) | ~self._local.constrained[self._problem.state_owner]
        losses = losses_of(self._problem, self._mean + _GUIDE_WEIGHT * (self._guide - self._mean), choices)
        losses = losses._replace(
            variables=losses.variables * self._local.rng.lognormal(0, noise, len(losses.variables))
        )
        slabs = None if self._slabs_pay is False else self._planner.slabs(beliefs, losses, entries, budget)
        if slabs is not None and (self._slabs_pay or not self.fit(4, budget)):
            return slabs
        plain = self._planner.plain(beliefs, losses, entries, budget)
        if self._clusters_pay and plain.loss and len(losses.edges) and self.fit(2, budget):
            clusters = self._planner.clusters(beliefs, losses, entries, budget)
            self._clusters_pay = clusters.loss < plain.loss
            plain = clusters if self._clusters_pay else plain
        if slabs is None:
            return plain
        self._slabs_pay = slabs.loss < plain.loss
        return slabs if self._slabs_pay else plain
