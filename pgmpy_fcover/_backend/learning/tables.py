"""Any tables as an exponential family, with the layout's own parameters and Gibbs sweeps in NumPy."""

from collections.abc import Iterator

import numpy as np

from ..gibbs.sweeps import Gibbs
from ..model.arrays import CACHED_ENTRIES, TINY, FloatArray, IntArray
from ..model.draws import with_all_rows
from ..planned.layout import Layout
from ..runtime import prices
from ..runtime.budget import Budget
from .family import MOST_CHAINS, Family, GibbsChains
from .preconditioner import Preconditioner
from .rows import Mapper, Rows

# Chains move in two batches, so that two threads can share them.
_BATCHES = 2
# The leading principal component is found by this many power iterations.
_POWER_ITERATIONS = 4


class TableFamily(Family):
    # Most models that come here are sparse and mix well, so tempering gets a small part of the chains.
    cold_chains = 6

    def __init__(
        self, layout: Layout, rows: Rows, ridge: float, preconditioner: Preconditioner, mapper: Mapper
    ) -> None:
        self.layout, self.rows, self.ridge, self.mapper = layout, rows, ridge, mapper
        self._preconditioner, factors = preconditioner, len(layout.sizes)
        gibbs = Gibbs(layout.problem(np.zeros(layout.entry_count)), 0.0)
        self.colouring, self.sample_bytes = gibbs.colouring, 16.0 * len(layout.cards)
        self.sweep_price = gibbs.particle_seconds
        self.moments_price, self.calls_price = prices.GATHERED * factors, _BATCHES * gibbs.fixed_seconds
        # Between two draws, the chains sweep for about as long as counting their states takes.
        self.sweeps = max(1, round(self.moments_price / self.sweep_price))
        self.chain_count = min(2 * _BATCHES * CACHED_ENTRIES // len(layout.cards) + 1, MOST_CHAINS)
        loading = 4 * gibbs.fixed_seconds + prices.LISTED * factors + preconditioner.price
        self.step_price = loading + self.chain_count * self.moments_price

    def theta_of(self, parameters: FloatArray) -> FloatArray:
        return parameters

    def parameters_of(self, theta: FloatArray) -> FloatArray:
        return theta

    def moments_of(self, counts: FloatArray) -> FloatArray:
        return self.layout.pooled(counts)

    def counts_of(self, moments: FloatArray) -> FloatArray:
        return moments

    def dot(self, one: FloatArray, other: FloatArray) -> float:
        return float(one @ other)

    def penalty_gradient(self, theta: FloatArray) -> FloatArray:
        return self.ridge * theta

    def direction(self, gradient: FloatArray, samples: Rows | None = None) -> FloatArray:
        return self._preconditioner.step(self._preconditioner.gradient(gradient))

    def moments(self, theta: FloatArray, samples: Rows, budget: Budget) -> FloatArray:
        budget.charge(self.moments_price * len(samples.weights))
        return self.moments_of(self.layout.counts(*samples))

    def scores(self, theta: FloatArray, states: IntArray, budget: Budget) -> FloatArray:
        budget.charge(self.moments_price * states.shape[1])
        layout, logs = self.layout, theta[self.layout.parameter_of]
        return np.concatenate(
            [logs[layout.entries(states[:, rows])].sum(axis=0) for rows in layout.batches(len(states.T))]
        )

    def chains(self, theta: FloatArray, states: IntArray, budget: Budget) -> GibbsChains:
        return _TableChains(self, theta, states, budget)

    def summaries(self, budget: Budget) -> Iterator[tuple[str, FloatArray]]:
        states, weights = self.rows.thinned(self.chain_count, np.random.default_rng(0))
        theta: FloatArray = self._preconditioner.independent
        for _ in range(_POWER_ITERATIONS):
            budget.check()
            scores = self.scores(theta, states, budget)
            theta = self.moments_of(self.layout.counts(states, weights * (scores - weights @ scores)))
            theta /= np.abs(theta).max() + TINY
        yield "mean along the data's first principal component", theta


class _TableChains:
    def __init__(self, family: TableFamily, theta: FloatArray, states: IntArray, budget: Budget) -> None:
        problem = family.layout.problem(theta[family.layout.parameter_of])
        self._family, self._gibbs = family, Gibbs(problem, 0.0, colouring=family.colouring)
        self._unary, self._starts = problem.unary, problem.state_starts[:-1][problem.cards > 1, None]
        self._batches = [own.astype(float) for own in np.array_split(states[problem.cards > 1], _BATCHES, axis=1)]
        self._energies, self.weights = [*map(self._gibbs.energies, self._batches)], np.ones(states.shape[1])
        self.scores = np.concatenate([*map(self._scores, range(_BATCHES))])
        budget.charge(family.sweep_price * states.shape[1])

    @property
    def states(self) -> IntArray:
        return with_all_rows(self._gibbs.problem, np.hstack(self._batches), np.int32)

    def sweep(self, betas: FloatArray, rng: np.random.Generator, budget: Budget) -> None:
        budget.charge(self._family.calls_price + self._family.sweep_price * len(betas))
        rngs, parts = rng.spawn(_BATCHES), np.array_split(betas, _BATCHES)

        def moved(batch: int) -> FloatArray:
            states, clock = self._batches[batch], budget.uncharged()
            self._energies[batch] += self._gibbs.sweep(states, parts[batch], rngs[batch], clock, cools_unary=True)
            return self._scores(batch)

        self.scores = np.concatenate([*self._family.mapper(moved, range(_BATCHES))])

    def _scores(self, batch: int) -> FloatArray:
        seen = self._batches[batch].astype(np.intp)
        seen += self._starts
        return self._energies[batch] + self._unary.take(seen).sum(axis=0)
