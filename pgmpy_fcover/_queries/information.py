"""The mutual information between one variable and each of many, from their marginals under each of its states."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from .._backend.model.arrays import TINY, FloatArray, joined, ragged_range, sum_by
from .._backend.model.problem import ImpossibleError
from .._backend.runtime.budget import Budget
from .network import Evidence
from .posterior import Posterior, new_session
from .session_cache import SessionCache


class Information(NamedTuple):
    """Nats for each candidate, and the candidates for which that is exact."""

    values: FloatArray
    exact: set[int]
    reliable: bool


def mutual_information(
    sessions: SessionCache, evidence: Evidence, target: int, candidates: Sequence[int], budget: Budget | None
) -> Information:
    """Return the mean divergence of a candidate's marginal, given the target's state, from its own."""
    network, owners = sessions.network, ragged_range(sessions.network.cards[list(candidates)])[0]
    prior = sessions.posterior(evidence).marginals([target], budget and budget.within(1 / (network.cards[target] + 1)))
    exact, reliable = set(candidates if prior.exact else ()), prior.reliable
    weights, conditionals, states = [], [], np.flatnonzero(prior.tables[0]).tolist()
    for done, state in enumerate(states):
        given = evidence._replace(observed=tuple(sorted([*evidence.observed, (target, state)])))
        # These sessions are not kept, so that they push no work of the user's out of the cache.
        posterior = Posterior(network, given, new_session(network, sessions.method, given))
        with contextlib.suppress(ImpossibleError):
            answer = posterior.marginals(candidates, budget and budget.within(1 / (len(states) - done)))
            exact, reliable = exact.intersection(answer.exact), reliable and answer.reliable
            vector = joined(list(answer.tables), float)
            weights.append(prior.tables[0][state])
            conditionals.append(vector / sum_by(owners, vector)[owners])
    if not weights:
        raise ImpossibleError
    shares, given_state = np.array(weights) / sum(weights), np.array(conditionals)
    divergences = rel_entr(given_state, np.maximum(shares @ given_state, TINY))
    return Information(np.maximum(sum_by(owners, shares @ divergences, len(candidates)), 0.0), exact, reliable)
