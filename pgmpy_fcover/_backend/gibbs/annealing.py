"""Simulated annealing of many assignments at once, by Gibbs moves."""

import contextlib

import numpy as np

from ..model.arrays import TINY, IntArray
from ..model.draws import with_all_rows
from ..model.objective import Objective
from ..runtime import prices
from ..runtime.budget import Budget, OutOfTimeError
from .sweeps import Gibbs

# The range of temperatures, as multiples of the objective's scale.
_HOTTEST, _COLDEST = 0.7, 0.05
# The last three sweeps are colder by this factor, which leaves each variable in its best state.
_QUENCHING = 100.0
# A zero costs this many times the scale, so that hot chains can cross it.
_PENALTY = 4.0
# There are only so many chains that each gets this many sweeps, since one slow cooling beats several fast ones.
_GOOD_SWEEPS = 300


def annealed(objective: Objective, most: int, max_bytes: float, rng: np.random.Generator, budget: Budget) -> IntArray:
    """Spend ``budget`` on ``(variables, chains)`` states, of at ``most`` so many chains. They may be impossible."""
    problem, table_bytes = objective.problem, Gibbs.table_bytes(objective.problem)
    setup = prices.SETUP + prices.STEP * problem.factor_count + prices.STREAMED * table_bytes
    if table_bytes > max_bytes / 2 or setup > budget.remaining:
        return np.zeros((len(problem.cards), 0), dtype=np.intp)
    budget.charge(setup)
    gibbs, coldest = Gibbs(problem, _PENALTY * objective.scale), _COLDEST * objective.scale
    whole = max(budget.remaining, TINY)
    # Chains that cost less than a sweep's calls are free.
    affordable = max(whole / _GOOD_SWEEPS, gibbs.fixed_seconds) / max(gibbs.particle_seconds, prices.FLOP)
    moving = gibbs.start(int(np.clip(min(affordable, max_bytes / 2 / gibbs.particle_bytes), 1, most)), rng)[0]
    with contextlib.suppress(OutOfTimeError):
        while (left := budget.remaining / whole) > 0:
            gibbs.sweep(moving, 1 / (coldest * (_HOTTEST / _COLDEST) ** left), rng, budget, cools_unary=True)
        for _ in range(3):
            gibbs.sweep(moving, _QUENCHING / coldest, rng, budget, cools_unary=True)
    return with_all_rows(problem, moving, np.intp)
