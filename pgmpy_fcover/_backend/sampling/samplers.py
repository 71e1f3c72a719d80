"""The samplers behind one interface, and the record of their runs that limits at a confidence rest on."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..minibucket.proposal import PortableProposal
from ..model.arrays import FloatArray, IntArray
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE, TRIAL_SHARE
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from ..runtime.workers import ROUND_SECONDS, Portable, current_workers
from .annealing import Annealer
from .confidence import WeightCounts, lower_limit, mean_lower_limit, mean_upper_limit
from .pool import RunSummary, Summariser
from .sequential import independent_run, resampling_run

# Fewer particles than this save no time, since NumPy's calls cost more than they do.
_FEWEST_PARTICLES = 64
# More particles than this miss the caches, so they are used only where smaller runs would not agree.
_CACHED_PARTICLES = 2**15
_MOST_PARTICLES = 2**20
# Independent trials run in batches whose size doubles within this range.
_FIRST_TRIALS, _MOST_TRIALS = 2**10, 2**17
# Without a time limit, this many runs are planned at once, so that the number of workers changes no result.
_COUNTED_ROUND = 4

Path = tuple[FloatArray, FloatArray]


class RunRequest(NamedTuple):
    """All that one run depends on."""

    price: float
    seed: int
    summariser: Summariser


class Sampler(ABC):
    """Makes independent runs, each with an unbiased estimate of Z."""

    name: str
    engine: Portable
    # The priced seconds of the smallest run, of the largest that is still efficient, and of the largest that fits.
    least_price: float
    easy_price: float
    most_price: float = math.inf
    wants_long_runs = False

    def __init__(self) -> None:
        self.pace = Pace()

    @abstractmethod
    def runs(self, requests: list[RunRequest], budget: Budget) -> Iterator[RunSummary]:
        """Yield the runs in order, so that a deadline drops none but the last."""


class SequentialSampler(Sampler):
    name = "sequential Monte Carlo"

    def __init__(self, proposal: PortableProposal, max_bytes: float) -> None:
        super().__init__()
        self.engine = self._proposal = proposal
        most = int(max(_FEWEST_PARTICLES, min(_MOST_PARTICLES, max_bytes / proposal.particle_bytes)))
        counts = _FEWEST_PARTICLES, min(most, _CACHED_PARTICLES), most
        self.least_price, self.easy_price, self.most_price = map(self._price, counts)

    def runs(self, requests: list[RunRequest], budget: Budget) -> Iterator[RunSummary]:
        return current_workers().run(self._proposal, _resample, requests, budget, _price_of(requests, budget))

    def _price(self, count: int) -> float:
        return self._proposal.fixed_seconds + count * self._proposal.particle_seconds


class AnnealingSampler(Sampler):
    name = "annealing"

    def __init__(self, problem: Problem, max_bytes: float) -> None:
        super().__init__()
        self.engine = self._annealer = Annealer(problem, max_bytes)
        self.least_price, self.easy_price = self._annealer.least_price, self._annealer.easy_price
        self.wants_long_runs = self._annealer.wants_long_runs

    def runs(self, requests: list[RunRequest], budget: Budget) -> Iterator[RunSummary]:
        annealer, task = self._annealer, functools.partial(_anneal, self._annealer.path)
        for summary, path in current_workers().run(annealer, task, requests, budget, _price_of(requests, budget)):
            annealer.path = path
            yield summary


def round_size(seconds: float, budget: Budget) -> int:
    """Return how many runs of so many seconds each to plan at once: enough that no worker waits much."""
    if budget.is_counted:
        return int(max(1, min(_COUNTED_ROUND, budget.remaining / seconds)))
    workers = current_workers().planned(budget)
    each = math.ceil(min(4 * ROUND_SECONDS, MAIN_SHARE * budget.remaining) / max(seconds, prices.SETUP))
    return 1 if workers == 1 else workers * max(each, 1)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**63, size=count).tolist()


def independent_trials(
    proposal: PortableProposal, max_bytes: float, rng: np.random.Generator, budget: Budget, *, keeps_states: bool
) -> Iterator[tuple[int, FloatArray, IntArray]]:
    """Spend ``budget`` on batches of trials. Yield each one's size, its positive weights and their states."""
    size, workers = proposal.particle_bytes if keeps_states else proposal.trial_bytes, current_workers()
    most = int(max(_FEWEST_PARTICLES, min(_MOST_TRIALS, max_bytes / size)))
    affordable = TRIAL_SHARE * budget.remaining / max(proposal.particle_seconds, prices.STREAMED)
    count, taken = int(max(_FEWEST_PARTICLES, min(_FIRST_TRIALS, most, affordable))), 0.0
    while budget.remaining > taken:
        before, width = budget.spent, workers.planned(budget)
        batches = round_size(taken, budget) if taken else width
        task = functools.partial(_try, count, keeps_states)
        for weights, states in workers.run(proposal, task, seeds(rng, batches), budget, batches * taken or math.inf):
            yield count, weights, states
        taken = (budget.spent - before) * width / batches
        if 2 * count <= most and taken < TRIAL_SHARE * budget.remaining:
            count, taken = 2 * count, 2 * taken


def _price_of(requests: list[RunRequest], budget: Budget) -> float:
    """Return the price that decides whether workers are used. Under a time limit, runs were planned for them."""
    return sum(request.price for request in requests) if budget.is_counted else math.inf


def _resample(proposal: PortableProposal, request: RunRequest, budget: Budget) -> RunSummary:
    rng = np.random.default_rng(request.seed)
    count = round((request.price - proposal.fixed_seconds) / proposal.particle_seconds)
    return request.summariser.summary(resampling_run(proposal, count, rng, budget), request.price, rng)


def _anneal(path: Path, annealer: Annealer, request: RunRequest, budget: Budget) -> tuple[RunSummary, Path]:
    rng, annealer.path = np.random.default_rng(request.seed), path
    return request.summariser.summary(annealer.run(request.price, rng, budget), request.price, rng), annealer.path


def _try(
    count: int, keeps_states: bool, proposal: PortableProposal, seed: int, budget: Budget
) -> tuple[FloatArray, IntArray]:
    return independent_run(proposal, count, np.random.default_rng(seed), budget, keeps_states=keeps_states)


@dataclass
class RunLog:
    """One call's runs by sampler, and its independent weights as shares of ``exp(log_ceiling)``."""

    log_ceiling: float
    runs: dict[str, list[float]] = field(
        default_factory=lambda: {SequentialSampler.name: [], AnnealingSampler.name: []}
    )
    weights: WeightCounts = field(default_factory=WeightCounts)

    def limits(self, risk: float) -> tuple[float, float]:
        """Return limits on ln Z. Each gets half of the risk, and the lower one shares its half among its sources."""
        each = risk / 2 / (len(self.runs) + 1)
        lows = [lower_limit(logs, each) for logs in self.runs.values()]
        if not self.weights.trials:
            return max(lows), math.inf
        lows.append(self.log_ceiling + mean_lower_limit(self.weights, each))
        return max(lows), self.log_ceiling + mean_upper_limit(self.weights, risk / 2)
