"""Estimates on a very large problem: from the bound where that is exact, and otherwise from long chains."""

import contextlib
import math

import numpy as np

from ..large.solver import LargeSolver
from ..model.arrays import IntArray
from ..model.draws import independent_draws
from ..model.objective import tie_width
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE, QUERY_WORK, TRIAL_SHARE
from ..runtime.budget import Budget, OutOfTimeError
from ..session.session import Session
from .chains import CHAINS, BidirectionalRun, Chains
from .confidence import lower_limit
from .estimation import Estimation, Marginals, PointEstimate, Report, Wanted

# Without a time limit, chains and annealing get this many priced seconds, or this many sweeps if that is more.
_DEFAULT_WORK = QUERY_WORK
_DEFAULT_SWEEPS = 250


class LargeEstimation(Estimation):
    def __init__(self, session: Session, solver: LargeSolver, seed: int) -> None:
        super().__init__(session, seed)
        self._solver = solver
        self._chains: Chains | None = None
        self._annealings: list[BidirectionalRun] = []
        # Each run's unbiased estimate, and its share of the risk.
        self._unbiased: list[tuple[float, float]] = []

    @property
    def retained_bytes(self) -> float:
        return super().retained_bytes + (0 if self._chains is None else self._chains.nbytes)

    @property
    def has_samples(self) -> bool:
        return self.has_exact_samples or self._swept is not None

    @property
    def are_samples_reliable(self) -> bool:
        return self.has_exact_samples or (self._swept is not None and self._swept.agree)

    @property
    def _swept(self) -> Chains | None:
        return self._chains if self._chains is not None and self._chains.sweeps else None

    def prepared(self, budget: Budget | None, report: Report = lambda: None) -> Session:
        with self.session.working():
            self._settle(budget)
        return self.session

    def improve(self, budget: Budget | None, report: Report = lambda: None, wanted: Wanted = Wanted.MARGINALS) -> None:
        session, clock = self.session, budget or Budget()
        with session.working():
            self._settle(budget)
            if session.upper_bound == -math.inf:
                return
            if not session.exact:
                if budget is not None or self._swept is None:
                    self._run_chains(budget, report, wanted is not Wanted.LOG_PARTITION)
            elif wanted is Wanted.MARGINALS:
                self._solver.beliefs(clock)
            elif wanted is Wanted.SAMPLES and not self.has_exact_samples:
                self._exact_samples = np.hstack(list(self._solver.draws(self._capacity(), self._rng, clock)))

    def point(self, low: float = -math.inf, high: float = math.inf) -> PointEstimate:
        low, high = self._bounds(low, high)
        if self.session.exact:
            return PointEstimate(high, 0.0, True, "elimination")
        if not self._annealings:
            return PointEstimate(high, math.inf, False, "upper bound")
        run = max(self._annealings)
        value, error = (run.cooling + run.heating) / 2, abs(run.heating - run.cooling) / 2
        return PointEstimate(min(max(value, low), high), min(error, high - low), False, "annealing")

    def interval(self, confidence: float, low: float, high: float) -> tuple[float, float]:
        low, high = self._bounds(low, high)
        limits = [lower_limit([estimate], (1 - confidence) * share) for estimate, share in self._unbiased]
        likely = max(limits, default=low) - tie_width(high) - self.session.rounding
        return (likely if low < likely <= high else low), high

    def marginals(self) -> Marginals:
        self.session.require_possible()
        solver, chains = self._solver, self._swept
        values = solver.beliefs(Budget(seconds=0)) if solver.has_exact_beliefs or chains is None else chains.marginals
        known = (solver.problem.cards == 1) | solver.has_exact_beliefs
        return Marginals(self.session.restriction.postsolve_beliefs(values), known)

    def samples(self) -> IntArray:
        if (states := self._exact_samples) is None and self._swept is not None:
            states = self._swept.samples()
        if states is None:
            states = independent_draws(self._solver.problem, self._solver.beliefs(Budget(seconds=0)), 1, self._rng)
        return self.session.restriction.postsolve_samples(states)

    def _settle(self, budget: Budget | None) -> None:
        with contextlib.suppress(OutOfTimeError):
            if not self.session.exact:
                self._solver.settle((budget or Budget()).within(MAIN_SHARE))

    def _run_chains(self, budget: Budget | None, report: Report, wants_marginals: bool) -> None:
        session, clock = self.session, budget or Budget()
        if self._chains is None:
            with session.working():
                self._solver.raise_lower_bound(budget and budget.within(TRIAL_SHARE))
            starts = None
            with session.working():
                starts = next(self._solver.draws(CHAINS, self._rng, clock.within(PREPARATION_SHARE)), None)
            self._chains = Chains(self._solver.problem, starts, self._capacity(), self._rng)
        chains = self._chains
        try:
            share = budget or Budget(work=max(_DEFAULT_WORK, _DEFAULT_SWEEPS * chains.sweep_seconds(clock)))
            chains.run(share.part((ATTEMPT_SHARE if wants_marginals else TRIAL_SHARE) * share.remaining), report)
            if chains.sweeps:
                self._annealings.append(chains.anneal_both_ways(share.fraction(ATTEMPT_SHARE), report))
                self._unbiased.append((self._annealings[-1].unbiased, session.record.take_risk(self._series)))
        finally:
            chains.release()
