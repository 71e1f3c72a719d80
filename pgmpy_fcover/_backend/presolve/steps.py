"""The steps of a reduction, and the choice of whether to rewrite noisy ORs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..exact.orders import OrderFinder
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .chaining import chained
from .conditionals import Conditionals
from .editing import joint_entries, rebuilding_seconds
from .factoring import factored
from .findings import Finding, findings_in
from .slack import Slack
from .summing import Reach, summed

# The steps are repeated at most this often, and only while they remove this share of the variables or entries.
_MOST_ROUNDS = 6
_LEAST_GAIN = 0.02
# Log2 of the entries that elimination visits in a tenth of a second, and in about a minute.
_TRIVIAL_COST, _REACHABLE_COST = 25, 34
# Chains with more than this many times the variables of the other reduction give looser mini-buckets.
_MOST_GROWTH = 1.25


# Each step knows the variables that it removed, and can draw them again.
PresolveStep = Conditionals | Finding


@dataclass(frozen=True)
class PartialReduction:
    """An unfinished reduction, which is valid after every step."""

    problem: Problem
    kept: frozenset[int]
    slack: Slack
    budget: Budget
    stages: tuple[PresolveStep, ...] = ()
    suggested_order: list[int] | None = None
    # The operation that eliminates a variable. With ``np.maximum``, the reduction preserves the maximum in place of Z.
    fold: np.ufunc = np.logaddexp

    def forked(self) -> PartialReduction:
        """Return a copy that counts its slack apart."""
        return replace(self, slack=replace(self.slack))

    def factored(self) -> PartialReduction:
        return replace(self, problem=factored(self.problem, self.slack, self.budget))

    def summed(self, reach: Reach, spared: frozenset[int] = frozenset()) -> PartialReduction:
        result = summed(self.problem, reach, self.kept | spared, self.slack, self.budget, self.fold)
        return self if result is None else replace(self, problem=result[0], stages=(*self.stages, result[1]))

    def shrunk(self) -> PartialReduction:
        """Repeat the general steps, since each can enable the others."""
        partial = self
        for _ in range(_MOST_ROUNDS):
            before = partial.problem
            partial = partial.summed(Reach.LINK)
            if partial.problem is not before:
                partial = partial.factored()
            if not is_smaller(partial.problem, before):
                break
        return partial

    def rechained(self, rival: Problem) -> PartialReduction | None:
        """Give the noisy ORs one order of causes; ``None`` unless that makes an easier problem than ``rival``."""
        findings = findings_in(self.problem, self.kept, self.slack, self.budget)
        links = sum(len(gate.hazards) for finding in findings for gate in finding.gates)
        if not findings or self.budget.remaining < 4 * (prices.VARIABLE * links + rebuilding_seconds(self.problem)):
            return None
        problem, sweep = chained(self.problem, findings, self.budget)
        partial = replace(self, problem=problem, stages=(*self.stages, *findings))
        # Only leaves are summed out of the chains, since any other removal would widen the sweep.
        partial = partial.summed(Reach.LEAF).summed(Reach.LINK, frozenset(sweep))
        finder = OrderFinder(partial.problem, 0)
        swept = finder.priced([*sweep, *sorted(set(range(len(problem.cards))).difference(sweep))], self.budget)
        if self.budget.remaining < 4 * finder.min_fill_seconds(self.budget):
            return (
                replace(partial, suggested_order=swept.variables.tolist()) if swept.log2_cost <= _TRIVIAL_COST else None
            )
        greedy_cost, rival_cost = self._greedy_cost(finder), self._greedy_cost(OrderFinder(rival, 0))
        # Out of reach of exactness, mini-buckets do better in a min-fill order than in the sweep.
        if swept.log2_cost < min(greedy_cost, _REACHABLE_COST):
            partial = replace(partial, suggested_order=swept.variables.tolist())
        cost = min(swept.log2_cost, greedy_cost)
        is_promising = cost <= _REACHABLE_COST or partial.problem.free_count <= _MOST_GROWTH * rival.free_count
        return partial if is_promising and cost + 1 <= rival_cost else None

    def _greedy_cost(self, finder: OrderFinder) -> float:
        patience = finder.patience(self.budget)
        return finder.min_fill(patience.part(self.budget.remaining / 2)).log2_cost


def is_smaller(problem: Problem, other: Problem) -> bool:
    sizes = (problem.free_count, other.free_count), (joint_entries(problem), joint_entries(other))
    return any(own < (1 - _LEAST_GAIN) * theirs for own, theirs in sizes)
