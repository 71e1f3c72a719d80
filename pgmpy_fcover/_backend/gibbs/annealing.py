"""Simulated annealing of many assignments at once, by Gibbs moves."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..kernels.compiling import is_worth_compiling
from ..model.arrays import TINY, IntArray
from ..model.draws import with_all_rows
from ..model.flat import is_slow_in_python, python_seconds
from ..model.objective import Objective
from ..model.spins import is_ising
from ..runtime import prices
from ..runtime.allowances import PREPARATION_SHARE
from ..runtime.budget import Budget, OutOfTimeError
from .sites import SiteGibbs
from .spins import annealed_spins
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
    problem = objective.problem
    if is_ising(problem) and is_worth_compiling(max(budget.remaining, python_seconds(problem)), budget):
        return annealed_spins(problem, most, rng, budget)
    table_bytes = Gibbs.table_bytes(problem)
    setup = prices.SETUP + prices.STEP * problem.factor_count + prices.STREAMED * table_bytes
    is_costly = table_bytes > max_bytes / 2 or setup > PREPARATION_SHARE * budget.remaining
    if is_slow_in_python(problem) and (is_costly or problem.has_zeros):
        return _annealed_alone(objective, rng, budget)
    if table_bytes > max_bytes / 2 or setup > budget.remaining:
        return np.zeros((len(problem.cards), 0), dtype=np.intp)
    budget.charge(setup)
    gibbs = Gibbs(problem, _PENALTY * objective.scale)
    # Chains that cost less than a sweep's calls are free.
    affordable = max(budget.remaining / _GOOD_SWEEPS, gibbs.fixed_seconds) / max(gibbs.particle_seconds, prices.FLOP)
    moving = gibbs.start(int(np.clip(min(affordable, max_bytes / 2 / gibbs.particle_bytes), 1, most)), rng)[0]
    with contextlib.suppress(OutOfTimeError):
        for beta in _cooling(objective.scale, budget):
            gibbs.sweep(moving, beta, rng, budget, cools_unary=True)
    return with_all_rows(problem, moving, np.intp)


def _annealed_alone(objective: Objective, rng: np.random.Generator, budget: Budget) -> IntArray:
    problem, scale = objective.problem, objective.scale
    gibbs = SiteGibbs(problem, _PENALTY * scale)
    states = problem.likeliest(problem.unary).astype(np.int32)
    with contextlib.suppress(OutOfTimeError):
        for beta in _cooling(scale, budget):
            gibbs.sweep(states, beta, rng, budget, cools_unary=True)
        if problem.score(states) == -np.inf:
            # Among so many tables, a few always stay at a zero. Here only the zeros are felt much.
            SiteGibbs(problem, _QUENCHING * _PENALTY * scale).repair(states, _COLDEST / scale, rng, budget)
    return states[:, None].astype(np.intp)


def _cooling(scale: float, budget: Budget) -> Iterator[float]:
    """Yield inverse temperatures that reach the coldest as ``budget`` ends."""
    whole, coldest = max(budget.remaining, TINY), _COLDEST * scale
    while (left := budget.remaining / whole) > 0:
        yield 1 / (coldest * (_HOTTEST / _COLDEST) ** left)
    yield from [_QUENCHING / coldest] * 3
