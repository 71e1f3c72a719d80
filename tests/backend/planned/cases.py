"""Small random layouts, with their enumeration."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from pgmpy_fcover._backend.learning.rows import Rows
from pgmpy_fcover._backend.planned.layout import Layout
from pgmpy_fcover._backend.planned.rows import EMPTY

SEEDS = range(6)


class Case:
    """Mixed cardinalities and arities, with unsorted and repeated scopes, and a variable with one state."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.cards = cards = np.array([*rng.integers(2, 4, 6), 1])
        scopes = [(v,) for v in range(6)] + [
            tuple(rng.permutation(7)[: rng.integers(2, 4)].tolist()) for _ in range(14)
        ]
        self.layout = Layout(cards, scopes, {})
        self.logs = rng.normal(size=self.layout.entry_count) * [1, 30][seed % 3 == 2]
        self.problem = self.layout.problem(self.logs)
        self.states = np.array(list(itertools.product(*map(range, cards)))).T
        entries = [np.ravel_multi_index(self.states[list(scope)], cards[list(scope)]) for scope in scopes]
        self.features = np.hstack([np.eye(cards[list(s)].prod())[own] for s, own in zip(scopes, entries, strict=True)])
        self.scores = self.features @ self.logs

    def rows(self, count, empty):
        states = self.states[:, self.rng.integers(self.states.shape[1], size=count)]
        states[:6][self.rng.random((6, count)) < empty] = EMPTY
        return Rows(states, self.rng.dirichlet(np.ones(count)))

    def clamped(self, data):
        allowed = ((data.states[:, :, None] == self.states[:, None]) | (data.states[:, :, None] == EMPTY)).all(axis=0)
        scores = np.where(allowed, self.scores, -np.inf)
        return data.weights @ logsumexp(scores, axis=1), data.weights @ softmax(scores, axis=1) @ self.features
