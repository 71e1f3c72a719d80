"""Simulated annealing of an Ising model, by compiled Metropolis sweeps."""

import numpy as np

from ..kernels.compiling import compiled
from ..kernels.spins import metropolis
from ..model.arrays import TINY, IntArray
from ..model.problem import Problem
from ..model.spins import spins_of
from ..runtime import prices
from ..runtime.budget import Budget

# The temperature falls evenly over this range, as multiples of a typical spin's local field.
_HOTTEST, _COLDEST = 0.85, 0.08
# A chain gains little from more sweeps than this for each spin, so further time goes to further chains.
_SWEEPS_PER_SPIN = 100
# A chain cools in at least this many stages, each of at most so many seconds.
_STAGES, _STAGE_SECONDS = 100, 0.02
# Sweeps read their noise from one table, at up to this many offsets. A search needs no independent numbers.
_OFFSETS = 2**16


def annealed_spins(problem: Problem, most: int, rng: np.random.Generator, budget: Budget) -> IntArray:
    """As `annealed`, for a problem that `is_ising`."""
    couplings, fields, _, _, variables = model = spins_of(problem, budget)
    count, run, sizes = len(variables), compiled(metropolis, budget), model.rms_fields
    scale = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    # Unsigned indices spare the kernel its tests for negative ones.
    graph = couplings.indptr.astype(np.int64), couplings.indices.astype(np.uint32), couplings.data
    noise, visiting = rng.standard_exponential(count + _OFFSETS), prices.STREAMED * count
    chains = int(np.clip(budget.remaining / (_SWEEPS_PER_SPIN * count * visiting), 1, most))
    states = np.zeros((len(problem.cards), chains), dtype=np.intp)
    for chain in range(chains):
        share, spins = budget.fraction(1 / (chains - chain)), rng.choice([-1.0, 1.0], count)
        whole, local, sweep_seconds = max(share.remaining, TINY), fields + couplings @ spins, 4 * visiting
        while (left := share.remaining / whole) > 0:
            sweeps = int(min(whole / _STAGES, _STAGE_SECONDS) / sweep_seconds) + 1
            temperature = scale * (_COLDEST + (_HOTTEST - _COLDEST) * left)
            updates = run(*graph, spins, local, temperature, noise, rng.integers(_OFFSETS, size=sweeps))
            sweep_seconds = visiting + prices.STREAMED * updates / sweeps
            share.charge(prices.CALLS + sweeps * sweep_seconds)
        run(*graph, spins, local, 0.0, noise, np.zeros(3, dtype=np.int64))
        states[variables, chain] = spins > 0
    return states
