"""Answers that share no code with the package: enumeration, and a conic solver."""

import itertools
import math
from types import SimpleNamespace

import networkx as nx
import numpy as np
from scipy.special import logsumexp


def slack(log_z):
    """The rounding that the package allows itself."""
    return 1e-9 * max(1.0, abs(log_z)) if math.isfinite(log_z) else 0.0


class Enumeration:
    """The full table of log scores of a model, with evidence applied."""

    def __init__(self, model, evidence=None, extra=()):
        factors = [*(model.cpds if hasattr(model, "cpds") else model.factors), *extra]
        self.states = {}
        for factor in factors:
            for name in factor.variables:
                self.states.setdefault(name, list(factor.state_names[name]))
        self.names = list(self.states)
        grids = dict(zip(self.names, np.indices([len(s) for s in self.states.values()], sparse=True), strict=True))
        self.logs = np.zeros([len(s) for s in self.states.values()])
        for factor in factors:
            index = tuple(
                np.array([factor.state_names[name].index(state) for state in self.states[name]])[grids[name]]
                for name in factor.variables
            )
            with np.errstate(divide="ignore"):
                self.logs = self.logs + np.log(np.asarray(factor.values, dtype=float))[index]
        self._grids = grids
        self.logs = self._given(evidence or {})
        self.log_z = float(logsumexp(self.logs))

    def _given(self, states):
        logs = self.logs
        for name, state in states.items():
            several = state if isinstance(state, list | set) else [state]
            logs = np.where(np.isin(self._grids[name], [*map(self.states[name].index, several)]), logs, -np.inf)
        return logs

    def log_mass(self, states):
        return float(logsumexp(self._given(states)))

    def probability(self, states):
        return math.exp(self.log_mass(states) - self.log_z)

    def log_joint(self, names):
        moved = np.moveaxis(self.logs, [self.names.index(name) for name in names], range(len(names)))
        return logsumexp(moved.reshape(*moved.shape[: len(names)], -1), axis=-1)

    def joint(self, names):
        return np.exp(self.log_joint(names) - self.log_z)


def grid_log_z(model, side):
    """Ln Z of a binary grid, by adding one spin at a time to a row of spins."""
    logs = {tuple(factor.variables): np.log(factor.values) for factor in model.factors}
    row = np.zeros((1,) * side)
    for spin in range(side * side):
        column = spin % side
        above = logs.get((spin - side, spin), np.zeros((1, 2)))
        row = np.moveaxis(
            logsumexp(np.moveaxis(row, column, -1)[..., None] + above, axis=-2) + logs[(spin,)], -1, column
        )
        if column:
            row = row + logs[(spin - 1, spin)].reshape(
                [2 if axis in (column - 1, column) else 1 for axis in range(side)]
            )
    return float(logsumexp(row))


def conic_bound(model, regions, cover=None, agree_on=math.inf):
    """Equation (2) for ``cover``, or its minimum over all covers, as an exponential-cone program.

    Regions agree with those within them that have at most ``agree_on`` variables.
    """
    import cvxpy as cp

    cards = model.get_cardinality()
    states = {
        r: [dict(zip(sorted(r), x, strict=True)) for x in itertools.product(*(range(cards[v]) for v in sorted(r)))]
        for r in regions
    }
    beliefs = {r: cp.Variable(len(states[r]), nonneg=True) for r in regions}
    constraints = [cp.sum(b) == 1 for b in beliefs.values()]
    for small, large in itertools.permutations(regions, 2):
        if small < large and len(small) <= agree_on:
            agree = np.array([[x.items() <= y.items() for y in states[large]] for x in states[small]], dtype=float)
            constraints.append(agree @ beliefs[large] == beliefs[small])
    energy = 0
    for factor in model.factors:
        region = frozenset(factor.variables)
        values = np.array([factor.values[tuple(x[v] for v in factor.variables)] for x in states[region]])
        energy += np.log(np.where(values > 0, values, 1)) @ beliefs[region]
        constraints.append(beliefs[region] @ (values == 0) == 0)
    entropies = {r: cp.sum(cp.entr(b)) for r, b in beliefs.items()}
    if cover is None:
        # The least weighted entropy over all covers is, by duality, the best packing of prices.
        prices = {v: cp.Variable() for v in cards}
        constraints += [sum(prices[v] for v in r) <= entropies[r] for r in regions]
        entropy = sum(prices.values())
    else:
        entropy = sum(cover[r] * entropies[r] for r in regions)
    return cp.Problem(cp.Maximize(energy + entropy), constraints).solve(solver="CLARABEL")


def ancestral(model, names, evidence):
    """Enumerate a Markov network, or as pgmpy does, only the ancestors of the names and the evidence."""
    if not hasattr(model, "cpds"):
        return Enumeration(model, evidence)
    kept = {*names, *evidence}.union(*(nx.ancestors(model, name) for name in [*names, *evidence]))
    return Enumeration(SimpleNamespace(factors=[cpd for cpd in model.cpds if cpd.variable in kept]), evidence)
