"""Independent beliefs, held as one vector over the states of all variables."""

import math

import numpy as np

from .arrays import FloatArray, IntArray, groups_of
from .draws import drawn, state_type
from .problem import Problem


def weights_of(problem: Problem, beliefs: FloatArray, variables: IntArray, card: int) -> FloatArray:
    """Return the beliefs of ``variables`` that all have ``card`` states, one in each row."""
    return beliefs[problem.state_starts[variables, None] + np.arange(card)]


def table_means(problem: Problem, beliefs: FloatArray, scopes: IntArray, tables: FloatArray) -> FloatArray:
    """Return the mean of each log table, none of which has a zero, under independent ``beliefs``."""
    for variables in scopes.T[::-1]:
        weights = weights_of(problem, beliefs, variables, tables.shape[-1])
        tables = (
            tables.reshape(len(tables), math.prod(tables.shape[1:-1]), weights.shape[1]) @ weights[:, :, None]
        ).reshape(tables.shape[:-1])
    return tables


def independent_draws(problem: Problem, beliefs: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Return ``(variables, count)`` states, each drawn from its own variable's belief."""
    states = np.zeros((len(problem.cards), count), state_type(problem))
    for variables in groups_of(problem.cards):
        own = problem.state_starts[variables] + np.arange(problem.cards[variables[0]])[:, None]
        sums = np.cumsum(beliefs[own], axis=0)[:, :, None]
        states[variables] = drawn(sums[:-1], rng.random((len(variables), count)) * sums[-1])
    return states


def state_shares(cards: IntArray, states: IntArray, weights: FloatArray | None = None) -> FloatArray:
    """Return the weighted share of the particles in each state, as one vector over the states of all rows."""
    shares = [np.bincount(row, weights, card) for row, card in zip(states, cards.tolist(), strict=True)]
    return np.concatenate([np.zeros(0), *shares]) / (states.shape[1] if weights is None else weights.sum())
