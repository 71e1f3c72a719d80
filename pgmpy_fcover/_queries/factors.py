"""The marginal of every factor's scope: from one pass where elimination fits, and else counted from samples."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.model.arrays import FloatArray, Scope
from .._backend.model.problem import FactorGroup, group_factors
from .._backend.planned.partition import NO_PARAMETERS
from .._backend.planned.places import ObservedLayout
from .._backend.planned.planning import exact_partition, search_for
from .._backend.planned.stacked import entries_of, layout_of, stacked_like
from .._backend.runtime.allowances import MAIN_SHARE, TIGHTENING_WORK
from .._backend.runtime.budget import Budget, OutOfTimeError
from .network import Evidence
from .remainders import normalised
from .session_cache import SessionCache


class FactorMarginals(NamedTuple):
    """A table for each scope, which is its marginal up to a factor."""

    tables: dict[Scope, FloatArray]
    exact: bool
    reliable: bool


def factor_marginals(sessions: SessionCache, evidence: Evidence, budget: Budget | None) -> FactorMarginals:
    share = Budget(work=TIGHTENING_WORK) if budget is None else budget.within(MAIN_SHARE)
    with contextlib.suppress(OutOfTimeError):
        if (tables := _eliminated(sessions, evidence, share)) is not None:
            return FactorMarginals(tables, True, True)
    network, posterior = sessions.network, sessions.posterior(evidence)
    layout, variables = layout_of(network.cards, network.groups), range(len(network.cards))
    counts, total = np.zeros(layout.entry_count), 0
    for states in posterior.sample_batches(variables, budget):
        counts += layout.counts(states.astype(np.intp), np.ones(states.shape[1]))
        total += states.shape[1]
    tables = _by_scope(sessions, network.groups, counts)
    return FactorMarginals(tables, False, posterior.are_samples_reliable(variables, total))


def _eliminated(sessions: SessionCache, evidence: Evidence, budget: Budget) -> dict[Scope, FloatArray] | None:
    network, session, limits = sessions.network, sessions.whole(evidence), sessions.method.conditional.limits
    session.require_possible()
    barren = set(network.barren(evidence.variables))
    cards, groups, _ = normalised(network, range(len(network.cards)), barren, for_marginals=True)
    groups = groups + group_factors(((variable,), np.array(logs)) for variable, logs in evidence.likelihoods)
    whole, logs = layout_of(cards, groups), entries_of(groups)[0]
    # Zeros may leave a variable with one state, which then counts as observed.
    states = session.restriction.postsolve_assignment(np.zeros_like(cards))
    observed = ObservedLayout(whole, (session.restriction.problem.cards == 1) & (cards == network.cards))
    entries, marginals, layout = observed.sources.copy(), np.zeros(len(logs)), observed.layout
    entries[observed.varying, None], closed = observed.selected(states[:, None])
    marginals[closed] = 1.0
    if layout.entry_count:
        search = search_for(layout, limits)
        price = search.pace.price(MAIN_SHARE * budget.remaining, budget)
        if (partition := exact_partition(layout, search, limits, price, budget, evaluations=1)) is None:
            return None
        value, marginals[entries], _ = partition.at(logs[entries], NO_PARAMETERS, budget)
        if value == -math.inf:
            session.record.note(upper=-math.inf)
            session.require_possible()
    return _by_scope(sessions, groups, marginals)


def _by_scope(sessions: SessionCache, groups: Sequence[FactorGroup], marginals: FloatArray) -> dict[Scope, FloatArray]:
    """Return the tables of a layout's entries, without any state that takes a remainder."""
    cards, tables = sessions.network.cards, dict[Scope, FloatArray]()
    for (scopes, _), stack in zip(groups, stacked_like(groups, marginals), strict=True):
        own = list(stack)
        for row in np.flatnonzero((cards[scopes] != stack.shape[1:]).any(axis=1)).tolist():
            own[row] = own[row][tuple(map(slice, cards[scopes[row]]))]
        tables.update(zip(map(tuple, scopes.tolist()), own, strict=True))
    return tables
