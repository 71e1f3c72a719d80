"""The sampling schedule: try the samplers briefly, and give the time to the one that does best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..minibucket.proposal import PortableProposal
from ..model.problem import Problem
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

# Each sampler's trial is this many runs, in this share of the time.
_TRIAL_RUNS, _TRIAL_SHARE = 4, 0.1
# Annealing gets no trial if the first sampler is set to end with a standard error under this.
_GOOD_ERROR = 0.06
# Independent weights give the interval its upper end. They get this share of the time if, at this many trials for
# the price of one whole particle, they can expect a total weight of 1 or more.
_WEIGHTS_SHARE, _TRIALS_PER_PARTICLE = 0.35, 10
# Runs are made long enough for this variance in ln Z. More runs narrow the interval, and fewer suit a hard model.
_RUN_VARIANCE, _MOST_RUNS, _FEWEST_RUNS = 0.15, 28, 7
# If one run of all the time would have more variance than this, a few long ones do best, or else beliefs.
_HOPELESS_VARIANCE, _HOPELESS_RUNS, _BELIEFS_SHARE = 4.0, 2, 0.15
# The last run is planned to end with this share of its time to spare.
_MARGIN = 0.15
# Nothing is gained below this standard error, after this many runs.
_NEGLIGIBLE_ERROR, _ENOUGH_RUNS = 1e-4, 64
# Particles may take this share of the memory limit, beside the proposal's tables.
_PARTICLE_MEMORY = 1 / 4
# Past this many nats under the ceiling, nothing rules out a mode that all runs missed, so time is left for a check.
_UNCHECKED_GAP, _CHECK_SHARE = 13.0, 0.15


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
        self.problem, self._max_bytes, self._rng = problem, _PARTICLE_MEMORY * max_bytes, rng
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
                self.beliefs = propagate_beliefs(self.problem, self._max_bytes, budget.part(_BELIEFS_SHARE * total))
        self.wants_check = job.leaves_time_for_check and gap > _UNCHECKED_GAP
        spared = _CHECK_SHARE * total * self.wants_check
        self._run_out_the_time(job, sampler, budget.part(budget.remaining - spared))

    def _choose_sampler(self, job: Job, total: float) -> Sampler:
        samplers: list[Sampler] = [SequentialSampler(job.proposal, self._max_bytes)]
        self._try(job, samplers[0], job.budget.part(_TRIAL_SHARE * total))
        is_good = self._variance(samplers[0], job.budget, total / 2) <= _GOOD_ERROR**2
        if not is_good and Gibbs.table_bytes(self.problem) <= self._max_bytes:
            samplers.append(AnnealingSampler(self.problem, self._max_bytes))
            self._try(job, samplers[1], job.budget.part(_TRIAL_SHARE * total))
        return max(samplers, key=self._promise)

    def _promise(self, sampler: Sampler) -> float:
        """Return what a trial's runs typically gave, less their spread. Runs that fail fall short, and differ."""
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
            for count, weights, _ in independent_trials(
                proposal, self._max_bytes, self._rng, budget, keeps_states=False
            ):
                log.weights = log.weights.with_more(weights, count - len(weights))
                job.report()

    def _run_out_the_time(self, job: Job, sampler: Sampler, budget: Budget) -> None:
        pool, seconds, workers = self.pools[sampler.name], budget.remaining, current_workers().planned(budget)
        while len(pool) < _ENOUGH_RUNS or pool.standard_error > _NEGLIGIBLE_ERROR:
            total, left = (sampler.pace.price(each, budget) for each in (seconds, budget.remaining))
            is_hopeless = _HOPELESS_VARIANCE * workers * total < pool.unit_variance < math.inf
            longest = total / (math.ceil((_HOPELESS_RUNS if is_hopeless else _FEWEST_RUNS) / workers) + _MARGIN)
            price = max(pool.unit_variance / _RUN_VARIANCE, min(workers * total / _MOST_RUNS, sampler.easy_price))
            price = longest if sampler.wants_long_runs else price
            price = max(min(price, longest, sampler.most_price), sampler.least_price)
            if left < max(price / 2, sampler.least_price):
                break
            count = round_size(sampler.pace.seconds(price, budget), budget)
            self._run(job, sampler, min(price, left / (1 + _MARGIN)), count, budget)

    def _variance(self, sampler: Sampler, budget: Budget, seconds: float) -> float:
        """Return the variance in ln Z to expect from so many seconds of a sampler."""
        price = current_workers().planned(budget) * sampler.pace.price(seconds, budget)
        return self.pools[sampler.name].unit_variance / max(price, 1e-9)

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
