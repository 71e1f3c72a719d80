"""A dense pairwise model as an exponential family. Moments are stacked as ``theta`` is, and hold marginals."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..gibbs.potts import PottsGibbs
from ..model.arrays import FloatArray, IntArray, sum_by
from ..planned.layout import Layout
from ..runtime import prices
from ..runtime.budget import Budget
from .family import Family, GibbsChains
from .preconditioner import CAUTION
from .rows import Mapper, Rows
from .stacked import StackedModel

# The preconditioner undoes the correlations along this many principal components, found by so many power iterations.
_COMPONENTS, _POWER_ITERATIONS = 64, 4
# The kurtosis that the preconditioner remembers keeps this share of its logarithm at each step.
_MEMORY = 0.9
# A step passes over the matrix about this many times.
_PASSES = 12


class _PrincipalAxes(NamedTuple):
    """The leading principal components of the states' indicators, each of which is first divided by its ``roots``."""

    vectors: FloatArray
    variances: FloatArray
    roots: FloatArray

    @property
    def loadings(self) -> FloatArray:
        """What each state adds to a row's position along each component."""
        return self.vectors / self.roots[:, None]


class PottsFamily(StackedModel, Family):
    """``counts`` are the data's, with its empty cells filled, and ``rarest`` is the share of a state that is unseen."""

    sweeps = 4
    cold_chains = 1

    def __init__(
        self, layout: Layout, rows: Rows, ridge: float, counts: FloatArray, rarest: float, mapper: Mapper
    ) -> None:
        super().__init__(layout, mapper)
        cards, owner = layout.cards, self._owner
        is_pair, has_own = np.zeros((len(cards), len(cards)), dtype=bool), np.zeros(len(cards))
        for scope in layout.scopes:
            if len(scope) == 2:
                is_pair[scope] = is_pair[scope[::-1]] = True
            else:
                has_own[scope] = 1
        self._mask = is_pair.repeat(cards, axis=0).repeat(cards, axis=1)
        self._degrees = np.maximum(is_pair.sum(axis=1) + has_own, 1)[owner]
        # The least penalty spreads a field over its variable's tables, in inverse proportion to their sizes.
        # This is the part that a table over the variable alone would get.
        self._field_share = 1 / np.maximum(is_pair @ (1 / cards) + has_own, 1 / cards.max())[owner]
        data = self.moments_of(counts)
        self._means = ((data[-1] + rarest) / sum_by(owner, data[-1] + rarest)[owner]).astype(np.float32)
        curvatures = np.maximum(data[:-1], np.outer(self._means, self._means))
        self._inverse_curvatures = self._mask / (curvatures + np.float32(max(ridge, CAUTION * rarest)))
        self.rows, self.ridge, self._kurtoses = rows, ridge, np.ones(1)
        self.moments_price, self.sample_bytes = 2 * self.one_hot.price + self.one_hot.softmax_price, 12.0 * len(owner)
        self.step_price = 3 * prices.GROUP + _PASSES * prices.STREAMED * data.size

    @property
    def independent(self) -> FloatArray:
        """The layout's parameters for independent variables with the data's marginals."""
        theta = np.zeros((len(self._owner) + 1, len(self._owner)))
        logs = np.log(self._means, dtype=float)
        theta[-1] = logs - (sum_by(self._owner, logs) / self.layout.cards)[self._owner]
        return self.parameters_of(theta)

    def shortest(self, parameters: FloatArray) -> FloatArray:
        """Return the layout's parameters that give the same distribution with the least penalty."""
        return self.parameters_of(self._in_gauge(self._stacked(parameters, np.float64)))

    def parameters_of(self, theta: FloatArray) -> FloatArray:
        return self._unstacked(self._tables(theta))

    def moments_of(self, counts: FloatArray) -> FloatArray:
        moments = self._stacked(counts, np.float32)
        moments[-1] = moments.sum(axis=0, dtype=float) / self._degrees
        return moments

    def counts_of(self, moments: FloatArray) -> FloatArray:
        return self._unstacked(moments)

    def dot(self, one: FloatArray, other: FloatArray) -> float:
        # Each pair is in the square twice.
        return float(np.vdot(one, other) + one[-1] @ other[-1]) / 2

    def scores(self, theta: FloatArray, states: IntArray, budget: Budget) -> FloatArray:
        return self.one_hot.scores(theta, states, self.one_hot.fields(theta, states, budget))

    def weighted_chains(self, theta: FloatArray, states: IntArray, budget: Budget) -> GibbsChains:
        """Favour the tails of the first principal component, where a common cause makes rare modes."""
        loadings = self._axes.loadings[:, 0] / np.sqrt(2 * self._axes.variances[0])
        loadings -= (loadings @ self._means) / len(states)
        return PottsGibbs(self.one_hot, theta, states, loadings, self._mapper, budget)

    def moments(self, theta: FloatArray, samples: Rows, budget: Budget) -> FloatArray:
        states, weights = np.ascontiguousarray(samples.states, np.int32), samples.weights
        self.one_hot.conditionals(states, chances := self.one_hot.fields(theta, states, budget), weights, budget)
        return self.conditional_moments(Rows(states, weights), chances, budget)

    def conditional_moments(self, rows: Rows, chances: FloatArray, budget: Budget) -> FloatArray:
        """Return moments in which either variable of a pair is replaced by its conditional (Rao-Blackwellisation).

        ``chances`` are the conditional distributions times their rows' weights.
        """
        size, products = len(self._owner), self.one_hot.transposed_product(rows.states, chances, budget)
        moments = np.empty((size + 1, size), np.float32)
        np.add(products, products.T, out=moments[:-1])
        moments[:-1] *= self._mask
        moments[-1] = chances.sum(axis=0, dtype=float) + rows.weights @ self.indicators(rows.states)
        moments /= 2
        return moments

    def penalty_gradient(self, theta: FloatArray) -> FloatArray:
        tables = self._tables(theta)
        tables *= self.ridge
        return tables

    def direction(self, gradient: FloatArray, samples: Rows | None = None) -> FloatArray:
        """Take Newton's step for a Gaussian with the data's means and leading principal components.

        Its Hessian for the couplings of centred variables is the Kronecker square of their covariance. A rare mode
        makes the true Hessian far larger along a component, which the kurtosis of the samples shows.
        """
        (vectors, variances, roots), loadings, means = self._axes, self._axes.loadings, self._means
        kurtoses = np.ones(1)
        if samples is not None:
            squares = (self.indicators(samples.states) @ loadings - means @ loadings) ** 2 / variances
            kurtoses = np.maximum(np.average(squares**2, axis=0, weights=samples.weights) / 3, 1)
            self._kurtoses = self._kurtoses**_MEMORY * kurtoses ** (1 - _MEMORY)
            kurtoses = np.maximum(kurtoses, self._kurtoses)
        # The penalty curves alike in all directions, so a strong one leaves less to undo.
        typical = (means @ vectors**2) ** 2
        stiffness = (variances**2 * kurtoses * typical + self.ridge) / (typical + self.ridge)
        removed = vectors * roots[:, None] * (1 - stiffness**-0.25).astype(np.float32)
        square = (step := gradient.copy())[:-1]
        _add_both_ways(square, means[:, None], -gradient[-1][:, None])
        _transform(square, removed, loadings)
        square *= self._inverse_curvatures
        _transform(square, loadings, removed)
        square *= self._mask
        step[-1] = (
            gradient[-1] / roots**2 - loadings @ ((1 - 1 / variances) * (gradient[-1] @ loadings)) - square @ means
        )
        return self._in_gauge(step)

    def summaries(self, budget: Budget) -> Iterator[tuple[str, FloatArray]]:
        for name, loadings in zip(("first", "second"), self._axes.loadings.T, strict=False):
            loadings -= sum_by(self._owner, loadings * self._means)[self._owner]
            linear, quadratic = np.zeros((2, len(loadings) + 1, len(loadings)), np.float32)
            linear[-1] = loadings
            np.multiply(np.outer(loadings, loadings), self._mask, out=quadratic[:-1])
            yield f"mean along the data's {name} principal component", linear
            yield f"variance along the data's {name} principal component", quadratic

    def indicators(self, states: IntArray) -> csr_array:
        """Return a one-hot row for each column of states."""
        seen, starts = (self._starts[:-1, None] + states).T.ravel(), len(states) * np.arange(len(states.T) + 1)
        return csr_array((np.ones(len(seen), np.float32), seen, starts), (len(states.T), len(self._owner)))

    @functools.cached_property
    def _axes(self) -> _PrincipalAxes:
        roots, weights = np.sqrt(self._means + self.ridge * self._field_share), self.rows.weights
        rows = self.indicators(self.rows.states).astype(float)
        rows.data /= roots[rows.indices]
        vectors = np.random.default_rng(0).normal(size=(len(roots), min(_COMPONENTS, len(roots))))
        for _ in range(_POWER_ITERATIONS):
            positions = rows @ vectors
            vectors = np.linalg.qr(rows.T @ (weights[:, None] * (positions - weights @ positions)))[0]
        positions = rows @ vectors - weights @ rows @ vectors
        variances, rotation = np.linalg.eigh(positions.T @ (weights[:, None] * positions))
        found = (vectors @ rotation)[:, ::-1], np.maximum(variances[::-1], 1), roots
        return _PrincipalAxes(*(array.astype(np.float32) for array in found))

    def _tables(self, theta: FloatArray) -> FloatArray:
        """Return the stacked tables that have the least penalty."""
        tables = theta.copy()
        tables[-1] *= self._field_share
        _add_both_ways(tables[:-1], tables[-1][:, None], (1 / self.layout.cards[self._owner, None]).astype(theta.dtype))
        tables[:-1] *= self._mask
        return tables


def _add_both_ways(square: FloatArray, left: FloatArray, right: FloatArray) -> None:
    """Add ``left @ right.T`` and its transpose in place."""
    square += np.hstack([left, right]) @ np.hstack([right, left]).T


def _transform(square: FloatArray, left: FloatArray, right: FloatArray) -> None:
    """Replace a symmetric matrix M by ``T @ M @ T.T``, where ``T = I - left @ right.T``."""
    product = square @ right
    _add_both_ways(square, left, left @ (right.T @ product) / 2 - product)
