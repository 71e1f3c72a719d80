"""MAP, marginal MAP and max-marginals under one set of evidence."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from .._backend.map.from_sums import SumQuestions
from .._backend.map.ranking import Ranking
from .._backend.map.schedule import MapSchedule
from .._backend.map.search import MapSearch
from .._backend.model.arrays import IntArray
from .._backend.model.graph import adjacency_of
from .._backend.model.objective import BoundUpdate, is_tight
from .._backend.model.problem import FactorGroup, ImpossibleError
from .._backend.model.sat import InfeasibleError
from .._backend.runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE
from .._backend.runtime.budget import Budget
from .._backend.session.record import Maximum, Record
from .._backend.session.session import Session
from .._backend.solver import Method
from .._limits import Limit
from .direct import DirectQuestion, Room
from .network import Evidence, Network
from .session_cache import SessionCache

_MOST_MARGINAL_SEARCHES = 4
_SEARCHES = Limit("the joint states of a max_marginal that is too large to eliminate", 256, "searches")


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
    search = _search_for(session, variables)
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


def ranked(
    session: Session,
    variables: Sequence[int],
    count: int,
    budget: Budget | None,
    report: Callable[[float, float], None],
    uses_toulbar2: bool,
) -> tuple[list[Maximum], bool]:
    """As `most_probable`, for the ``count`` best. Also return whether no more are to be had, if they are fewer."""
    search, work = _search_for(session, variables), budget or session.default_budget()
    ranking = Ranking(session, search.objective, count)
    with session.working():
        ranking.solve(work.within(MAIN_SHARE))
    if not ranking.is_proved:
        most_probable(session, variables, budget and budget.within(MAIN_SHARE), report, uses_toulbar2=uses_toulbar2)
        ranking.note(BoundUpdate(search.upper_bound + session.solver.problem.rounding, search.assignment, search.score))
        with session.working():
            ranking.search(work.within(MAIN_SHARE))
        with session.working():
            ranking.search_nearby(work.within(ATTEMPT_SHARE))
        ranking.move(work.fraction(MAIN_SHARE))
        ranking.sum_up(SumQuestions(session, search).clamped_log_z, work)
    best = ranking.best()
    if best:
        search.note(best[0]._replace(assignment=cast(IntArray, best[0].assignment).astype(np.intp)))
    elif ranking.is_complete:
        session.record.note(upper=-math.inf)
    session.require_possible()
    states = [
        session.restriction.postsolve_assignment(cast(IntArray, each.assignment))[list(variables)] for each in best
    ]
    return [
        Maximum(own.tolist(), score, bound, is_tight(score, bound))
        for own, (bound, _, score) in zip(states, best, strict=True)
    ], ranking.is_complete


def _search_for(session: Session, variables: Sequence[int]) -> MapSearch:
    """Return the search for the maximum over ``variables``. Only the latest few with sums are kept."""
    session.require_possible()
    searches, summed = session.maxima, session.solver.problem.cards > 1
    summed[list(variables)] = False
    search = searches.pop(key := summed.tobytes(), None)
    searches[key] = search = search or MapSearch(session.local, summed, session.restriction, session.record)
    for old in [key for key, other in searches.items() if other.objective.summed.any()][:-_MOST_MARGINAL_SEARCHES]:
        del searches[old]
    return cast(MapSearch, search)


class Peak(NamedTuple):
    log_value: float
    is_proven: bool


def max_marginal(sessions: SessionCache, evidence: Evidence, wanted: Sequence[int], uses_toulbar2: bool) -> Peak:
    """Return the largest entry of a max-marginal, as pgmpy defines it. With no variables, that is the best score.

    Otherwise a Markov network counts only the tables that are connected to them, and a Bayesian network only their
    and the evidence's ancestors, with the max-marginal normalised.
    """
    network, method = sessions.network, sessions.method
    best = partial(_best, method=method, uses_toulbar2=uses_toulbar2)
    if not wanted or network.parents is None:
        part, nodes = _connected_part(network, evidence, wanted) if wanted else network, list(range(len(network.cards)))
        peak = best(part, evidence, nodes, sessions.record(evidence, nodes) if part is network else Record())
        return Peak(part.reported(peak.log_value), peak.is_proven)
    room, record = Room(math.inf, method.max_bytes), partial(sessions.record, evidence)
    logs, is_proven = DirectQuestion(network, evidence, wanted, room, record=record).max_marginals(), True
    if logs is None:
        _SEARCHES.check(math.prod(network.cards[list(wanted)].tolist()), "This max_marginal")
        nodes, peaks = list(network.ancestors([*wanted, *evidence.variables])), []
        for states in itertools.product(*map(range, network.cards[list(wanted)])):
            try:
                clamped = Evidence(
                    tuple(sorted([*evidence.observed, *zip(wanted, states, strict=True)])), evidence.likelihoods
                )
                peaks.append(best(network, clamped, nodes, Record()))
            except ImpossibleError:
                peaks.append(Peak(-math.inf, True))
        logs, is_proven = np.array([peak.log_value for peak in peaks]), all(peak.is_proven for peak in peaks)
    if logs.max() == -math.inf:
        raise ImpossibleError
    return Peak(float(logs.max() - logsumexp(logs)), is_proven)


def _best(
    network: Network, evidence: Evidence, nodes: Sequence[int], record: Record, *, method: Method, uses_toulbar2: bool
) -> Peak:
    room = Room(math.inf, method.max_bytes)
    logs = DirectQuestion(network, evidence, (), room, set(nodes), lambda: record).max_marginals()
    if logs is not None:
        cards = network.cards.copy()
        cards[[variable for variable, _ in evidence.observed]] = 1
        record.note_maximum(cards, BoundUpdate(float(logs), None, float(logs)))
        return Peak(float(logs), True)
    session = Session(method, *network.given(evidence, network.outside(set(nodes))), record)
    _, score, _, is_optimal = most_probable(session, nodes, None, uses_toulbar2=uses_toulbar2)
    return Peak(score, is_optimal)


def _connected_part(network: Network, evidence: Evidence, wanted: Sequence[int]) -> Network:
    """Return the network with only the tables that unobserved variables connect to ``wanted``."""
    is_free = ~np.isin(np.arange(len(network.cards)), [variable for variable, _ in evidence.observed])
    graph = adjacency_of(len(is_free), (scopes for scopes, _ in network.groups))
    labels = connected_components(graph.multiply(is_free[:, None]).multiply(is_free) > 0, directed=False)[1]
    reached = np.isin(labels, labels[list(wanted)])
    kept = [(group, reached[group.scopes].any(axis=1)) for group in network.groups]
    if all(rows.all() for _, rows in kept):
        return network
    groups = [FactorGroup(scopes[rows], tables[rows]) for (scopes, tables), rows in kept if rows.any()]
    return Network(network.cards, groups, None, network.keeps_scopes)
