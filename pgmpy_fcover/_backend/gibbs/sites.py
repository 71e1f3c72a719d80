"""Compiled Gibbs sweeps over one assignment, for models on which a batch of particles would take too long."""

import numpy as np

from ..kernels.compiling import compiled
from ..kernels.gibbs import SiteArrays, sweep
from ..model.arrays import FloatArray, IntArray, chunks_of, joined
from ..model.flat import flat_scopes, flat_tables
from ..model.graph import factors_around
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from ..runtime.workers import Payload
from .couplings import couplings_of, is_binary_pair, with_penalty

# A kernel reads about this many entries between two checks of the deadline.
_READS_AT_ONCE = 2**20
# A repair has this many rounds, and is tried if they redraw no more variables than one sweep does.
_REPAIRS = 30
_NO_CHANCES = np.zeros(0, dtype=np.float32)


class SiteGibbs:
    """As `Gibbs`, for ``int32`` states of all variables. It copies no table but those of binary pairs."""

    def __init__(self, problem: Problem, penalty: float) -> None:
        self.payload = Payload(SiteGibbs, problem, penalty)
        self._groups = [(group, group.troughs - penalty) for group in problem.groups if group.scopes.shape[1] > 1]
        pairs = [with_penalty(group, penalty) for group, _ in self._groups if is_binary_pair(group)]
        others = Problem(problem.cards, tuple(group for group, _ in self._groups if not is_binary_pair(group)), 0.0)
        (starts, scopes), (offsets, scales, values) = flat_scopes(others), flat_tables(others)
        around, cards = factors_around(others), problem.cards
        couplings, biases = couplings_of(pairs, np.arange(len(cards)), len(cards))
        self._arrays = SiteArrays(
            cards.astype(np.int32),
            problem.state_starts,
            problem.unary,
            biases,
            couplings.indptr.astype(np.uint32),
            couplings.indices.astype(np.uint32),
            couplings.data,
            around.indptr.astype(np.intp),
            around.indices.astype(np.int32),
            starts,
            scopes.astype(np.int32),
            offsets,
            scales,
            joined([floors for group, floors in self._groups if not is_binary_pair(group)], float),
            values,
            np.zeros(cards.max(initial=1)),
            np.zeros(cards.max(initial=1)),
        )
        reads = np.diff(around.indptr) * (cards + 6) + np.diff(couplings.indptr) // 2 + 4 * cards
        self._chunks = list(chunks_of(reads, _READS_AT_ONCE))
        self.sweep_seconds = prices.CALLS + prices.STREAMED * float(reads.sum())

    def energy(self, states: IntArray) -> float:
        return sum(
            float(np.maximum(tables[(np.arange(len(scopes)), *states[scopes].T)], floors).sum())
            for (scopes, tables), floors in self._groups
        )

    def sweep(
        self,
        states: IntArray,
        beta: float,
        rng: np.random.Generator,
        budget: Budget,
        *,
        chances: FloatArray = _NO_CHANCES,
        freshness: float = 0.0,
        cools_unary: bool = False,
    ) -> float:
        """Redraw every variable in place, and return the change in energy.

        ``chances`` is a ``float32`` running mean of the distributions that are drawn from, which weigh ``freshness``.
        """
        budget.charge(self.sweep_seconds)
        change, betas = 0.0, (float(beta), float(beta) if cools_unary else 1.0)
        for chunk in self._chunks:
            budget.check()
            uniform, run = rng.random(chunk.stop - chunk.start), compiled(sweep, budget)
            change += run(self._arrays, states, *betas, uniform, chances, freshness, chunk.start, chunk.stop)
        return change

    def repair(self, states: IntArray, beta: float, rng: np.random.Generator, budget: Budget) -> None:
        """Redraw the variables of the tables that are at a zero, in place, while there are a few (min-conflicts)."""
        groups = [group for group, _ in self._groups if group.with_zeros.any()]
        for _ in range(_REPAIRS):
            budget.check()
            broken = [
                scopes[tables[(np.arange(len(scopes)), *states[scopes].T)] == -np.inf].ravel()
                for scopes, tables in groups
            ]
            if not 0 < len(variables := np.unique(joined(broken))) < len(states) / _REPAIRS:
                return
            budget.charge(self.sweep_seconds)
            for v in rng.permutation(variables).tolist():
                compiled(sweep, budget)(self._arrays, states, beta, beta, rng.random(1), _NO_CHANCES, 0.0, v, v + 1)
