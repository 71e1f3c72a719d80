"""Samples from the posterior: exact and independent where elimination fits, and approximate elsewhere."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.core.arrays import IntArray
from .._backend.core.budget import Budget, OutOfTimeError
from .._backend.core.problem import ImpossibleError
from .._backend.sampling.moves import shake
from .._backend.sampling.particles import independent_draws, state_type
from .._backend.search.feasibility import InfeasibleError
from .._solvers.estimator import Estimator, Job
from .large import large_samples
from .posterior import Posterior
from .preparation import default_sampling, refining_share
from .session import Session

# Exact samples may take this share of the time left. The rest is for approximate ones, should they fail.
_EXACT_SHARE = 0.85
# Of the time for approximate samples, this share goes to the particles and the rest to moves that set copies apart.
_PARTICLES_SHARE = 0.8
# Without a time limit there are this many particles for each sample, as far as the default effort goes.
_PARTICLES_PER_SAMPLE, _DEFAULT_MOVES_WORK = 30, 0.5
# Priced seconds of search for one possible assignment, which may overrun a time limit: without it there is no answer.
_SEARCH_WORK = 3.0


class Samples(NamedTuple):
    """``(variables, samples)``, each of positive probability."""

    states: IntArray
    exact: bool
    reliable: bool


def draw_samples(
    posterior: Posterior, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    session = posterior.estimation.prepared(budget, report)
    session.require_possible()
    drawn = _of_large(session, count, rng, budget) if session.large else _of_core(session, count, rng, budget, report)
    session.record.note(lower=session.solver.problem.score(drawn.states[:, 0].astype(np.intp)))
    states = session.restriction.widen_samples(drawn.states)
    if barren := [v for v in range(len(states)) if v not in posterior.barren.upstream]:
        posterior.barren.forward(barren).fill(states, rng)
    return drawn._replace(states=states)


def _of_large(session: Session, count: int, rng: np.random.Generator, budget: Budget | None) -> Samples:
    return Samples(*large_samples(session, count, rng, budget), reliable=True)


def _of_core(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    solver, states = session.simplifying, None
    with session.working():
        if solver.inner.exact:
            states = solver.inner.exact_samples(count, rng, (budget or Budget()).within(_EXACT_SHARE))
    drawn = _approximate(session, count, rng, budget, report) if states is None else Samples(states, True, True)
    return Samples(solver.core.widen_samples(drawn.states, rng), drawn.exact and session.exact, drawn.reliable)


def _approximate(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    """Return samples of the core."""
    solver, max_bytes = session.simplifying, session.method.max_bytes
    estimator = Estimator(solver.core.problem, max_bytes, count, rng)
    with session.working():
        proposal = solver.inner.proposal(budget or Budget(), refining_share(budget))
        share = default_sampling(proposal, _PARTICLES_PER_SAMPLE * count) if budget is None else budget
        with contextlib.suppress(OutOfTimeError):
            estimator.improve(Job(proposal, share.within(_PARTICLES_SHARE), report, False))
        del proposal
    pool = estimator.pools[estimator.leader]
    if pool.sample_count:
        states = pool.samples(count, rng)
    elif not solver.core.problem.has_zeros:
        states = independent_draws(solver.core.problem, solver.inner.beliefs(Budget(seconds=0)), count, rng)
    else:
        states = np.repeat(_one_assignment(session).astype(state_type(solver.core.problem))[:, None], count, axis=1)
    if budget is None or (budget.remaining < _DEFAULT_MOVES_WORK and not pool.sample_count):
        # Without a particle, the moves are all the sampling there is, so they may overrun a short limit.
        budget = Budget(work=_DEFAULT_MOVES_WORK)
    shake(solver.core.problem, states, max_bytes, rng, budget)
    return Samples(states, False, pool.runs_agree)


def _one_assignment(session: Session) -> IntArray:
    beliefs = session.simplifying.inner.beliefs(Budget(seconds=0))
    try:
        assignment = session.core_search.feasible(beliefs, Budget(work=_SEARCH_WORK))
    except InfeasibleError:
        session.record.note(upper=-np.inf)
        raise ImpossibleError from None
    if assignment is None:
        raise ValueError(
            "No assignment of positive probability was found, so there is nothing to sample. The evidence may be "
            "impossible; map_estimate with a long time_limit searches further."
        )
    return assignment
