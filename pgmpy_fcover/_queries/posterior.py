"""Marginals, joints and samples under one set of evidence: exact where they can be, and estimates elsewhere."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend.model.arrays import FloatArray, IntArray, starts_of
from .._backend.model.draws import state_shares
from .._backend.model.problem import ImpossibleError
from .._backend.runtime import prices
from .._backend.runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, TIGHTENING_WORK
from .._backend.runtime.budget import Budget
from .._backend.sampling.estimation import RELIABLE_SAMPLES, Estimation, Report, Wanted
from .._backend.sampling.samples import BATCH_STATES, Samples, draw_from
from .._backend.session.session import Session
from .._backend.solver import Method
from .barren import BarrenNodes
from .joint import counted_joint, exact_joint, joint_belief, noise_of
from .network import Evidence, Network

# Barren nodes are sampled this often, for a standard error under 0.0015.
_FORWARD_SAMPLES = 2**17
# A counted joint is not reliable if chance alone should put it further than this from the truth, in total variation.
_JOINT_NOISE = 0.05


class Answer(NamedTuple):
    """One table for each variable, or one joint. ``exact`` lists the variables whose own is the true one."""

    tables: Sequence[FloatArray]
    exact: list[int]
    reliable: bool = True
    # Whether ln Z is exact, and these are not even based on exact samples.
    lags_behind: bool = False


class Posterior:
    """``session`` holds the evidence's ancestors, which in a Markov network are all variables."""

    def __init__(self, network: Network, evidence: Evidence, session: Session) -> None:
        self._network, self._evidence, self.session = network, evidence, session
        self._estimation: Estimation | None = None
        self._sampled: dict[int, tuple[FloatArray, bool]] = {}
        self._first_estimate: float | None = None

    @property
    def retained_bytes(self) -> float:
        return 0.0 if self._estimation is None else self._estimation.retained_bytes

    @property
    def estimation(self) -> Estimation:
        return self._estimation or self.seeded(0)

    def seeded(self, seed: int) -> Estimation:
        """Return the estimation from ``seed``. Another seed starts the sampling afresh, and keeps the bound."""
        if self._estimation is None or self._estimation.seed != seed:
            self._estimation, self._sampled = Estimation(self.session.conditional, seed), {}
        return self._estimation

    @cached_property
    def barren(self) -> BarrenNodes:
        limits = self.session.method.limits
        if self.session.conditional is not self.session:
            # The paper's class limits the regions of its own bound, and these nodes are no part of that.
            limits = limits._replace(max_states=np.inf, order_cache=type(limits.order_cache)())
        return BarrenNodes(self._network, self._evidence, limits)

    def log_partition_so_far(self) -> float:
        """Return the best estimate, or else a quick one whose samples take no part in any later interval."""
        session, estimation = self.session, self.estimation
        if not estimation.has_samples and not session.exact:
            if self._first_estimate is None:
                (first := Estimation(session, 0)).estimate_quickly()
                self._first_estimate = first.point().log_partition
            return min(max(self._first_estimate, session.lower_bound), session.upper_bound)
        return estimation.point().log_partition

    def everything(self, variables: Sequence[int], budget: Budget | None, report: Report) -> Answer:
        """Estimate ln Z too, and return the marginals; none if the evidence is impossible."""
        try:
            if not any(v in self.barren.upstream for v in variables):
                share = budget and budget.within(ATTEMPT_SHARE if variables else 1.0)
                self.estimation.improve(share, report, Wanted.LOG_PARTITION)
            return self.marginals(variables, budget, report=report)
        except ImpossibleError:
            return Answer([], [])

    def marginals(
        self,
        variables: Sequence[int],
        budget: Budget | None,
        *,
        from_bound: bool = False,
        report: Report = lambda: None,
    ) -> Answer:
        """Return each variable's marginal. ``from_bound`` takes the evidence's ancestors' from the bound's beliefs."""
        self.session.require_possible()
        barren = list(itertools.filterfalse(self.barren.upstream.__contains__, variables))
        upstream = [v for v in variables if v in self.barren.upstream] if barren else list(variables)
        share = budget.within(ATTEMPT_SHARE) if budget is not None and barren and self._evidence.variables else budget
        answer = self._upstream_marginals(upstream, share, from_bound, report)
        if not barren:
            return answer
        tables = dict(zip(upstream, answer.tables, strict=True))
        reliable = self._solve_barren(barren, budget, report) and answer.reliable
        known = self.barren.known
        tables |= {v: known[v] if v in known else self._sampled[v][0] for v in barren}
        exact = answer.exact + [v for v in barren if v in known]
        return Answer([tables[v] for v in variables], exact, reliable, answer.lags_behind)

    def joint(self, variables: Sequence[int], budget: Budget | None, *, from_bound: bool = False) -> Answer:
        """Return the joint, whose own marginals are those of `marginals`."""
        if len(variables) == 1:
            return self.marginals(variables, budget, from_bound=from_bound)
        session, clock = self.session, budget or Budget()
        session.require_possible()
        is_upstream = all(v in self.barren.upstream for v in variables)
        if is_upstream and from_bound:
            return Answer([joint_belief(session, variables, clock)], [])
        if (joint := self._exact_joint(variables, is_upstream, budget and budget.within(ATTEMPT_SHARE))) is not None:
            return Answer([joint], list(variables))
        singles = self.marginals(variables, budget, from_bound=from_bound)
        counts = np.zeros(self._network.cards[list(variables)])
        for states in self.sample_batches(variables, budget):
            np.add.at(counts.reshape(-1), np.ravel_multi_index(tuple(states), counts.shape), 1)
        is_enough = self.are_samples_reliable(variables, int(counts.sum())) and noise_of(counts) <= _JOINT_NOISE
        joint = counted_joint(counts, singles.tables, clock)
        return Answer([joint], [], singles.reliable and is_enough, singles.lags_behind)

    def _upstream_marginals(
        self, variables: list[int], budget: Budget | None, from_bound: bool, report: Report
    ) -> Answer:
        session = self.session
        if not variables:
            return Answer([], [])
        if from_bound:
            beliefs = session.marginals(budget or Budget())
            return Answer(session.source.tables_of(beliefs, variables), [])
        estimation = self.estimation
        estimation.improve(budget, report, variables=variables)
        if budget is not None:
            self._sampled = {}
        self._require_possible()
        values, known = estimation.marginals()
        exact = np.array(variables)[known[variables]].tolist()
        tables, inexact = session.source.tables_of(values, variables), np.array(variables)[~known[variables]].tolist()
        lags_behind = bool(inexact) and estimation.session.exact and not estimation.has_exact_samples
        return Answer(tables, exact, not inexact or estimation.are_marginals_reliable(inexact), lags_behind)

    def _exact_joint(self, variables: Sequence[int], is_upstream: bool, budget: Budget | None) -> FloatArray | None:
        if not is_upstream and self.barren.is_independent_of_upstream(variables):
            return self.barren.joint(variables, budget)
        session = self.estimation.prepared(budget)
        self._require_possible()
        if not is_upstream:
            return self.barren.joint(variables, budget) if session.exact else None
        with session.working():
            return exact_joint(session.restriction, session.solver, variables, budget or Budget())
        return None

    def _solve_barren(self, nodes: list[int], budget: Budget | None, report: Report) -> bool:
        """Give each node an exact or a sampled marginal, and return whether all are reliable."""
        barren, session = self.barren, self.session.conditional
        if barren.is_independent_of_upstream(nodes):
            session.start(budget.within(MAIN_SHARE) if budget else Budget())
        else:
            self.estimation.prepared(budget and budget.within(MAIN_SHARE))
        self._require_possible()
        barren.solve(nodes, budget and budget.within(MAIN_SHARE), is_upstream_exact=session.exact)
        report()
        left = [v for v in nodes if v not in barren.known]
        fresh = [v for v in left if budget is not None or v not in self._sampled]
        if fresh:
            cards = self._network.cards[fresh]
            counts, total = np.zeros(int(cards.sum())), 0
            for states in self.sample_batches(fresh, budget):
                counts += state_shares(cards, states) * states.shape[1]
                total += states.shape[1]
                report()
            reliable = self.are_samples_reliable(fresh, total)
            tables = np.split(counts / total, starts_of(cards)[1:-1])
            self._sampled.update({v: (table, reliable) for v, table in zip(fresh, tables, strict=True)})
        return all(self._sampled[v][1] for v in left)

    def sample_batches(self, variables: Sequence[int], budget: Budget | None) -> Iterator[IntArray]:
        """Yield at least one batch of samples of ``variables``, drawing barren nodes forward from their ancestors."""
        barren = self.barren
        upstream = barren.observed_states(1)
        if not barren.is_independent_of_upstream(variables):
            estimation = self.estimation
            if not estimation.has_samples:
                estimation.improve(budget and budget.within(ATTEMPT_SHARE), wanted=Wanted.SAMPLES)
            self._require_possible()
            upstream = estimation.samples()
        if all(v in barren.upstream for v in variables):
            yield upstream[list(variables)]
            return
        draws, rng = barren.forward(variables), np.random.default_rng([self.estimation.seed, 2])
        share, size = budget or Budget(work=TIGHTENING_WORK / 2), max(BATCH_STATES // len(upstream), 64)
        size = min(size, _FORWARD_SAMPLES // 16)
        for start in range(0, _FORWARD_SAMPLES, size):
            states = upstream.take(np.arange(start, start + size) % upstream.shape[1], axis=1)
            draws.fill(states, rng)
            share.charge(prices.COPIED * size * sum(map(len, draws.blocks)))
            yield states[list(variables)]
            if share.expired:
                return

    def are_samples_reliable(self, variables: Sequence[int], count: int) -> bool:
        if count < RELIABLE_SAMPLES or self.barren.is_independent_of_upstream(variables):
            return count >= RELIABLE_SAMPLES
        # Forward samples reuse the samples of the evidence's ancestors, so there must be enough of those too.
        return self.estimation.are_samples_reliable and self.estimation.samples().shape[1] >= RELIABLE_SAMPLES

    def _require_possible(self) -> None:
        self.session.conditional.require_possible()


def new_session(network: Network, method: Method, evidence: Evidence) -> Session:
    """Return a session for the evidence's ancestors, which shares no work with any other."""
    return Session(method, *network.given(evidence, network.barren(evidence.variables)))


def draw_samples(
    posterior: Posterior, count: int, rng: np.random.Generator, budget: Budget | None, report: Callable[[], None]
) -> Samples:
    session = posterior.estimation.prepared(budget, report)
    session.require_possible()
    drawn = draw_from(session, count, rng, budget, report)
    session.record.note(lower=session.solver.problem.score(drawn.states[:, 0].astype(np.intp)))
    states = session.restriction.postsolve_samples(drawn.states)
    if barren := [v for v in range(len(states)) if v not in posterior.barren.upstream]:
        posterior.barren.forward(barren).fill(states, rng)
    return drawn._replace(states=states)
