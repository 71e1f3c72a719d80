"""The sampling schedule: try the samplers briefly, and give the time to the one that does best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..minibucket.proposal import PortableProposal
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import SIDE_MEMORY, TRIAL_SHARE
from ..runtime.budget import Budget
from ..runtime.workers import current_workers
from .bethe import Beliefs, propagate_beliefs
from .pool import Pool
from .samplers import (
    AnnealingSampler,
    RunLog,
    RunRequest,
    Sampler,
    SequentialSampler,
    independent_trials,
    round_size,
    seeds,
)

# Each sampler's trial has this many runs.
_TRIAL_RUNS = 4
# Annealing gets no trial if sequential Monte Carlo is expected to end with a standard error under this.
_GOOD_ERROR = 0.06
# Independent weights give the interval its upper end. They get this share of the time, if they can be expected to.
_WEIGHTS_SHARE = 0.35
# Rejection control makes about this many independent trials for the price of one whole particle.
_TRIALS_PER_PARTICLE = 10
# Runs are made long enough for this variance in ln Z, within this range of the number of runs.
_RUN_VARIANCE = 0.15
_FEWEST_RUNS, _MOST_RUNS = 7, 28
# If even one run of all the time would have more variance than this, two long runs and belief propagation are tried.
_HOPELESS_VARIANCE = 4.0
# Sampling ends early at this standard error, after this many runs.
_NEGLIGIBLE_ERROR = 1e-4
_ENOUGH_RUNS = 64
# An estimate this many nats under the upper bound may have missed a mode, so a lower bound is computed as a check.
_UNCHECKED_GAP = 13.0


class Job(NamedTuple):
    """One call's proposal and time. ``report`` is called after each run."""

    proposal: PortableProposal
    budget: Budget
    report: Callable[[], None]
    # Without an interval to give, there is no use for independent weights, beliefs or a check.
    wants_interval: bool = True
    leaves_time_for_check: bool = False
    # The share of an interval's risk that this call's runs may take.
    risk_share: float = 0.0


class Estimator:
    """All runs on one problem from one seed."""

    def __init__(self, problem: Problem, max_bytes: float, capacity: int, rng: np.random.Generator) -> None:
        self.problem, self._max_bytes, self._rng = problem, SIDE_MEMORY * max_bytes, rng
        self.pools = {sampler.name: Pool(problem, capacity) for sampler in (SequentialSampler, AnnealingSampler)}
        self.beliefs: Beliefs | None = None
        self._logs: list[tuple[float, RunLog]] = []
        self.wants_check = False

    @property
    def leader(self) -> str:
        """The sampler whose runs agree, and come out highest, with the least error."""
        first, second = self.pools
        one, other = self.pools.values()
        if one.runs_agree != other.runs_agree and not self.are_in_conflict:
            return first if one.runs_agree else second
        if one.runs_agree and other.runs_agree and not self.are_in_conflict:
            return first if one.standard_error <= other.standard_error else second
        return first if one.typical_log >= other.typical_log else second

    @property
    def pool(self) -> Pool:
        return self.pools[self.leader]

    @property
    def are_in_conflict(self) -> bool:
        """Whether a sampler whose runs agree is clearly below most runs of the other."""
        one, other = self.pools.values()
        return any(
            low.runs_agree and high.typical_log > low.log_estimate + 1 + 4 * low.standard_error
            for low, high in ((one, other), (other, one))
        )

    def limits(self, confidence: float) -> tuple[float, float]:
        """Return limits that both hold ln Z with at least that probability."""
        found = [log.limits((1 - confidence) * share) for share, log in self._logs]
        return max((low for low, _ in found), default=-math.inf), min((high for _, high in found), default=math.inf)

    def improve(self, job: Job) -> None:
        budget, total = job.budget, job.budget.remaining
        self._logs.append((job.risk_share, RunLog(job.proposal.log_ceiling)))
        sampler = self._choose_sampler(job, total)
        pool = self.pools[sampler.name]
        gap = job.proposal.log_ceiling - max(pool.log_estimate, pool.typical_log)
        if job.wants_interval:
            self._draw_independent_weights(job, gap, budget.part(_WEIGHTS_SHARE * total))
            if self._variance(sampler, budget, total) > _HOPELESS_VARIANCE and self.beliefs is None:
                self.beliefs = propagate_beliefs(self.problem, self._max_bytes, budget.part(TRIAL_SHARE * total))
        self.wants_check = job.leaves_time_for_check and gap > _UNCHECKED_GAP
        spared = TRIAL_SHARE * total * self.wants_check
        self._run_until_done(job, sampler, budget.part(budget.remaining - spared))

    def _choose_sampler(self, job: Job, total: float) -> Sampler:
        samplers: list[Sampler] = [SequentialSampler(job.proposal, self._max_bytes)]
        self._try(job, samplers[0], job.budget.part(TRIAL_SHARE * total))
        is_good = self._variance(samplers[0], job.budget, total / 2) <= _GOOD_ERROR**2
        if not is_good and Gibbs.table_bytes(self.problem) <= self._max_bytes:
            samplers.append(AnnealingSampler(self.problem, self._max_bytes))
            self._try(job, samplers[1], job.budget.part(TRIAL_SHARE * total))
        return max(samplers, key=self._promise)

    def _promise(self, sampler: Sampler) -> float:
        """Return the median of a trial's runs, less their spread. Runs that miss modes are low, and differ."""
        pool = self.pools[sampler.name]
        return pool.typical_log - min(pool.standard_error, 1.0)

    def _try(self, job: Job, sampler: Sampler, budget: Budget) -> None:
        workers = current_workers()
        if workers.planned(budget) > 1:
            seconds = budget.remaining
            workers.deliver(sampler.engine, budget)
            budget = job.budget.part(seconds)
        for done in range(_TRIAL_RUNS):
            price = min(sampler.pace.price(budget.remaining, budget) / (_TRIAL_RUNS - done), sampler.easy_price)
            if done and price < sampler.least_price / 2:
                break
            self._run(job, sampler, price, workers.planned(budget), budget)

    def _draw_independent_weights(self, job: Job, gap: float, budget: Budget) -> None:
        proposal, log = job.proposal, self._logs[-1][1]
        trials = _TRIALS_PER_PARTICLE * current_workers().planned(budget) * budget.remaining / proposal.particle_seconds
        if trials > 1 and math.log(trials) > gap:
            batches = independent_trials(proposal, self._max_bytes, self._rng, budget, keeps_states=False)
            for count, weights, _ in batches:
                log.weights = log.weights.with_more(weights, count - len(weights))
                job.report()

    def _run_until_done(self, job: Job, sampler: Sampler, budget: Budget) -> None:
        pool, seconds, workers = self.pools[sampler.name], budget.remaining, current_workers().planned(budget)
        while len(pool) < _ENOUGH_RUNS or pool.standard_error > _NEGLIGIBLE_ERROR:
            total, left = (sampler.pace.price(each, budget) for each in (seconds, budget.remaining))
            is_hopeless = _HOPELESS_VARIANCE * workers * total < pool.unit_variance < math.inf
            longest = total / (math.ceil((2 if is_hopeless else _FEWEST_RUNS) / workers) + TRIAL_SHARE)
            price = max(pool.unit_variance / _RUN_VARIANCE, min(workers * total / _MOST_RUNS, sampler.easy_price))
            price = longest if sampler.wants_long_runs else price
            price = max(min(price, longest, sampler.most_price), sampler.least_price)
            if left < max(price / 2, sampler.least_price):
                break
            count = round_size(sampler.pace.seconds(price, budget), budget)
            self._run(job, sampler, min(price, left / (1 + TRIAL_SHARE)), count, budget)

    def _variance(self, sampler: Sampler, budget: Budget, seconds: float) -> float:
        """Return the variance in ln Z to expect from so many seconds of a sampler."""
        price = current_workers().planned(budget) * sampler.pace.price(seconds, budget)
        return self.pools[sampler.name].unit_variance / max(price, prices.STREAMED)

    def _run(self, job: Job, sampler: Sampler, price: float, count: int, budget: Budget) -> None:
        """Make one round of runs. Each is weighted by its planned price, which does not depend on its outcome."""
        pool, price = self.pools[sampler.name], min(max(price, sampler.least_price), sampler.most_price)
        summariser = pool.summariser
        requests = [RunRequest(price, seed, summariser) for seed in seeds(self._rng, count)]
        with sampler.pace.measuring(budget, current_workers().planned(budget)):
            for summary in sampler.runs(requests, budget):
                self._logs[-1][1].runs[sampler.name].append(summary.log_estimate)
                pool.add(summary)
                job.report()
