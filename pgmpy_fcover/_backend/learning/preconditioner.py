"""A preconditioner: coordinates in which the likelihood curves about equally in every direction.

Tables overlap, so most changes to their entries change no probability, and the rest are strongly correlated. A
coordinate here is the coefficient of a product of centred indicators, ``(x_1 == a) - p_1(a)`` and so on, with no
indicator for a variable's likeliest state. It is spread over the tables that hold its variables in the way that
has the least sum of squares, which is the way that the penalty would choose. Tied tables share no coordinate.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array, eye_array

from ..model.arrays import TINY, FloatArray, IntArray, label_rows, ragged_range, starts_of, sum_by
from ..planned.layout import Layout
from ..runtime import prices
from ..runtime.budget import Budget
from .rows import Rows

# Variances take this share from independent variables, since the data's own are 0 for what it never shows.
_SMOOTHING = 0.05
# The likelihood is far from quadratic in rare entries, so steps are sized as if for a penalty of at least this `l2`.
CAUTION = 2.0
# Coordinates are whitened if there are at most this many, using at most this many rows.
_MOST_WHITENED = 2500
WHITENING_ROWS = 2048
# The covariance is shrunk toward its diagonal by this share for each coordinate per row, within this range.
_SHRINKAGE = 0.1
_SHRINKAGES = 0.02, 0.5


class _TableAxis(NamedTuple):
    """The parameters in which one axis is off its base state, and their ``bases``, in which it is not."""

    parameters: IntArray
    bases: IntArray
    probabilities: FloatArray
    cards: IntArray
    states: IntArray  # numbered across all variables, from 1


class Preconditioner:
    """A linear map from coordinates to parameters. ``counts`` are the data's, with its empty cells filled."""

    def __init__(self, layout: Layout, counts: FloatArray, ridge: float, rarest: float) -> None:
        self._layout, self._ridge, self._count = layout, max(ridge, CAUTION * rarest), len(layout.uses)
        shares = layout.pooled(counts) / layout.uses
        tables, self._places = ragged_range(layout.sizes[layout.leaders])
        self._factors = layout.leaders[tables]
        self.independent = np.zeros(self._count)
        axes = list(self._axes(shares, rarest))
        adding, spreading, first = self._sharing(axes)

        to_tables = [self._lifting(axis, 1) @ self._shearing(axis, -1 / axis.cards) for axis in axes]
        from_tables = [self._shearing(axis, 1 / axis.cards) @ self._lifting(axis, -1) for axis in axes]
        self._projection = [*from_tables, adding, spreading, *to_tables]
        variances = (self._variances(axes, shares) * layout.uses)[first]
        scales = (variances + self._ridge / 2) ** -0.5
        self._variance_shares = variances * scales**2
        placing = csr_array((scales, (first, np.arange(len(first)))), shape=(self._count, len(first)))
        recentring = [self._shearing(axis, 1 / axis.cards - axis.probabilities) for axis in axes]
        self._maps = [placing, *recentring, adding, spreading, *to_tables]
        self._transposes = [matrix.T for matrix in reversed(self._maps)]
        self._root: FloatArray | None = None
        self.size, self.price = len(first), 2 * prices.STREAMED * sum(matrix.nnz for matrix in self._maps)

    def step(self, coordinates: FloatArray) -> FloatArray:
        """Return the change of the parameters."""
        if self._root is not None:
            coordinates = solve_triangular(self._root, coordinates, check_finite=False)
        return _applied(self._maps, coordinates)

    def gradient(self, gradient: FloatArray) -> FloatArray:
        """Turn a gradient by the parameters into one by the coordinates."""
        gradient = _applied(self._transposes, gradient)
        return gradient if self._root is None else solve_triangular(self._root, gradient, trans="T", check_finite=False)

    def shortest(self, parameters: FloatArray) -> FloatArray:
        """Project onto the span of the coordinates. That keeps the distribution, and minimises the penalty."""
        return _applied(self._projection, parameters)

    def whitening_price(self, rows: int, max_bytes: float = np.inf) -> float:
        # The features are held twice, and up to four square matrices.
        if not 0 < self.size <= _MOST_WHITENED or 8 * self.size * (2 * rows + 4 * self.size) > max_bytes:
            return np.inf
        sparse = (rows + self.size) * self.price + 10 * prices.STREAMED * rows * len(self._layout.sizes)
        return prices.FLOP * self.size**2 * (rows + self.size) + sparse

    def whiten(self, rows: Rows, budget: Budget) -> None:
        """Undo the correlations that the coordinates have in complete ``rows``, whose weights add up to 1."""
        layout, count, features = self._layout, len(rows.weights), []
        budget.charge(self.whitening_price(count))
        for batch in layout.batches(count):
            budget.check()
            selected = layout.parameter_of[layout.entries(rows.states[:, batch])]
            width = selected.shape[1]
            counts = np.bincount((selected * width + np.arange(width)).ravel(), minlength=self._count * width)
            features.append(_applied(self._transposes, counts.reshape(-1, width)))
        centred = np.hstack(features)
        centred -= (centred @ rows.weights)[:, None]
        shrinkage = float(np.clip(_SHRINKAGE * self.size / count, *_SHRINKAGES))
        centred *= np.sqrt((1 - shrinkage) * rows.weights)
        curvature = centred @ centred.T
        # A variance that these rows miss is still known from the counts.
        variances = self._variance_shares
        curvature[np.diag_indices(self.size)] += (
            np.maximum(variances - curvature.diagonal(), shrinkage * variances) + 1e-4
        )
        budget.check()
        curvature += self._ridge * _applied([*self._maps[1:], *self._transposes], self._maps[0]).toarray()
        self._root = cholesky(curvature, overwrite_a=True, check_finite=False)
        self.price += prices.STREAMED * self.size**2

    def _axes(self, shares: FloatArray, rarest: float) -> Iterator[_TableAxis]:
        """Yield the axes by their place in the table, and add each one's part of the `independent` model."""
        layout, strides, arities = self._layout, self._layout.strides, np.diff(self._layout.strides.indptr)
        # The axes of a tied table count as variables of their own, whose marginals are means over the tie.
        is_tied = np.repeat(layout.is_tied, arities)
        names, variables = np.unique(np.where(is_tied, ~np.arange(strides.nnz), strides.indices), return_inverse=True)
        cards = np.zeros(len(names), dtype=np.intp)
        cards[variables] = layout.cards[strides.indices]
        starts, (owner, _), found = starts_of(cards), ragged_range(cards), []
        for place in range(arities.max(initial=0)):
            own = np.flatnonzero(arities[self._factors] > place)
            axes = strides.indptr[self._factors[own]] + place
            states = self._places[own] // strides.data[axes] % cards[variables[axes]]
            found.append((own, axes, starts[variables[axes]] + states))
        marginals = sum((sum_by(states, shares[own], len(owner)) for own, _, states in found), np.zeros(len(owner)))
        marginals = marginals / np.maximum(sum_by(owner, marginals), TINY)[owner] + rarest
        marginals /= sum_by(owner, marginals)[owner]
        likeliest, degrees = np.lexsort((-marginals, owner))[starts[:-1]], np.bincount(strides.indices)
        for own, axes, states in found:
            self.independent[own] += np.log(marginals[states]) / degrees[strides.indices[axes]]
            distances = likeliest[owner[states]] - states
            off = distances != 0
            bases = own + distances * strides.data[axes]
            yield _TableAxis(own[off], bases[off], marginals[states[off]], cards[owner[states[off]]], states[off] + 1)

    def _sharing(self, axes: list[_TableAxis]) -> tuple[csr_array, csr_array, IntArray]:
        """Return the maps that add up like coefficients and spread them again, and a parameter that has each."""
        keys = np.zeros((self._count, len(axes)), dtype=np.intp)
        for column, axis in zip(keys.T, axes, strict=True):
            column[axis.parameters] = axis.states
        # A table's constant changes no probability.
        varying = np.flatnonzero(keys.any(axis=1))
        first, labels = label_rows(np.sort(keys[varying], axis=1))
        parts = 1 / self._layout.sizes[self._factors[varying]]
        parts /= sum_by(labels, parts)[labels]
        adding = csr_array((np.ones(len(labels)), (labels, varying)), shape=(len(first), self._count))
        return adding, csr_array((parts, (varying, labels)), shape=adding.shape[::-1]), varying[first]

    def _variances(self, axes: list[_TableAxis], shares: FloatArray) -> FloatArray:
        """Return the variance of each product of centred indicators, given each entry's share of the data."""
        means, squares, independent = shares, shares, np.ones(self._count)
        for axis in axes:
            summing, own, p = self._lifting(axis, 1).T, axis.parameters, axis.probabilities
            means, squares = summing @ means, summing @ squares
            means[own] -= p * means[axis.bases]
            squares[own] = (1 - 2 * p) * squares[own] + p**2 * squares[axis.bases]
            independent[own] *= p * (1 - p)
        return (1 - _SMOOTHING) * np.maximum(squares - means**2, 0) + _SMOOTHING * independent

    def _shearing(self, axis: _TableAxis, weights: FloatArray) -> csr_array:
        """Return the map that adds the other states, with weights, to an axis's base state."""
        shape = self._count, self._count
        return csr_array((weights, (axis.bases, axis.parameters)), shape=shape) + eye_array(self._count, format="csr")

    def _lifting(self, axis: _TableAxis, sign: float) -> csr_array:
        """Return the map that adds an axis's base state to its other states, or subtracts it."""
        return self._shearing(axis, np.full(len(axis.bases), float(sign))).T.tocsr()


def _applied(matrices: Sequence[Any], operand: Any) -> Any:
    return functools.reduce(lambda result, matrix: matrix @ result, matrices, operand)
