"""Samples from the posterior: exact and independent where elimination fits, and approximate elsewhere."""

from collections.abc import Callable

import numpy as np

from .._backend.runtime.budget import Budget
from .._backend.sampling.samples import Samples, draw_from
from .._backend.session.session import Session
from .large import large_samples
from .posterior import Posterior


def draw_samples(
    posterior: Posterior, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    session = posterior.estimation.prepared(budget, report)
    session.require_possible()
    drawn = _of_large(session, count, rng, budget) if session.large else draw_from(session, count, rng, budget, report)
    session.record.note(lower=session.solver.problem.score(drawn.states[:, 0].astype(np.intp)))
    states = session.restriction.postsolve_samples(drawn.states)
    if barren := [v for v in range(len(states)) if v not in posterior.barren.upstream]:
        posterior.barren.forward(barren).fill(states, rng)
    return drawn._replace(states=states)


def _of_large(session: Session, count: int, rng: np.random.Generator, budget: Budget | None) -> Samples:
    return Samples(*large_samples(session, count, rng, budget), reliable=True)
