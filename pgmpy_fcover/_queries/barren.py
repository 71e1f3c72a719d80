"""Nodes of a Bayesian network with no observed descendant: each depends on its own ancestors and the evidence's."""

import contextlib
import itertools
from collections.abc import Collection, Sequence

import numpy as np

from .._backend.conditional.buckets import BucketSolver
from .._backend.model.arrays import FloatArray, IntArray
from .._backend.model.problem import group_factors
from .._backend.model.restriction import Restriction, restrict_to_support
from .._backend.model.ties import simplified
from .._backend.presolve.conditionals import Conditionals
from .._backend.runtime import prices
from .._backend.runtime.allowances import MAIN_SHARE, QUERY_WORK, TIGHTENING_WORK
from .._backend.runtime.budget import Budget, OutOfTimeError
from .._backend.solver import Limits
from .direct import DirectQuestion, Room
from .joint import exact_joint
from .network import Evidence, Network

# Nodes are tried in three rounds, deepest first. One node's ancestors may take this many priced seconds in each.
_ROUNDS = 0.1, 0.6, 3.0
# A backward pass lets rounded CPDs move their ancestors' marginals by about 1e-8, so it must save this many seconds.
_ROUNDING_SECONDS = 0.25


class BarrenNodes:
    """Their exact marginals under one set of evidence, which must be possible."""

    def __init__(self, network: Network, evidence: Evidence, limits: Limits) -> None:
        self._network, self._evidence, self._limits = network, evidence, limits
        self._observed = frozenset(dict(evidence.observed))
        self.upstream = network.ancestors(evidence.variables)
        self.known: dict[int, FloatArray] = {}
        self._tried: set[int] = set()

    def solve(self, nodes: Sequence[int], budget: Budget | None, *, is_upstream_exact: bool) -> None:
        """Add to ``known`` those of ``nodes`` that fit the time."""
        pending = [v for v in nodes if v not in self.known and (budget is not None or v not in self._tried)]
        beyond_reach = set() if is_upstream_exact else set(self.upstream) - self._observed
        with contextlib.suppress(OutOfTimeError):
            self._solve_if_large_and_narrow(pending, beyond_reach, budget or Budget())
            if pending := [v for v in pending if v not in self.known]:
                pending.sort(key=self._network.depths.__getitem__, reverse=True)
            for work in _ROUNDS if pending else ():
                share = Budget(work=TIGHTENING_WORK / 2) if budget is None else budget.fraction(MAIN_SHARE)
                self._solve_deepest_first([v for v in pending if v not in self.known], set(beyond_reach), share, work)
            self._solve_shallowest_first(pending[::-1], beyond_reach, budget or Budget(work=QUERY_WORK))
        self._tried.update(pending)

    def joint(self, variables: Sequence[int], budget: Budget | None) -> FloatArray | None:
        """Return the exact joint of any unobserved variables, if it fits the time."""
        nodes = self._needed_by(variables)
        joint = DirectQuestion(self._network, self._evidence, variables, Room(*self._limits[:2]), nodes).joint()
        with contextlib.suppress(OutOfTimeError):
            if joint is None and (solved := self._solved(nodes, budget or Budget(work=_ROUNDS[-1]))) is not None:
                return exact_joint(*solved, variables, budget or Budget())
        return joint

    def is_independent_of_upstream(self, nodes: Sequence[int]) -> bool:
        return not any(node in self.upstream for node in self._network.ancestors(nodes, self._observed))

    def forward(self, nodes: Sequence[int]) -> Conditionals:
        """Return the draws that extend samples of the evidence's ancestors to ``nodes``."""
        drawn = [node for node in self._network.ancestors(nodes, self.upstream) if node not in self.upstream]
        depths = self._network.depths
        waves = itertools.groupby(sorted(drawn, key=lambda node: (-depths[node], node)), depths.__getitem__)
        return Conditionals([group_factors(map(self._network.cpd, wave)) for _, wave in waves])

    def observed_states(self, count: int) -> IntArray:
        """Return ``(variables, count)`` states that hold the evidence, and 0 elsewhere."""
        cards = self._network.cards
        states = np.zeros((len(cards), count), np.min_scalar_type(int(cards.max(initial=1))))
        for variable, state in self._evidence.observed:
            states[variable] = state
        return states

    def _needed_by(self, nodes: Sequence[int]) -> Collection[int]:
        """Return the nodes whose CPDs matter. The evidence's ancestors do only if an unobserved one is reached."""
        own = self._network.ancestors(nodes, self._observed)
        return {*own, *self.upstream} if any(node in self.upstream for node in own) else own

    def _solve_if_large_and_narrow(self, pending: list[int], too_hard: set[int], budget: Budget) -> None:
        """Try one compiled pass first, where the rounds' own steps in Python would take longer."""
        nodes = self._needed_by(pending)
        is_sound = too_hard.isdisjoint(nodes) and (len(pending) == 1 or self._network.is_normalised)
        if prices.CALLS * len(nodes) > prices.NUMBA and is_sound:
            self._solve_together(pending, nodes, budget.counted(_ROUNDS[0]))

    def _solve_deepest_first(self, pending: list[int], too_hard: set[int], budget: Budget, work: float) -> None:
        """Try all nodes at once, and then one by one. A pass over a deep node's ancestors answers them all."""
        if self._is_worth_a_pass(pending, nodes := self._needed_by(pending)) and too_hard.isdisjoint(nodes):
            self._solve_together(pending, nodes, budget.counted(min(work, budget.remaining)))
        for node in pending:
            if budget.expired:
                break
            is_open = node not in self.known and (not too_hard or too_hard.isdisjoint(self._needed_by([node])))
            if is_open and not self._solve_one(node, pending, budget, work):
                too_hard.add(self._first_too_hard(node, pending, budget, work))

    def _solve_shallowest_first(self, pending: list[int], too_hard: set[int], budget: Budget) -> None:
        for node in pending:
            if node not in self.known and not budget.expired:
                nodes = self._needed_by([node])
                if too_hard.isdisjoint(nodes) and not self._solve_directly(node, nodes, budget):
                    too_hard.add(node)

    def _is_worth_a_pass(self, wanted: Sequence[int], nodes: Collection[int]) -> bool:
        """Whether one backward pass over ``nodes`` is cheaper than a direct elimination for each wanted one."""
        # Rounded CPDs make a node's marginal depend on which of its descendants are there.
        if not self._network.is_normalised:
            return False
        seconds = 4 * prices.SETUP + prices.GROUP * len(nodes) + _ROUNDING_SECONDS * bool(self._network.drift)
        tables = seconds / prices.CALLS
        sizes = itertools.accumulate(len(self._needed_by([node])) for node in wanted)
        return any(size > tables for size in sizes)

    def _solve_one(self, node: int, pending: Sequence[int], budget: Budget, work: float) -> bool:
        budget.check()
        nodes = self._needed_by([node])
        others = [v for v in pending if v in nodes and v not in self.known] if self._network.is_normalised else []
        if not self._is_worth_a_pass(others, nodes) and self._solve_directly(node, nodes, budget):
            return True
        return self._solve_together([node, *others], nodes, budget.counted(min(work, budget.remaining)))

    def _solve_directly(self, node: int, nodes: Collection[int], budget: Budget) -> bool:
        budget.charge(prices.CALLS * len(nodes))
        marginal = DirectQuestion(self._network, self._evidence, [node], Room(*self._limits[:2]), nodes).joint()
        if marginal is not None:
            self.known[node] = marginal
        return marginal is not None

    def _solve_together(self, wanted: Sequence[int], nodes: Collection[int], budget: Budget) -> bool:
        if (solved := self._solved(nodes, budget)) is None:
            return False
        restriction, solver = solved
        if (marginals := solver.exact_marginals(budget)) is None:
            return False
        marginals = restriction.postsolve_beliefs(marginals)
        self.known.update({node: marginals[restriction.source.states_of(node)].copy() for node in wanted})
        return True

    def _solved(self, nodes: Collection[int], budget: Budget) -> tuple[Restriction, BucketSolver] | None:
        budget.charge(4 * prices.SETUP + prices.CALLS * len(nodes))
        restriction = restrict_to_support(*self._network.given(self._evidence, self._network.outside(nodes)))
        if restriction is None:
            return None
        solver = BucketSolver(simplified(restriction.problem), self._limits)
        is_solved = solver.solve_within(budget) and solver.upper_bound > -np.inf
        return (restriction, solver) if is_solved else None

    def _first_too_hard(self, node: int, pending: Sequence[int], budget: Budget, work: float) -> int:
        """Bisect along a longest path to ``node``, which is too hard. So is every descendant of what is returned."""
        parents, depths, path = self._network.parents, self._network.depths, [node]
        assert parents is not None
        while open_ := [v for v in parents[path[-1]] if v not in self.upstream and v not in self.known]:
            path.append(max(open_, key=depths.__getitem__))
        hard, easy = 0, len(path)
        while easy - hard > 1 and not budget.expired:
            middle = (hard + easy) // 2
            hard, easy = (hard, middle) if self._solve_one(path[middle], pending, budget, work) else (middle, easy)
        return path[hard]
