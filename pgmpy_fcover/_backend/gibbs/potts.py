"""Compiled Gibbs chains on a dense pairwise model, and the products with one-hot rows that they need.

``theta`` is ``float32``: a symmetric matrix of couplings between the states of all variables, with 0 within a
variable, and below it a row of fields. States are ``int32``, as ``(variables, rows)``.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..kernels import potts as kernels
from ..kernels.compiling import compiled
from ..model.arrays import FloatArray, IntArray, starts_of
from ..runtime import prices
from ..runtime.budget import Budget

# Up to this many states a variable, BLAS is quicker than a kernel that skips the zeros of one-hot rows.
_FEW_STATES = 4
# A kernel keeps about this many numbers in the cache, and works on at least this many columns or chains at once.
_CACHED, _NARROWEST = 2**17, 64
# A product makes about this many additions between two checks of the deadline.
_ADDITIONS_AT_ONCE = 2**29
# A product works on this many columns at a time.
_WIDTH = 1280


class OneHot:
    """Products with the matrix X that has a one-hot row for each column of states. Prices are for one row."""

    def __init__(self, cards: IntArray) -> None:
        self.starts, self.size, self.most_states = starts_of(cards), int(cards.sum()), int(cards.max())
        self._uses_blas = self.size <= _FEW_STATES * len(cards)
        self._additions = len(cards) * self.size
        self.price = prices.FLOP * self._additions + prices.GATHERED * len(cards)
        self.softmax_price = prices.GATHERED * (self.size + 2 * len(cards))
        self.sweep_price = self.softmax_price + prices.FLOP * self._additions

    def fields(self, theta: FloatArray, states: IntArray, budget: Budget) -> FloatArray:
        """Return the local field of every state in each row."""
        fields = np.tile(theta[-1], (states.shape[1], 1))
        for rows, own in self._batches(states, budget):
            if self._uses_blas:
                fields[rows] += self._matrix(own) @ theta[:-1]
            else:
                compiled(kernels.add_rows, budget)(self.starts, own, theta, fields[rows], False, _WIDTH)
        return fields

    def transposed_product(self, states: IntArray, values: FloatArray, budget: Budget) -> FloatArray:
        """Return ``X.T @ values``."""
        product = np.zeros((self.size, self.size), np.float32)
        for rows, own in self._batches(states, budget):
            if self._uses_blas:
                product += self._matrix(own).T @ values[rows]
            else:
                compiled(kernels.add_rows, budget)(self.starts, own, product, values[rows], True, _WIDTH)
        return product

    def scores(self, theta: FloatArray, states: IntArray, fields: FloatArray) -> FloatArray:
        """Return the rows' log scores, given their `fields`, in which each coupling counts twice."""
        seen = self.starts[:-1, None] + states
        return (fields.take(seen + self.size * np.arange(len(fields))) + theta[-1][seen]).sum(axis=0, dtype=float) / 2

    def conditionals(self, states: IntArray, fields: FloatArray, weights: FloatArray, budget: Budget) -> float:
        """Turn fields into weighted conditional distributions in place, and return the log pseudo-likelihood."""
        budget.check()
        budget.charge(self.softmax_price * len(weights))
        return float(compiled(kernels.conditionals, budget)(self.starts, states, fields, weights))

    def _batches(self, states: IntArray, budget: Budget) -> Iterator[tuple[slice, IntArray]]:
        budget.charge(prices.CALLS + self.price * states.shape[1])
        step = max(_ADDITIONS_AT_ONCE // self._additions, _NARROWEST)
        for start in range(0, states.shape[1], step):
            budget.check()
            yield slice(start, start + step), np.ascontiguousarray(states[:, start : start + step], np.int32)

    def _matrix(self, states: IntArray) -> FloatArray:
        matrix = np.zeros((states.shape[1], self.size), np.float32)
        matrix.reshape(-1)[self.starts[:-1, None] + states + self.size * np.arange(len(matrix))] = 1
        return matrix


class PottsGibbs:
    """Chains on ``exp(beta * score) * (1 + position**2)``, where a position is the sum of the states' ``loadings``.

    The second factor is umbrella sampling: it sends chains to rare modes that lie far out, and `weights` undoes it.
    """

    def __init__(
        self,
        one_hot: OneHot,
        theta: FloatArray,
        states: IntArray,
        loadings: FloatArray,
        mapper: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]],
        budget: Budget,
    ) -> None:
        self._one_hot, self._theta, self._loadings, self._mapper = one_hot, theta, loadings.astype(float), mapper
        self.states, self.fields = states, one_hot.fields(theta, states, budget)
        self.scores = one_hot.scores(theta, states, self.fields)
        self._positions = self._loadings[one_hot.starts[:-1, None] + states].sum(axis=0)

    @property
    def weights(self) -> FloatArray:
        return 1 / (1 + self._positions**2)

    def sweep(self, betas: FloatArray, rng: np.random.Generator, budget: Budget) -> None:
        one_hot, count = self._one_hot, len(betas)
        budget.charge(prices.CALLS + one_hot.sweep_price * count)
        model, chains = (one_hot.starts, self._theta, self._loadings), (self.states, self.fields, self.scores)
        noise = betas.astype(np.float32), rng.random(self.states.shape)
        step = max(_CACHED // one_hot.size, _NARROWEST)

        def move(first: int) -> None:
            budget.check()
            scratch, last = np.empty(one_hot.most_states), min(first + step, count)
            compiled(kernels.sweep, budget)(*model, *chains, self._positions, *noise, scratch, first, last)

        list(self._mapper(move, range(0, count, step)))
