"""Equation (4), Figure 2 and Theorems 6 and 7 of the paper: the direction of conditional gradient.

It is the cover of least entropy: ``argmin sum_r c_r H(b_r)`` over ``c >= 0`` with ``sum_{r with i} c_r = 1``.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ..model.arrays import FloatArray, IntArray, groups_of, runs_of, starts_of
from ..model.graph import colour_greedily
from ..model.softmax import EXPONENT_FLOOR, segment_log_sum
from ..runtime import prices
from ..runtime.budget import Budget, OutOfTimeError
from .covers import repaired
from .regions import Regions

DIRECTION_SOLVERS = ("barrier", "highs")
# A hub would need a colour for each of its regions. Past this many, the rest step all at once.
_MOST_COLOURS = 24


class Direction(NamedTuple):
    """An exact cover, and a number that no cover's weighted entropy is below.

    That number is the sum of the variables' ``duals``. ``smoothing`` is the part of the distance between the
    two that the barrier causes.
    """

    cover: FloatArray
    lower_bound: float
    duals: FloatArray
    smoothing: float = 0.0


class _RegionColour(NamedTuple):
    pairs: slice
    region_of_pair: IntArray
    lengths: IntArray
    disjoint: bool


class BarrierSolver:
    """Figure 2, with the sign that makes it minimise. Multipliers carry over from one call to the next.

    A pair is a region and one of its variables. Each variable ``i`` holds a distribution ``q_i`` over its
    pairs. Theorem 6 smooths equation (4), with an error of at most ``epsilon * sum_i log(regions around i)``::

        min sum_i <q_i, cost> - epsilon H(q_i),   cost_r = H(b_r) / |r|,   q_i(r) the same for all i in r
        q_i(r) proportional to exp((lambda_i(r) - cost_r) / epsilon),   sum_{i in r} lambda_i(r) = 0
    """

    def __init__(self, regions: Regions) -> None:
        self._regions = regions
        members = regions.members
        colours = colour_greedily(runs_of(members.indices, members.indptr), regions.variable_count, _MOST_COLOURS)
        order = np.argsort(colours, kind="stable")
        self._variable = members[order].indices.astype(np.intp)
        self._region = np.repeat(order, regions.lengths[order])
        self._by_variable = np.argsort(self._variable, kind="stable")
        self._variable_starts = regions.around.indptr[:-1]
        self._multipliers = np.zeros(len(self._region))
        self._colours: list[_RegionColour] = []
        start = 0
        for group in groups_of(colours):
            lengths = regions.lengths[group]
            stop = start + int(starts_of(lengths)[-1])
            local = np.repeat(np.arange(len(group)), lengths)
            self._colours.append(_RegionColour(slice(start, stop), local, lengths, colours[group[0]] < _MOST_COLOURS))
            start = stop
        self.sweep_seconds = prices.COPIED * len(self._region) + prices.VARIABLE * len(self._colours)

    def solve(self, entropies: FloatArray, epsilon: float, sweeps: int, budget: Budget) -> Direction:
        """Run ``sweeps`` sweeps with barrier weight ``epsilon`` and repair the outcome into a cover."""
        regions = self._regions
        costs = (entropies / regions.lengths)[self._region]
        logits = (self._multipliers - costs) / epsilon
        previous, objective, streak = logits, np.inf, 0
        for _ in range(sweeps):
            budget.check()
            logits, previous = logits + (logits - previous) * (streak / (streak + 3)), logits
            before = self._sweep(logits)
            streak, objective = streak + 1 if before < objective else 0, before
        budget.charge(sweeps * self.sweep_seconds)
        multipliers = logits * epsilon + costs
        # The lower bound needs each region's multipliers to add up to 0, so rounding must not build up.
        multipliers -= (np.bincount(self._region, multipliers) / regions.lengths)[self._region]
        self._multipliers = multipliers
        shares = np.exp(np.maximum(logits - self._log_totals(logits)[self._variable], EXPONENT_FLOOR))
        cheapest = np.minimum.reduceat((costs - multipliers)[self._by_variable], self._variable_starts)
        cover = repaired(regions, np.bincount(self._region, shares) / regions.lengths)
        return Direction(cover, float(cheapest.sum()), cheapest, float((shares * costs).sum() - cheapest.sum()))

    def _log_totals(self, logits: FloatArray) -> FloatArray:
        order = self._by_variable
        return segment_log_sum(logits[order], self._variable_starts, self._variable[order])

    def _sweep(self, logits: FloatArray) -> float:
        """Theorem 7: step every region in place, and return the dual objective, in units of the barrier.

        A step gives a region's pairs the same odds: ``logit_i(r) = log sum_{s != r} exp(logit_i(s)) + odds_r``,
        with the one ``odds_r`` that keeps the sum of its multipliers at 0.
        """
        totals = self._log_totals(logits)
        for pairs, region, lengths, disjoint in self._colours:
            variables, own = self._variable[pairs], logits[pairs]
            others = totals[variables]
            if disjoint:
                # The floor stands in for an empty sum, and for one lost in rounding.
                others += np.log(np.maximum(1.0 - np.exp(np.clip(own - others, EXPONENT_FLOOR, 0.0)), 1e-9))
            # Against the totals instead of the others this is iterative scaling, which is safe for
            # regions that overlap and has the same fixed point.
            odds = (np.bincount(region, own - others) / lengths)[region]
            logits[pairs] = others + odds
            if disjoint:
                totals[variables] = others + np.maximum(
                    odds, np.log1p(np.exp(np.clip(odds, EXPONENT_FLOOR, -EXPONENT_FLOOR)))
                )
        return float(totals.sum())


def solve_with_highs(regions: Regions, entropies: FloatArray, budget: Budget) -> Direction:
    """Solve equation (4) with HiGHS, which stands in for the CPLEX of Figure 4."""
    ones = np.ones(regions.variable_count)
    options = {"time_limit": max(budget.seconds_to_deadline, 1e-3)}
    solution = linprog(entropies, A_eq=regions.around, b_eq=ones, method="highs", options=options)
    budget.charge(prices.SETUP + prices.FACTOR * regions.members.nnz)
    if solution.status != 0:
        raise OutOfTimeError
    return Direction(repaired(regions, solution.x), float(solution.fun), solution.eqlin.marginals)
