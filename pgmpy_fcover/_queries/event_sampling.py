"""An interval at a confidence on an event's probability, from independent weighted samples."""

import numpy as np

from .._backend.model.arrays import BoolArray, IntArray
from .._backend.model.draws import with_all_rows
from .._backend.model.restriction import allowing
from .._backend.model.softmax import log_of
from .._backend.runtime import prices
from .._backend.runtime.allowances import ATTEMPT_SHARE, SIDE_MEMORY
from .._backend.runtime.budget import Budget
from .._backend.sampling.confidence import WeightCounts, share_lower_limit
from .._backend.sampling.preparation import default_sampling, prepare, refining_share
from .._backend.sampling.samplers import independent_trials
from .._backend.sampling.samples import BATCH_STATES
from .._backend.session.session import Session
from .intervals import IntervalSearch
from .network import Allowed


class EventSampling:
    """The weighted samples for one event and seed. Its session is one of the conditional method."""

    def __init__(self, session: Session, event: Allowed, seed: int) -> None:
        self._session, self._rng = session, np.random.default_rng(seed)
        self._variables, self._inside = [variable for variable, _ in event], allowing(session.source, event)
        self._series = seed, tuple(event)
        # Each call's share of the risk, and its weights inside the event and outside.
        self._calls: list[tuple[float, WeightCounts, WeightCounts]] = []
        self._slack = 0.0
        self.retained_bytes = 0.0

    def narrow(self, search: IntervalSearch, confidence: float, budget: Budget | None) -> tuple[float, float]:
        """Return a part of the guaranteed interval, in logs. Without a budget, sample only if that is not done."""
        if budget is not None or not self._calls:
            prepare(self._session, budget)
            self._session.require_possible()
            if self._session.exact and search.whole.exact and budget is not None:
                search.improve(budget.within(ATTEMPT_SHARE))
            if search.low < search.high and self._session.presolved_solver.can_propose(budget):
                self._sample(budget)
        low, high = log_of(np.maximum(self._limits(confidence), 0.0)).tolist()
        low, high = max(low, search.low), min(high, search.high)
        # Ends that cross show that a limit has failed, which only the guaranteed interval is safe from.
        return (low, high) if low <= high else (search.low, search.high)

    def _sample(self, budget: Budget | None) -> None:
        session = self._session
        solver = session.presolved_solver
        self._slack = max(self._slack, session.presolved.slack + session.rounding)
        with session.working():
            proposal = solver.proposal(budget or Budget(), refining_share(budget))
            share, room = budget or default_sampling(proposal), SIDE_MEMORY * session.method.max_bytes
            self._calls.append((session.record.take_risk(self._series), WeightCounts(), WeightCounts()))
            for _, weights, states in independent_trials(proposal, room, self._rng, share, keeps_states=True):
                holds, (risk, inside, outside) = self._holds(states, min(room, BATCH_STATES)), self._calls[-1]
                share.charge(prices.DRAW * len(weights) * len(session.source.cards))
                self._calls[-1] = risk, inside.with_more(weights[holds]), outside.with_more(weights[~holds])

    def _limits(self, confidence: float) -> tuple[float, float]:
        low, high = 0.0, 1.0
        for share, inside, outside in self._calls:
            risk = (1 - confidence) * share / 2
            low = max(low, share_lower_limit(inside, outside, risk) - self._slack)
            high = min(high, 1 - share_lower_limit(outside, inside, risk) + self._slack)
        return low, high

    def _holds(self, states: IntArray, batch_states: float) -> BoolArray:
        """Mark the particles in which the event holds."""
        session, presolved = self._session, self._session.presolved
        step, holds = max(1, int(batch_states / len(presolved.problem.cards))), [np.zeros(0, dtype=bool)]
        for start in range(0, states.shape[1], step):
            whole = with_all_rows(presolved.problem, states[:, start : start + step])
            whole = session.restriction.postsolve_samples(presolved.postsolve_samples(whole, self._rng))
            holds.append(
                self._inside[session.source.state_starts[self._variables, None] + whole[self._variables]].all(axis=0)
            )
        return np.concatenate(holds)
