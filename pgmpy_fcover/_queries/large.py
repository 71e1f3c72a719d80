"""Assignments and samples of a very large problem. Each function takes a session whose ``large`` is set."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend.gibbs.annealing import annealed
from .._backend.gibbs.rejuvenation import rejuvenate
from .._backend.large.solver import LargeSolver
from .._backend.large.suitability import is_forest
from .._backend.model.arrays import IntArray
from .._backend.model.beliefs import independent_draws
from .._backend.model.objective import BoundUpdate, Objective
from .._backend.model.problem import ImpossibleError
from .._backend.model.sat import InfeasibleError
from .._backend.runtime.budget import Budget, OutOfTimeError
from .._backend.session.record import Incumbent, Maximum
from .._backend.session.session import Session

# Without a time limit: the priced seconds of a maximum and of samples' moves, beside those for each factor.
_DEFAULT_WORK, _DEFAULT_WORK_PER_FACTOR = 2.0, 2e-5
# Annealing's share of the time, and its share if there is less than the least that a relaxation takes for each factor.
_ANNEALING_SHARES, _RELAXING_WORK_PER_FACTOR = (0.12, 0.8), 8e-6
# With variables to sum out, the bound whose beliefs choose the others gets this share of the time.
_BELIEFS_SHARE = 0.6
# So few joint states are read off an exact ln Z.
_LARGEST_ENUMERATED = 2**12
# Approximate samples are drawn in this share of the time, and then moved by no more than this many sweeps.
_DRAWING_SHARE, _MOST_SWEEPS = 0.5, 200
# Priced seconds of search for a possible assignment, should the relaxation give none.
_SEARCH_WORK = 3.0

Report = Callable[[float, float], None]


def large_maximum(
    session: Session, variables: Sequence[int], budget: Budget | None, report: Report = lambda *_: None
) -> Maximum:
    """Return states of ``variables``, the log mass at them or a lower bound on it, and a bound on the best."""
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
            best.note(BoundUpdate(assignment=_possible_assignment(session, share.counted(_SEARCH_WORK))))
        best.has_had_default |= budget is None
    return best


def _anneal(session: Session, budget: Budget) -> None:
    """Find a good assignment without any plan: briefly, or with most of the time if that is too short for one."""
    solver, method = _solver(session), session.method
    is_hurried = budget.remaining < _RELAXING_WORK_PER_FACTOR * solver.problem.factor_count
    share = budget.part(_ANNEALING_SHARES[is_hurried] * budget.remaining)
    best = session.incumbent
    for assignment in annealed(best.objective, 1, method.max_bytes, np.random.default_rng(method.seed), share).T:
        best.note(BoundUpdate(assignment=assignment))


def _marginal_maximum(session: Session, queried: IntArray, budget: Budget) -> BoundUpdate:
    """Take the largest entry of an exact joint, or else each variable's likeliest state."""
    solver = _solver(session)
    problem, clamped = solver.problem, np.full(len(solver.problem.cards), -1)
    with session.working():
        solver.settle(budget.within(_BELIEFS_SHARE))
    session.require_possible()
    assignment, score = problem.likeliest(solver.beliefs(budget)), -math.inf
    with session.working():
        is_small = np.log2(problem.cards[queried]).sum() <= math.log2(_LARGEST_ENUMERATED)
        if is_small and (joint := solver.exact_joint(queried.tolist(), budget)) is not None:
            assignment[queried] = np.unravel_index(joint.argmax(), joint.shape) if len(queried) else ()
            score = solver.upper_bound + math.log(joint.max() / joint.sum())
            return BoundUpdate(score, assignment, score)
        clamped[queried] = assignment[queried]
        score = solver.clamped_log_z(clamped, budget.part(budget.remaining))
    return BoundUpdate(assignment=assignment, score=score)


def large_samples(
    session: Session, count: int, rng: np.random.Generator, budget: Budget | None
) -> tuple[IntArray, bool]:
    """Return ``(variables, count)`` possible states, and whether they are exact: draws from the bound, then moves."""
    solver, clock = _solver(session), budget or Budget()
    problem, batches = solver.problem, []
    with session.working():
        for batch in solver.draws(count, rng, clock.within(1.0 if solver.exact else _DRAWING_SHARE)):
            batches.append(batch)
    states = np.hstack(batches or [independent_draws(problem, solver.beliefs(clock), 1, rng)])
    if solver.exact and batches and states.shape[1] == count:
        return states, True
    states = states.take(np.arange(count) % states.shape[1], axis=1)
    rejuvenate(problem, states, session.method.max_bytes, rng, budget or _default_budget(session), _MOST_SWEEPS)
    if problem.has_zeros:
        is_possible = np.array([problem.score(own) > -math.inf for own in states.T])
        spare = states[:, is_possible] if is_possible.any() else _some_assignment(session)[:, None]
        states[:, ~is_possible] = spare[:, np.arange(count - is_possible.sum()) % spare.shape[1]]
    return states, False


def _some_assignment(session: Session) -> IntArray:
    best = _maximum(session, None, lambda *_: None)
    if best.score == -math.inf:
        raise ValueError(
            "No assignment of positive probability was found, so there is nothing to sample. The evidence may be "
            "impossible; map_estimate with a long time_limit searches further."
        )
    return best.assignment


def _possible_assignment(session: Session, budget: Budget) -> IntArray | None:
    start = _solver(session).problem.indicator(session.incumbent.assignment).astype(float)
    try:
        with contextlib.suppress(OutOfTimeError):
            return session.local.feasible(start, budget)
    except InfeasibleError:
        session.record.note(upper=-math.inf)
        raise ImpossibleError from None
    return None


def _solver(session: Session) -> LargeSolver:
    assert session.large is not None
    return session.large


def _default_budget(session: Session) -> Budget:
    return Budget(work=_DEFAULT_WORK + _DEFAULT_WORK_PER_FACTOR * session.source.factor_count)
