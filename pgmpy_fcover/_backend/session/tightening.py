"""The tightening loop and its stopping rules, for either method."""

import itertools
from collections.abc import Callable

from ..runtime.budget import Budget
from .session import Session


def tighten(
    session: Session,
    budget: Budget,
    max_iter: int | None,
    tol: float,
    report: Callable[[int], bool | None] = lambda _: None,
) -> str:
    """Improve the upper bound, and return why that stopped.

    ``report`` is called with the number of each finished iteration, 0 for the first bound, and stops the
    loop by returning true.
    """
    session.start(budget)
    stopped, converged = report(0), False
    with session.working():
        for iteration in itertools.count(1) if max_iter is None else range(1, max_iter + 1):
            if session.exact or converged or stopped or budget.expired:
                break
            converged = session.solver.step(budget, tol)
            stopped = report(iteration)
        if session.exact:
            return "exact"
        if stopped or converged:
            return "callback" if stopped else "converged"
        if not budget.expired:
            return "max_iter"
    return "work_limit" if budget.is_counted and not budget.past_deadline else "time_limit"
