"""A few long Gibbs chains. On a very large model, weights vary by so many nats that particles serve no purpose."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..gibbs.sites import SiteGibbs
from ..lower.mean_field import product_bound
from ..model.arrays import FloatArray, IntArray
from ..model.draws import independent_draws, state_type
from ..model.flat import python_seconds
from ..model.problem import Problem
from ..model.softmax import segment_log_sum
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE, QUERY_WORK, SHORT_WORK, TRIAL_SHARE
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from ..runtime.workers import ROUND_SECONDS, current_workers
from ..session.session import Session
from .confidence import lower_limit
from .samplers import seeds
from .samples import bound_draws

# So many chains start from draws of the bound. Two more start with all variables in their first and last states.
_DRAWN_CHAINS = 2
# Entering a zero loses at least this many nats, so that none of a million is entered by chance.
_PENALTY = 32.0
# Chains agree only after this many sweeps each, and if they differ from their mean by no more than this on average.
_FEWEST_SWEEPS = 30
_MEAN_DIFFERENCE = 0.05
# They disagree if more than this share of the variables has a chain that is further than this from the mean.
_FAR_SHARE = 1e-3
_FAR_APART = 0.25
# Without a time limit, chains and annealing get the time of this many sweeps of each chain at least.
_DEFAULT_SWEEPS = 60


class BidirectionalRun(NamedTuple):
    """Annealing from the unary tables to the model, and back from a chain. They err on opposite sides of ln Z.

    ``exp(unbiased)`` is unbiased for Z. It is ``cooling``, unless that ended on a zero.
    """

    steps: int
    cooling: float
    heating: float
    unbiased: float


class _Chain(NamedTuple):
    """A chain's states, and the running mean of the distributions that they were drawn from."""

    states: IntArray
    mean: FloatArray


class Chains:
    """They start far apart, so that a model with several phases shows them. Up to ``capacity`` states are kept."""

    def __init__(self, problem: Problem, draws: IntArray, capacity: int, rng: np.random.Generator) -> None:
        self._problem, self._capacity, self._rng = problem, capacity, rng
        starts = np.vstack([draws.T, np.zeros_like(problem.cards), problem.cards - 1]).astype(np.int32, order="C")
        self._chains = [_Chain(states, np.zeros(len(problem.state_owner), dtype=np.float32)) for states in starts]
        self._gibbs: SiteGibbs | None = None
        self._kept: list[IntArray] = []
        self._spacing, self._pace = 1, Pace()
        self.sweeps = 0
        # The annealing runs, each with its share of the risk.
        self.annealings: list[tuple[BidirectionalRun, float]] = []

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (*self._kept, *(part for chain in self._chains for part in chain)))

    @property
    def marginals(self) -> FloatArray:
        """The chains' mean. Those that start at the extremes may be stuck there, so they count only if all agree."""
        chains = self._chains if self.agree() else self._chains[:_DRAWN_CHAINS]
        return np.mean([chain.mean for chain in chains], axis=0, dtype=float)

    def agree(self, variables: Sequence[int] | IntArray | None = None) -> bool:
        """Whether the chains give the same marginals for these variables, or for all."""
        problem = self._problem
        variables = np.flatnonzero(problem.cards > 1) if variables is None else variables
        means = np.array([chain.mean for chain in self._chains])
        distances = np.add.reduceat(np.abs(means - means.mean(axis=0)), problem.state_starts[:-1], axis=1)
        distances = distances[:, variables] / 2
        is_close = distances.mean() <= _MEAN_DIFFERENCE and (distances.max(axis=0) > _FAR_APART).mean() <= _FAR_SHARE
        are_possible = all(problem.score(chain.states) > -math.inf for chain in self._chains)
        return bool(self.sweeps >= _FEWEST_SWEEPS and is_close and are_possible)

    def samples(self) -> IntArray:
        """Return the kept states, as ``(variables, samples)``: the possible ones, if there are any."""
        kept = np.vstack(self._kept)
        possible = [own for own in kept if self._problem.score(own) > -math.inf] if self._problem.has_zeros else []
        return np.array(possible).T if possible else kept.T

    @property
    def _round_seconds(self) -> float:
        """The price of one sweep of every chain."""
        return len(self._chains) * self._sampler.sweep_seconds

    @property
    def estimate(self) -> tuple[float, float]:
        """The mean of the longest annealing's two values for ln Z, and half of their difference."""
        run = max(self.annealings)[0]
        return (run.cooling + run.heating) / 2, abs(run.heating - run.cooling) / 2

    def lower_limit(self, confidence: float) -> float:
        limits = (lower_limit([run.unbiased], (1 - confidence) * share) for run, share in self.annealings)
        return max(limits, default=-math.inf)

    def improve(
        self, session: Session, series: Hashable, share: float, budget: Budget | None, report: Callable[[], None]
    ) -> None:
        """Sweep for that ``share`` of the time, note lower bounds, and anneal for the rest."""
        problem, record = self._problem, session.record
        try:
            budget = budget or Budget(work=max(QUERY_WORK, _DEFAULT_SWEEPS * self._round_seconds))
            self._run(budget.fraction(share), report)
            if self.sweeps and not session.exact:
                if not problem.has_zeros and budget.remaining > 4 * self._round_seconds:
                    record.note(lower=product_bound(problem, self.marginals, budget) - session.rounding)
                risk_share = record.take_risk(series)
                self.annealings.append((self._anneal_both_ways(budget.fraction(ATTEMPT_SHARE)), risk_share))
        finally:
            self._gibbs = None
            record.note(lower=problem.score(self._chains[0].states) - session.rounding)

    def _run(self, budget: Budget, report: Callable[[], None]) -> None:
        """Sweep until ``budget`` ends. Later sweeps weigh more in the marginals, so the start is soon forgotten."""
        workers = current_workers()
        while not budget.expired:
            gain = min(workers.planned(budget), len(self._chains))
            work = min(
                len(self._chains) * ROUND_SECONDS, MAIN_SHARE * gain * self._pace.price(budget.remaining, budget)
            )
            # Rounds start short, so that the pace is known before much is at stake.
            count = int(np.clip(work / self._round_seconds, 1, self.sweeps + 1))
            while (self.sweeps + count) * _DRAWN_CHAINS > self._spacing * self._capacity:
                self._kept, self._spacing = self._kept[1::2], 2 * self._spacing
            task = functools.partial(_swept, range(self.sweeps, self.sweeps + count), self._spacing)
            items = list(zip(self._chains, seeds(self._rng, len(self._chains)), strict=True))
            with self._pace.measuring(budget, gain):
                found = list(workers.run(self._sampler, task, items, budget, count * self._round_seconds))
            kept = zip(*(own for _, own in found[:_DRAWN_CHAINS]), strict=True)
            self._kept = [*self._kept, *(np.array(each, dtype=state_type(self._problem)) for each in kept)]
            self._chains, self.sweeps = [chain for chain, _ in found], self.sweeps + count
            report()

    def _anneal_both_ways(self, budget: Budget) -> BidirectionalRun:
        """Spend ``budget`` on annealing both ways. The chains must have run."""
        problem, gibbs, workers = self._problem, self._sampler, current_workers()
        work = self._pace.price(budget.remaining, budget) * min(workers.planned(budget), 2)
        betas = np.linspace(0, 1, max(2, int(work / gibbs.sweep_seconds / 2)) + 1)
        start = independent_draws(problem, problem.unary_beliefs, 1, self._rng)[:, 0].astype(np.int32)
        items = list(zip((start, self._chains[0].states), (betas, betas[::-1]), seeds(self._rng, 2), strict=True))
        (forward, end), (backward, _) = workers.run(gibbs, _annealed, items, budget, work)
        totals = segment_log_sum(problem.unary, problem.state_starts[:-1], problem.state_owner)
        cooling, heating = (problem.constant + float(totals.sum()) + change for change in (forward, -backward))
        return BidirectionalRun(len(betas), cooling, heating, cooling if problem.score(end) > -math.inf else -math.inf)

    @property
    def _sampler(self) -> SiteGibbs:
        self._gibbs = self._gibbs or SiteGibbs(self._problem, _PENALTY + _strongest_pull(self._problem))
        return self._gibbs


def started_chains(session: Session, capacity: int, rng: np.random.Generator, budget: Budget | None) -> Chains:
    """Return chains that start from draws of the bound. If there is ample time, a lower bound comes first."""
    problem, clock = session.solver.problem, budget or Budget()
    clock.check()
    if clock.remaining > python_seconds(problem) / 2:
        session.improve_lower_bound(budget.within(TRIAL_SHARE) if budget else Budget(work=SHORT_WORK), settle=False)
    draws = bound_draws(session, _DRAWN_CHAINS, rng, clock.within(PREPARATION_SHARE))
    return Chains(problem, session.presolved.postsolve_samples(draws, rng), capacity, rng)


def _strongest_pull(problem: Problem) -> float:
    """Return the most that the other tables can gain when one variable moves into a zero."""
    if not problem.has_zeros:
        return 0.0
    pulls, is_near_zero = np.zeros(len(problem.cards)), np.zeros(len(problem.cards), dtype=bool)
    for group in problem.groups:
        np.add.at(pulls, group.scopes, np.maximum(group.peaks - group.troughs, 0.0)[:, None])
        is_near_zero[group.scopes[group.with_zeros]] = True
    return float(pulls.max(where=is_near_zero, initial=0.0))


def _swept(
    sweeps: range, spacing: int, gibbs: SiteGibbs, item: tuple[_Chain, int], budget: Budget
) -> tuple[_Chain, list[IntArray]]:
    """Return a chain after these sweeps, and its states after every so many."""
    chain, rng, kept = _Chain(item[0].states.copy(), item[0].mean.copy()), np.random.default_rng(item[1]), []
    for sweep in sweeps:
        gibbs.sweep(chain.states, 1.0, rng, budget, chances=chain.mean, freshness=2 / (sweep + 2))
        kept += [chain.states.copy()] if sweep % spacing == 0 else []
    return chain, kept


def _annealed(gibbs: SiteGibbs, item: tuple[IntArray, FloatArray, int], budget: Budget) -> tuple[float, IntArray]:
    """Return the log of the importance weight of one run through some inverse temperatures, and its last states."""
    states, betas, rng = item[0].copy(), item[1], np.random.default_rng(item[2])
    energy, log_weight = gibbs.energy(states), 0.0
    for beta, step in zip(betas[1:].tolist(), np.diff(betas).tolist(), strict=True):
        log_weight += step * energy
        energy += gibbs.sweep(states, beta, rng, budget)
    return log_weight, states
