"""The likelihood of rows by enumeration, and its maximum by an optimiser that shares nothing with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax


class Enumeration:
    """Every assignment of a model, with the entry that it selects in each factor."""

    def __init__(self, model):
        self.model, self.states = model, {v: f.state_names[v] for f in model.factors for v in f.variables}
        ranges = [range(len(states)) for states in self.states.values()]
        self.numbers = pd.DataFrame(itertools.product(*ranges), columns=list(self.states))
        self.entries = [
            np.ravel_multi_index(self.numbers[f.variables].to_numpy().T, f.cardinality) for f in model.factors
        ]

    def scores(self, model=None):
        factors = (model or self.model).factors
        return sum(np.log(f.values.ravel())[entries] for f, entries in zip(factors, self.entries, strict=True))

    def joint(self, model=None):
        return softmax(self.scores(model))

    def sample(self, count, seed=0, empty=0.0):
        rng = np.random.default_rng(seed)
        numbers = self.numbers.iloc[rng.choice(len(self.numbers), count, p=self.joint())]
        data = pd.DataFrame({v: np.array(states)[numbers[v]] for v, states in self.states.items()})
        return data.mask(rng.random(data.shape) < empty)

    def agreement(self, data):
        """Return which assignments each row allows."""
        allowed = np.ones((len(data), len(self.numbers)), dtype=bool)
        for variable in set(data.columns) & set(self.states):
            own = np.array([-1 if pd.isna(cell) else self.states[variable].index(cell) for cell in data[variable]])
            allowed &= (own[:, None] == self.numbers[variable].to_numpy()) | (own[:, None] < 0)
        return allowed

    def log_likelihood(self, data, weights=None):
        return np.average(np.log(self.agreement(data) @ self.joint()), weights=weights)

    def optimum(self, data, l2=0.0, tied=(), weights=None):
        """Return the best joint distribution. ``tied`` holds groups of the factors' numbers."""
        leaders = {number: group[0] for group in tied for number in group}
        blocks = {}
        for number, (factor, entries) in enumerate(zip(self.model.factors, self.entries, strict=True)):
            leader = leaders.get(number, number)
            blocks[leader] = blocks.get(leader, 0) + np.eye(factor.values.size)[entries]
        features, allowed = np.hstack(list(blocks.values())), self.agreement(data)
        weights = np.ones(len(data)) if weights is None else weights

        def loss(logs):
            joint = softmax(features @ logs)
            masses = allowed @ joint
            gradient = features.T @ (joint * ((weights / masses) @ allowed - weights.sum()))
            return l2 / 2 * logs @ logs - weights @ np.log(masses), l2 * logs - gradient

        options = {"ftol": 0, "gtol": 1e-6, "maxcor": 50}
        return softmax(features @ minimize(loss, features[0] * 0, jac=True, method="L-BFGS-B", options=options).x)


def log_likelihood(model, data, weights=None):
    return Enumeration(model).log_likelihood(data, weights)
