"""The steps of a reduction, and the choice between its two possible courses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..exact.orders import OrderFinder
from ..model.arrays import FloatArray, IntArray, Scope
from ..model.problem import Problem
from ..model.ties import simplified
from ..runtime.budget import Budget
from .chaining import SECONDS_PER_LINK, chained
from .editing import joint_entries, rebuilding_seconds
from .factoring import factored
from .findings import findings_in
from .slack import Slack
from .summing import Reach, summed

# Later rounds find less and less, and each goes over the whole problem.
_MOST_ROUNDS = 6
# The share of the variables or of the table entries that must go, to be worth mapping every answer back.
_LEAST_GAIN = 0.02
# Log2 of the entries that elimination visits: in a blink, and in the minute or so that one may wait for exactness.
_TRIVIAL_COST, _REACHABLE_COST = 25, 34
# Chains with more than this many times their rival's variables were cut from whole tables, which split better.
_MOST_GROWTH = 1.25


class PresolveStep(Protocol):
    """Variables that one step removed."""

    @property
    def regions(self) -> list[Scope]: ...

    def fill(self, states: IntArray, rng: np.random.Generator | None) -> None: ...


@dataclass(frozen=True)
class PartialReduction:
    """A reduction in the making, which is valid after every step."""

    problem: Problem
    kept: frozenset[int]
    slack: Slack
    budget: Budget
    stages: tuple[PresolveStep, ...] = ()
    suggested_order: list[int] | None = None
    # What takes a variable out of its bucket's logs. With ``np.maximum``, the maximum is kept in place of Z.
    fold: np.ufunc = np.logaddexp

    def forked(self) -> PartialReduction:
        """Return a partial with an account of slack of its own."""
        return replace(self, slack=replace(self.slack))

    def factored(self) -> PartialReduction:
        return replace(self, problem=factored(self.problem, self.slack, self.budget))

    def summed(self, reach: Reach, spared: frozenset[int] = frozenset()) -> PartialReduction:
        result = summed(self.problem, reach, self.kept | spared, self.slack, self.budget, self.fold)
        return self if result is None else replace(self, problem=result[0], stages=(*self.stages, result[1]))

    def shrunk(self) -> PartialReduction:
        """Take turns at the general steps, each of which makes order_cache for the others."""
        partial = self
        for _ in range(_MOST_ROUNDS):
            before = partial.problem
            partial = partial._untied().summed(Reach.LINK)
            if partial.problem is not before:
                partial = partial.factored()
            if not is_smaller(partial.problem, before):
                break
        return partial

    def rechained(self, rival: Problem) -> PartialReduction | None:
        """Give the noisy ORs one order of causes; ``None`` unless that makes an easier problem than ``rival``."""
        findings = findings_in(self.problem, self.kept, self.slack, self.budget)
        links = sum(len(gate.hazards) for finding in findings for gate in finding.gates)
        if not findings or self.budget.remaining < 4 * (SECONDS_PER_LINK * links + rebuilding_seconds(self.problem)):
            return None
        problem, sweep = chained(self.problem, findings, self.budget)
        partial = replace(self, problem=problem, stages=(*self.stages, *findings))
        # Only leaves leave the chains, since any other removal would widen the sweep.
        partial = partial.summed(Reach.LEAF).summed(Reach.LINK, frozenset(sweep))
        finder = OrderFinder(partial.problem, 0)
        swept = finder.priced([*sweep, *sorted(set(range(len(problem.cards))).difference(sweep))], self.budget)
        if self.budget.remaining < 4 * finder.min_fill_seconds:
            return replace(partial, suggested_order=swept.variables) if swept.log2_cost <= _TRIVIAL_COST else None
        greedy_cost, rival_cost = self._greedy_cost(finder), self._greedy_cost(OrderFinder(rival, 0))
        # Out of reach of exactness, mini-buckets do better in a min-fill order than in the sweep.
        if swept.log2_cost < min(greedy_cost, _REACHABLE_COST):
            partial = replace(partial, suggested_order=swept.variables)
        cost = min(swept.log2_cost, greedy_cost)
        is_promising = cost <= _REACHABLE_COST or partial.problem.free_count <= _MOST_GROWTH * rival.free_count
        return partial if is_promising and cost + 1 <= rival_cost else None

    def _greedy_cost(self, finder: OrderFinder) -> float:
        patience = finder.patience(self.budget)
        return finder.min_fill(patience.part(self.budget.remaining / 2)).log2_cost

    def _untied(self) -> PartialReduction:
        problem = self.problem
        seconds = 4 * rebuilding_seconds(problem) + 1e-5 * problem.factor_count
        if seconds > self.budget.remaining or not any(_may_tie(tables) for _, tables in problem.groups):
            return self
        self.budget.charge(seconds)
        return replace(self, problem=simplified(problem))


def is_smaller(problem: Problem, other: Problem) -> bool:
    sizes = (problem.free_count, other.free_count), (joint_entries(problem), joint_entries(other))
    return any(own < (1 - _LEAST_GAIN) * theirs for own, theirs in sizes)


def _may_tie(tables: FloatArray) -> bool:
    zeros = tables.reshape(len(tables), -1) == -np.inf
    return tables.ndim > 2 and bool(zeros.any() and zeros.mean(axis=1).max() >= 0.5)
