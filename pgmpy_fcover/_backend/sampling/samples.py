"""Samples of a model: exact where elimination fits, and else resampled particles after Gibbs moves."""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..gibbs.rejuvenation import rejuvenate
from ..model.arrays import FloatArray, IntArray
from ..model.draws import independent_draws, state_shares, state_type
from ..presolve.presolved import PresolvedModel
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, QUERY_WORK, SHORT_WORK
from ..runtime.budget import Budget, OutOfTimeError
from ..session.session import Session
from .preparation import default_sampling, refining_share
from .schedule import Estimator, Job

# Samples of all variables are made in batches of at most this many states.
BATCH_STATES = 2**23
# This many samples are completed between two checks of the deadline.
_BATCH = 2**11
# Without a time limit, there are up to this many particles for each sample.
_PARTICLES_PER_SAMPLE = 30
# Without particles, draws from the bound are moved by up to this many sweeps.
_MOST_SWEEPS = 200
_NOTHING_TO_SAMPLE = (
    "No assignment of positive probability was found, so there is nothing to sample. The evidence may be "
    "impossible; map_estimate with a long time_limit searches further."
)


class Completed(NamedTuple):
    """The first of ``total`` samples, and each state's share of them all."""

    kept: IntArray
    shares: FloatArray
    total: int


def postsolved(
    presolved: PresolvedModel, draws: Iterable[IntArray], capacity: int, rng: np.random.Generator, budget: Budget
) -> Completed:
    """Complete one batch of the ``draws``, and more as the time allows. About ``capacity`` are kept."""
    kept, counts, count = [], np.zeros(len(presolved.source.state_owner)), 0
    for batch in (each[:, start : start + _BATCH] for each in draws for start in range(0, each.shape[1], _BATCH)):
        states = presolved.postsolve_samples(batch, rng)
        if count < capacity:
            kept.append(states)
        counts += states.shape[1] * state_shares(presolved.source.cards, states)
        count += states.shape[1]
        budget.charge(prices.DRAW * states.size)
        if budget.expired:
            break
    return Completed(np.concatenate(kept, axis=1), counts / count, count)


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
            states = solver.exact_samples(count, rng, (budget or Budget()).within(ATTEMPT_SHARE))
    drawn = _approximate(session, count, rng, budget, report) if states is None else Samples(states, True, True)
    states = session.presolved.postsolve_samples(drawn.states, rng)
    return Samples(states, drawn.exact and session.exact, drawn.reliable)


def _approximate(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    """Return samples of the presolved model."""
    solver, max_bytes = session.presolved_solver, session.method.max_bytes
    if not solver.can_propose(budget):
        return Samples(_moved_draws(session, count, rng, budget or session.default_budget()), False, False)
    estimator = Estimator(solver.problem, max_bytes, count, rng)
    with session.working():
        proposal = solver.proposal(budget or Budget(), refining_share(budget))
        share = default_sampling(proposal, _PARTICLES_PER_SAMPLE * count) if budget is None else budget
        with contextlib.suppress(OutOfTimeError):
            estimator.improve(Job(proposal, share.within(ATTEMPT_SHARE), report, False))
        del proposal
    pool = estimator.pool
    if pool.sample_count:
        states = pool.samples(count, rng)
    elif not solver.problem.has_zeros:
        states = independent_draws(solver.problem, solver.beliefs(Budget(seconds=0)), count, rng)
    else:
        states = np.repeat(_one_assignment(session).astype(state_type(solver.problem))[:, None], count, axis=1)
    if budget is None or (budget.remaining < SHORT_WORK / 2 and not pool.sample_count):
        # Without a particle, the moves are all the sampling there is, so they may overrun a short limit.
        budget = Budget(work=SHORT_WORK / 2)
    rejuvenate(solver.problem, states, max_bytes, rng, budget)
    return Samples(states, False, pool.runs_agree)


def bound_draws(session: Session, count: int, rng: np.random.Generator, budget: Budget) -> IntArray:
    """Return draws from the presolved model's bound, or from its beliefs alone if there is no time for those."""
    solver = session.presolved_solver
    with session.working():
        return solver.draws(count, rng, budget)
    return independent_draws(solver.problem, solver.beliefs(Budget(seconds=0)), count, rng)


def _moved_draws(session: Session, count: int, rng: np.random.Generator, budget: Budget) -> IntArray:
    """Return draws from the bound after Gibbs moves. Those that are impossible give way to others."""
    problem, states = session.presolved.problem, bound_draws(session, count, rng, budget.within(MAIN_SHARE))
    rejuvenate(problem, states, session.method.max_bytes, rng, budget, _MOST_SWEEPS)
    if problem.has_zeros:
        is_possible = np.array([problem.score(own) > -np.inf for own in states.T])
        spare = states[:, is_possible] if is_possible.any() else _one_assignment(session)[:, None]
        states[:, ~is_possible] = spare[:, np.arange(count - is_possible.sum()) % spare.shape[1]]
    return states


def _one_assignment(session: Session) -> IntArray:
    beliefs = session.presolved_solver.beliefs(Budget(seconds=0))
    # This may overrun a time limit, since there is no answer without it.
    if (assignment := session.feasible(session.presolved_search, beliefs, Budget(work=QUERY_WORK))) is None:
        raise ValueError(_NOTHING_TO_SAMPLE)
    return assignment
