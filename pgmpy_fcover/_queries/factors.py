"""The marginal of every factor's scope: from one pass where elimination fits, and else counted from samples."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.model.arrays import FloatArray, IntArray, Scope
from .._backend.model.problem import FactorGroup, group_factors
from .._backend.model.shared import row_chunks
from .._backend.planned.partition import NO_PARAMETERS
from .._backend.planned.places import ObservedLayout
from .._backend.planned.planning import exact_partition, search_for
from .._backend.planned.stacked import entries_of, layout_of, stacked_like
from .._backend.runtime import prices
from .._backend.runtime.allowances import MAIN_SHARE, TIGHTENING_WORK
from .._backend.runtime.budget import Budget, OutOfTimeError
from .network import Evidence, Network
from .posterior import draw_samples
from .remainders import normalised
from .session_cache import SessionCache

_FEW_SAMPLES = 256


class FactorMarginals(NamedTuple):
    """Stacked tables for each of the network's groups, each of which is a marginal up to a factor."""

    stacks: list[FloatArray]
    exact: bool
    reliable: bool


def factor_marginals(sessions: SessionCache, evidence: Evidence, budget: Budget | None) -> FactorMarginals:
    network, share = sessions.network, Budget(work=TIGHTENING_WORK) if budget is None else budget.within(MAIN_SHARE)
    # Laying the factors out cannot be interrupted.
    if prices.FACTOR * network.factor_count < share.seconds_to_deadline:
        with contextlib.suppress(OutOfTimeError):
            if (stacks := _eliminated(sessions, evidence, share)) is not None:
                return FactorMarginals(stacks, True, True)
    posterior, variables = sessions.posterior(evidence), range(len(network.cards))
    stacks, total = _counted(network.groups, posterior.sample_batches(variables, budget))
    if any(own[np.asarray(tables) == -np.inf].any() for own, (_, tables) in zip(stacks, network.groups, strict=True)):
        # In too short a time some samples are impossible. These are fewer, and all possible.
        drawn = draw_samples(posterior, _FEW_SAMPLES, np.random.default_rng(0), budget, lambda: None)
        return FactorMarginals(_counted(network.groups, [drawn.states])[0], False, False)
    return FactorMarginals(stacks, False, posterior.are_samples_reliable(variables, total))


def _counted(groups: Sequence[FactorGroup], batches: Iterable[IntArray]) -> tuple[list[FloatArray], int]:
    """Return how many samples select each entry, and the number of all."""
    stacks, total = list[FloatArray](np.zeros(tables.shape) for _, tables in groups), 0
    for states in batches:
        total += states.shape[1]
        for (scopes, _), stack in zip(groups, stacks, strict=True):
            for rows in row_chunks(len(scopes), states.shape[1]):
                own = stack[rows]
                entries = np.ravel_multi_index((np.arange(len(own))[:, None], *states[scopes[rows].T]), own.shape)
                own += np.bincount(entries.ravel(), minlength=own.size).reshape(own.shape)
    return stacks, total


def _eliminated(sessions: SessionCache, evidence: Evidence, budget: Budget) -> list[FloatArray] | None:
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
    return _regrouped(network, groups, stacked_like(groups, marginals))


def _regrouped(network: Network, groups: Sequence[FactorGroup], stacks: list[FloatArray]) -> list[FloatArray]:
    """Return tables in the network's own groups, without any state that takes a remainder."""
    if all(own.scopes is group.scopes for own, group in zip(network.groups, groups, strict=False)):
        return stacks[: len(network.groups)]
    tables = by_scope(groups, stacks)
    return [
        np.array([tables[tuple(scope)][tuple(map(slice, own.shape[1:]))] for scope in scopes.tolist()])
        for scopes, own in network.groups
    ]


def by_scope(groups: Sequence[FactorGroup], stacks: Sequence[FloatArray]) -> dict[Scope, FloatArray]:
    pairs = (
        zip(map(tuple, group.scopes.tolist()), stack, strict=True) for group, stack in zip(groups, stacks, strict=True)
    )
    return dict(itertools.chain.from_iterable(pairs))
