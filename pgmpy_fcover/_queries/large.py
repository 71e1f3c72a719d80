"""Assignments and samples of a very large problem. Each function takes a session whose ``large`` is set."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend.gibbs.annealing import annealed
from .._backend.gibbs.rejuvenation import rejuvenate
from .._backend.large.solver import LargeSolver
from .._backend.large.suitability import is_forest
from .._backend.map.from_sums import MOST_ENUMERATED
from .._backend.model.arrays import IntArray
from .._backend.model.draws import independent_draws
from .._backend.model.objective import BoundUpdate, Objective
from .._backend.runtime import prices
from .._backend.runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, QUERY_WORK, TRIAL_SHARE
from .._backend.runtime.budget import Budget
from .._backend.sampling.samples import NOTHING_TO_SAMPLE, Samples
from .._backend.session.record import Incumbent, Maximum
from .._backend.session.session import Session

# Without a time limit, a maximum or the moves of samples take this many priced seconds, plus a price for each factor.
_DEFAULT_WORK = 2.0
# Approximate samples are moved by at most this many sweeps.
_MOST_SWEEPS = 200

Report = Callable[[float, float], None]


def large_maximum(
    session: Session, variables: Sequence[int], budget: Budget | None, report: Report = lambda *_: None
) -> Maximum:
    """Return states of ``variables``, their log score or a lower bound on it, and a bound on the best."""
    problem = _solver(session).problem
    queried, summed = np.array(variables, dtype=np.intp), problem.cards > 1
    summed[queried] = False
    if summed.any():
        best = Incumbent(Objective(problem, summed), session.restriction, session.record)
        best.catch_up()
        if not best.optimal:
            free = queried[problem.cards[queried] > 1]
            best.note(_marginal_maximum(session, free, budget or _default_budget(session)))
    else:
        best = _maximum(session, budget, report)
    session.require_possible()
    return best.result(variables)


def _maximum(session: Session, budget: Budget | None, report: Report) -> Incumbent:
    solver, share, best = _solver(session), budget or _default_budget(session), session.incumbent
    best.catch_up()
    if not best.optimal and (budget is not None or not best.has_had_default):
        with session.working():
            best.note(BoundUpdate(assignment=solver.problem.likeliest(solver.beliefs(share))))
            if not is_forest(solver.problem):
                _anneal(session, share)
            for update in solver.maxima(share):
                best.note(update)
                report(best.score, best.upper_bound)
        if best.score == -math.inf and best.upper_bound > -math.inf and not share.past_deadline:
            start = solver.problem.indicator(best.assignment).astype(float)
            best.note(BoundUpdate(assignment=session.feasible(session.local, start, share.counted(QUERY_WORK))))
        best.has_had_default |= budget is None
    return best


def _anneal(session: Session, budget: Budget) -> None:
    """Find a good assignment without any plan: briefly, or with most of the time if that is too short for one."""
    solver, method = _solver(session), session.method
    is_hurried = budget.remaining < 2 * prices.FACTOR * solver.problem.factor_count
    share = budget.part((ATTEMPT_SHARE if is_hurried else TRIAL_SHARE) * budget.remaining)
    best = session.incumbent
    for assignment in annealed(best.objective, 1, method.max_bytes, np.random.default_rng(method.seed), share).T:
        best.note(BoundUpdate(assignment=assignment))


def _marginal_maximum(session: Session, queried: IntArray, budget: Budget) -> BoundUpdate:
    """Take the largest entry of an exact joint, or else each variable's likeliest state."""
    solver = _solver(session)
    problem, clamped = solver.problem, np.full(len(solver.problem.cards), -1)
    with session.working():
        solver.settle(budget.within(MAIN_SHARE))
    session.require_possible()
    assignment, score = problem.likeliest(solver.beliefs(budget)), -math.inf
    with session.working():
        is_small = np.log2(problem.cards[queried]).sum() <= math.log2(MOST_ENUMERATED)
        if is_small and (joint := solver.exact_joint(queried.tolist(), budget)) is not None:
            assignment[queried] = np.unravel_index(joint.argmax(), joint.shape) if len(queried) else ()
            score = solver.upper_bound + math.log(joint.max() / joint.sum())
            return BoundUpdate(score, assignment, score)
        clamped[queried] = assignment[queried]
        score = solver.clamped_log_z(clamped, budget.part(budget.remaining))
    return BoundUpdate(assignment=assignment, score=score)


def large_samples(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    """Draw from the bound, and follow that by Gibbs moves unless it is exact."""
    solver, clock = _solver(session), budget or Budget()
    problem, batches = solver.problem, []
    with session.working():
        for batch in solver.draws(count, rng, clock.within(1.0 if solver.exact else MAIN_SHARE)):
            batches.append(batch)
            report()
    states = np.hstack(batches or [independent_draws(problem, solver.beliefs(clock), 1, rng)])
    if solver.exact and batches and states.shape[1] == count:
        return Samples(states, True, True)
    states = states.take(np.arange(count) % states.shape[1], axis=1)
    rejuvenate(problem, states, session.method.max_bytes, rng, budget or _default_budget(session), _MOST_SWEEPS)
    if problem.has_zeros:
        is_possible = np.array([problem.score(own) > -math.inf for own in states.T])
        spare = states[:, is_possible] if is_possible.any() else _some_assignment(session)[:, None]
        states[:, ~is_possible] = spare[:, np.arange(count - is_possible.sum()) % spare.shape[1]]
    return Samples(states, False, True)


def _some_assignment(session: Session) -> IntArray:
    best = _maximum(session, None, lambda *_: None)
    if best.score == -math.inf:
        raise ValueError(NOTHING_TO_SAMPLE)
    return best.assignment


def _solver(session: Session) -> LargeSolver:
    assert session.large is not None
    return session.large


def _default_budget(session: Session) -> Budget:
    return Budget(work=_DEFAULT_WORK + prices.VARIABLE * session.source.factor_count)
