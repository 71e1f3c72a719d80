"""Samples of a presolved model: exact where elimination fits, and else resampled particles after Gibbs moves."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gibbs.rejuvenation import rejuvenate
from ..model.arrays import IntArray
from ..model.beliefs import independent_draws
from ..model.draws import state_type
from ..model.problem import ImpossibleError
from ..model.sat import InfeasibleError
from ..runtime.budget import Budget, OutOfTimeError
from ..session.session import Session
from .preparation import default_sampling, refining_share
from .schedule import Estimator, Job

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


def draw_from(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    solver, states = session.presolved_solver, None
    with session.working():
        if solver.exact:
            states = solver.exact_samples(count, rng, (budget or Budget()).within(_EXACT_SHARE))
    drawn = _approximate(session, count, rng, budget, report) if states is None else Samples(states, True, True)
    return Samples(
        session.presolved.postsolve_samples(drawn.states, rng), drawn.exact and session.exact, drawn.reliable
    )


def _approximate(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    """Return samples of the presolved."""
    solver, max_bytes = session.presolved_solver, session.method.max_bytes
    estimator = Estimator(solver.problem, max_bytes, count, rng)
    with session.working():
        proposal = solver.proposal(budget or Budget(), refining_share(budget))
        share = default_sampling(proposal, _PARTICLES_PER_SAMPLE * count) if budget is None else budget
        with contextlib.suppress(OutOfTimeError):
            estimator.improve(Job(proposal, share.within(_PARTICLES_SHARE), report, False))
        del proposal
    pool = estimator.pools[estimator.leader]
    if pool.sample_count:
        states = pool.samples(count, rng)
    elif not solver.problem.has_zeros:
        states = independent_draws(solver.problem, solver.beliefs(Budget(seconds=0)), count, rng)
    else:
        states = np.repeat(_one_assignment(session).astype(state_type(solver.problem))[:, None], count, axis=1)
    if budget is None or (budget.remaining < _DEFAULT_MOVES_WORK and not pool.sample_count):
        # Without a particle, the moves are all the sampling there is, so they may overrun a short limit.
        budget = Budget(work=_DEFAULT_MOVES_WORK)
    rejuvenate(solver.problem, states, max_bytes, rng, budget)
    return Samples(states, False, pool.runs_agree)


def _one_assignment(session: Session) -> IntArray:
    beliefs = session.presolved_solver.beliefs(Budget(seconds=0))
    try:
        assignment = session.presolved_search.feasible(beliefs, Budget(work=_SEARCH_WORK))
    except InfeasibleError:
        session.record.note(upper=-np.inf)
        raise ImpossibleError from None
    if assignment is None:
        raise ValueError(
            "No assignment of positive probability was found, so there is nothing to sample. The evidence may be "
            "impossible; map_estimate with a long time_limit searches further."
        )
    return assignment
