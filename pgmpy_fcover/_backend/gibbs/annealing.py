"""Simulated annealing of many assignments at once, by Gibbs moves."""

import contextlib

import numpy as np

from ..model.arrays import IntArray
from ..model.draws import free_variables
from ..model.objective import Objective
from ..model.problem import FactorGroup, Problem
from ..runtime.budget import Budget, OutOfTimeError
from .sweeps import Gibbs

# Temperatures, as multiples of the objective's scale: one that melts dense models, and one that freezes sparse ones.
_HOTTEST, _COLDEST = 0.7, 0.05
# The last few sweeps are this much colder still, which leaves each variable in its best state.
_QUENCHING, _QUENCHING_SWEEPS = 100.0, 3
# A zero costs this many times the scale, so that hot chains can cross it.
_PENALTY = 4.0
# Chains are given up until each gets this many sweeps, since a slow cooling beats several fast ones.
_GOOD_SWEEPS = 300


def annealed(objective: Objective, most: int, max_bytes: float, rng: np.random.Generator, budget: Budget) -> IntArray:
    """Spend ``budget`` on ``(variables, chains)`` states, of at ``most`` so many chains. They may be impossible."""
    problem, table_bytes = objective.problem, Gibbs.table_bytes(objective.problem)
    setup = 3e-3 + 1.5e-6 * problem.factor_count + 2e-9 * table_bytes
    if table_bytes > max_bytes / 2 or setup > budget.remaining:
        return np.zeros((len(problem.cards), 0), dtype=np.intp)
    budget.charge(setup)
    gibbs, coldest = Gibbs(_without_fields(problem), _PENALTY * objective.scale), _COLDEST * objective.scale
    whole = max(budget.remaining, 1e-9)
    # Chains that cost less than a sweep's calls are free.
    affordable = max(whole / _GOOD_SWEEPS, gibbs.fixed_seconds) / max(gibbs.particle_seconds, 1e-12)
    moving = gibbs.start(int(np.clip(min(affordable, max_bytes / 2 / gibbs.particle_bytes), 1, most)), rng)[0]
    with contextlib.suppress(OutOfTimeError):
        while (left := budget.remaining / whole) > 0:
            gibbs.sweep(moving, 1 / (coldest * (_HOTTEST / _COLDEST) ** left), rng, budget)
        for _ in range(_QUENCHING_SWEEPS):
            gibbs.sweep(moving, _QUENCHING / coldest, rng, budget)
    states = np.zeros((len(problem.cards), moving.shape[1]), dtype=np.intp)
    states[free_variables(problem)] = moving
    return states


def _without_fields(problem: Problem) -> Problem:
    """Share the tables of single variables out among the longer ones, which alone feel the temperature."""
    fields, degrees = np.zeros(len(problem.state_owner)), np.zeros(len(problem.cards))
    longer = [group for group in problem.groups if group.scopes.shape[1] > 1]
    for scopes, tables in problem.groups:
        if scopes.shape[1] == 1:
            fields[problem.state_starts[scopes] + np.arange(tables.shape[1])] += tables
        else:
            degrees += np.bincount(scopes.ravel(), minlength=len(degrees))
    fields /= np.maximum(degrees, 1)[problem.state_owner]
    groups = []
    for scopes, tables in longer:
        for axis, card in enumerate(tables.shape[1:]):
            own = fields[problem.state_starts[scopes[:, axis], None] + np.arange(card)]
            tables = tables + np.expand_dims(own, [other + 1 for other in range(scopes.shape[1]) if other != axis])
        groups.append(FactorGroup(scopes, tables))
    return Problem(problem.cards, tuple(groups), problem.constant)
