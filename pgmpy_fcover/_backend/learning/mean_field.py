"""Mean field on terms whose values change from call to call. The beliefs stay warm in between."""

import itertools

import numpy as np
from scipy.special import entr

from ..lower.mean_field import MeanField, by_arity
from ..minibucket.circuit import Terms, bytes_of, padded
from ..model.arrays import FloatArray, IntArray, ragged_range, starts_of, sum_by
from ..planned.peeling import graph_of_terms, local_minima
from ..runtime.budget import Budget


class WarmMeanField:
    """For any independent beliefs q, ``log(sum(exp(terms))) >= E_q[terms] + H(q)``.

    Each component counts with the ``weights`` of its variables, which are equal within it.
    """

    def __init__(self, cards: IntArray, terms: Terms, weights: FloatArray, budget: Budget) -> None:
        scopes, starts, graph = padded(terms.strides.indices, terms.arities), starts_of(cards), graph_of_terms(terms)
        self._blocks = by_arity([
            ((starts[scopes[which, : len(grid)].T][:, :, None] + grid[:, None]).reshape(len(grid), -1), values.ravel())
            for which, grid, values in terms.expanded(scopes, cards)
        ])  # fmt: skip
        keys, colours = np.random.default_rng(0).permutation(len(cards)).astype(float), np.zeros_like(cards)
        while len(variables := local_minima(graph, keys)):
            budget.check()
            keys[variables], colours[variables] = np.inf, colours.max() + 1
        self._ascent = MeanField(cards, self._blocks, np.unique(colours, return_inverse=True)[1])
        self._owner, self._weights = ragged_range(cards)[0], np.repeat(weights * (np.diff(graph.indptr) > 0), cards)
        self.beliefs: FloatArray = 1 / cards[self._owner]
        self.sweep_price = self._ascent.sweep_seconds
        self.nbytes = self._ascent.nbytes + bytes_of(*vars(self).values(), *itertools.chain(*self._blocks))

    def bound(self, values: FloatArray, sweeps: int, budget: Budget) -> tuple[float, FloatArray]:
        """Improve the beliefs, and return the bound and its gradient by the values."""
        beliefs, gradient = self._improved(values, sweeps, budget), np.zeros(len(values))
        for states, sources in self._blocks:
            gradient += sum_by(sources, beliefs[states].prod(axis=0) * self._weights[states[0]], len(values))
        return float(gradient @ values + self._weights @ entr(beliefs)), gradient

    def by_variable(self, values: FloatArray, sweeps: int) -> FloatArray:
        """Improve the beliefs, and return the bound in parts. A term counts for one of its variables."""
        beliefs = self._improved(values, sweeps, Budget())
        parts = entr(beliefs)
        for states, sources in self._blocks:
            parts += sum_by(states[0], beliefs[states].prod(axis=0) * values[sources], len(parts))
        return sum_by(self._owner, parts * self._weights)

    def _improved(self, values: FloatArray, sweeps: int, budget: Budget) -> FloatArray:
        for _ in range(sweeps):
            budget.check()
            self.beliefs = self._ascent.sweep(self.beliefs, values)
        return self.beliefs / sum_by(self._owner, self.beliefs)[self._owner]
