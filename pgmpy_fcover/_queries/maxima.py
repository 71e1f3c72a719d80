"""MAP and marginal MAP under one set of evidence."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import cast

from .._backend.map.schedule import MapSchedule
from .._backend.map.search import MapSearch
from .._backend.model.arrays import BoolArray
from .._backend.model.sat import InfeasibleError
from .._backend.runtime.budget import Budget
from .._backend.session.record import Maximum
from .._backend.session.session import Session
from .large import large_maximum

_MOST_MARGINAL_SEARCHES = 4


def most_probable(
    session: Session,
    variables: Sequence[int],
    budget: Budget | None,
    report: Callable[[float, float], None] = lambda *_: None,
    *,
    uses_toulbar2: bool = True,
) -> Maximum:
    """Maximise over ``variables`` and sum over the other unobserved ones. ``report`` gets the score and the bound.

    It spends ``budget``, or else the default effort unless this question has had that.
    """
    session.require_possible()
    if session.large:
        return large_maximum(session, variables, budget, report)
    summed = session.solver.problem.cards > 1
    summed[list(variables)] = False
    search = _search_for(session, summed)
    schedule = MapSchedule(session, search, uses_toulbar2)
    search.catch_up()
    if not search.optimal and (budget is not None or not search.has_had_default):
        try:
            with session.working(), contextlib.closing(schedule.steps(budget or session.default_budget())) as steps:
                for update in steps:
                    search.note(update)
                    report(search.score, search.upper_bound)
                    if search.optimal:
                        break
        except InfeasibleError:
            session.record.note(upper=-math.inf)
        search.has_had_default |= budget is None or search.spent >= session.default_budget().remaining
    session.require_possible()
    return search.result(variables)


def _search_for(session: Session, summed: BoolArray) -> MapSearch:
    """Return the search for the maximum of the sum over ``summed``. Only the latest few with sums are kept."""
    searches = session.maxima
    search = searches.pop(key := summed.tobytes(), None)
    searches[key] = search = search or MapSearch(session.local, summed, session.restriction, session.record)
    for old in [key for key, other in searches.items() if other.objective.summed.any()][:-_MOST_MARGINAL_SEARCHES]:
        del searches[old]
    return cast(MapSearch, search)
