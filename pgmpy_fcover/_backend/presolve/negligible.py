"""Drop the states whose mass is provably negligible, and pay for them in the bound.

This is Goldstein's dead-end elimination for sums. If changing a variable from state ``s`` to a kept one multiplies
every assignment's weight by at least ``1 / r``, then those with ``s`` weigh at most ``r`` times as much as the others.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.problem import FactorGroup, Problem
from ..model.shared import SharedTables, row_chunks
from ..runtime import prices
from ..runtime.budget import Budget
from .presolved import PresolvedModel

# States are dropped only if the others have at most this share of the bits.
_FAR_SMALLER = 0.75


class Pruning(NamedTuple):
    """``ln Z`` exceeds the log of the sum over the ``kept`` states by at most ``price``."""

    kept: BoolArray
    price: float

    def paid_by(self, presolved: PresolvedModel) -> PresolvedModel:
        """Return a presolve of the kept states as one of the whole problem."""
        problem = replace(presolved.problem, constant=presolved.problem.constant + self.price)
        return replace(presolved, problem=problem, slack=presolved.slack + self.price, drops_states=True)


def pruning_of(problem: Problem, most_price: float, max_bytes: float, budget: Budget) -> Pruning | None:
    """Compare each state with the one that its own table favours. Return ``None`` unless far less is left."""
    unary, starts = problem.unary, problem.state_starts[:-1]
    favourites, least = problem.likeliest(unary), math.log(most_price / max(len(unary), most_price))
    budget.charge(prices.CALLS * len(problem.groups) + 2 * prices.ENTRY * len(unary))
    # Two zeros give NaN. Within a table that is passed over, and in a total it keeps the state.
    with np.errstate(invalid="ignore"):
        ratios = unary - np.repeat(unary[starts + favourites], problem.cards) + problem.rounding
        # The other tables seldom make a state less likely in every context, so this tells early if too few can go.
        if not _is_far_smaller(problem, ~(ratios < least), math.inf):
            return None
        for group in problem.groups:
            for variables, gains in _largest_gains(group, favourites, budget):
                np.add.at(ratios, (starts[variables, None] + np.arange(gains.shape[1])).ravel(), gains.ravel())
    kept = ~(ratios < least) | problem.indicator(favourites)
    return Pruning(kept, float(np.exp(ratios[~kept]).sum())) if _is_far_smaller(problem, kept, max_bytes) else None


def _is_far_smaller(problem: Problem, kept: BoolArray, max_bytes: float) -> bool:
    """The tables must also fit ``max_bytes``, since those that were shared are copied out."""
    cards = np.add.reduceat(kept, problem.state_starts[:-1], dtype=float)
    if np.log(cards).sum() >= _FAR_SMALLER * np.log(problem.cards).sum():
        return False
    return 8 * sum(float(cards[scopes].prod(axis=1).sum()) for scopes, _ in problem.groups) < max_bytes


def _largest_gains(group: FactorGroup, favourites: IntArray, budget: Budget) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield variables, and for each state the most by which a factor's log can exceed that with the favourite."""
    scopes, tables = group
    for axis, variables in enumerate(scopes.T if scopes.shape[1] > 1 else ()):
        states, scales = favourites[variables], np.ones(len(scopes))
        rows, labels = np.arange(len(scopes)), np.arange(len(scopes))
        logs = tables
        if isinstance(tables, SharedTables):
            # Factors with the same favourite and the same sign differ by their scales alone.
            signs, scales = np.where(tables.scales < 0, -1, 1), np.abs(tables.scales)
            _, rows, labels = np.unique(signs * (states + 1), return_index=True, return_inverse=True)
            logs = SharedTables(tables.table, signs.astype(float))
        gains = np.empty((len(rows), tables.shape[1 + axis]))
        for chunk in row_chunks(len(rows), tables[0].size):
            budget.check()
            own = np.moveaxis(np.asarray(logs[rows[chunk]]), 1 + axis, 1).reshape(*gains[chunk].shape, -1)
            budget.charge(prices.CALLS + prices.ENTRY * own.size)
            gains[chunk] = np.fmax.reduce(own - own[np.arange(len(own)), states[rows[chunk]], None], axis=2)
        for chunk in row_chunks(len(scopes), gains.shape[1]):
            budget.check()
            budget.charge(prices.ENTRY * gains.shape[1] * len(variables[chunk]))
            yield variables[chunk], scales[chunk, None] * gains[labels[chunk]]
