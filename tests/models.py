"""Small models for the tests."""

import itertools
import math

import networkx as nx
import numpy as np
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from pgmpy_fcover._adapter.model import read_model
from tests.answers import Enumeration

MarkovNetwork = getattr(models, "DiscreteMarkovNetwork", None) or models.MarkovNetwork


def factor(variables, values, **options):
    values = np.asarray(values, dtype=float)
    shape = values.shape if values.ndim == len(variables) else [2] * len(variables)
    return DiscreteFactor(list(variables), shape, values, **options)


def markov(*factors):
    model = MarkovNetwork()
    for each in factors:
        model.add_nodes_from(each.variables)
        model.add_edges_from(itertools.combinations(each.variables, 2))
    model.factors.extend(factors)
    return model


def problem_of(model):
    return read_model(model).network.problem


def random_model(seed, *, count=None, zeros=0.0, spread=1.0, max_card=3, max_arity=3):
    """Mixed cardinalities and arities, with unsorted and repeated scopes. Logs lie within ``±spread``."""
    rng = np.random.default_rng(seed)
    count = count or int(rng.integers(4, 9))
    cards = rng.choice([1, *list(range(2, max_card + 1)) * 5], size=count)
    scopes = [[v] for v in range(count)]
    scopes += [rng.permutation(count)[: rng.integers(2, max_arity + 1)].tolist() for _ in range(3 * count // 2)]
    factors = []
    for scope in scopes:
        values = np.exp(rng.uniform(-spread, spread, cards[scope]))
        if len(scope) > 1 and values.size > 2:
            values[rng.random(values.shape) < zeros] = 0
        factors.append(factor(scope, values))
    return markov(*factors)


def hard_case(seed):
    """A model and evidence; over the seeds, with and without zeros and entries from 1e-300 to 1e300."""
    model = random_model(seed, zeros=[0, 0.15, 0.3][seed % 3], spread=[1, 3, 30, math.log(1e300)][seed % 4])
    rng = np.random.default_rng(seed)
    cards = model.get_cardinality()
    return model, {int(v): int(rng.integers(cards[v])) for v in rng.permutation(len(cards))[: seed % 5 // 2]}


def pairwise(edges, card=2, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    return markov(*(factor(edge, np.exp(rng.uniform(-spread, spread, (card, card)))) for edge in edges))


def mostly_weak(seed, count=11):
    """A complete graph whose strong edges form a random ring, and its ln Z."""
    rng = np.random.default_rng(seed)
    ring, pairs = rng.permutation(count), list(itertools.combinations(range(count), 2))
    model = markov(
        *(factor(pair, np.exp(rng.normal(0, 0.002, (3, 3)))) for pair in pairs),
        *(factor(pair, np.exp(rng.normal(0, 2, (3, 3)))) for pair in np.c_[ring, np.roll(ring, 1)].tolist()),
    )
    return model, Enumeration(model).log_z


def chain(length, card=2, seed=0):
    return pairwise([(i, i + 1) for i in range(length - 1)], card, seed)


def squares(side):
    corners = [row * side + column for row in range(side - 1) for column in range(side - 1)]
    return [(i, i + 1, i + side, i + side + 1) for i in corners]


def random_bayesian(seed, count=7):
    rng = np.random.default_rng(seed)
    cards = rng.integers(2, 4, count)
    states = {f"v{v}": [f"s{k}" for k in range(cards[v])] for v in range(count)}
    model = models.DiscreteBayesianNetwork()
    model.add_nodes_from(states)
    for child in range(count):
        parents = rng.permutation(child)[:3].tolist()
        names = [f"v{v}" for v in parents]
        model.add_edges_from((name, f"v{child}") for name in names)
        values = rng.dirichlet(np.ones(cards[child]), size=math.prod(cards[parents])).T
        own = {name: states[name] for name in [f"v{child}", *names]}
        model.add_cpds(TabularCPD(f"v{child}", cards[child], values, names, cards[parents].tolist(), own))
    return model


def rare_mode(count):
    """Each variable leans to 0, yet most of the mass is on all ones, which no table shows by itself."""
    both = [factor(pair, [1, 1, 1, math.exp(6.2 / (count - 1))]) for pair in itertools.combinations(range(count), 2)]
    return markov(*(factor([v], [1, math.exp(-2.8)]) for v in range(count)), *both)


def layered_bayesian(parents, card, seed=0):
    """A network with random CPDs, whose node ``i`` has ``parents[i]``, all of them earlier."""
    rng, model = np.random.default_rng(seed), models.DiscreteBayesianNetwork()
    model.add_nodes_from(range(len(parents)))
    # pgmpy's own methods take quadratic time.
    nx.DiGraph.add_edges_from(model, [(parent, child) for child, own in enumerate(parents) for parent in own])
    for child, own in enumerate(parents):
        values = rng.dirichlet(np.ones(card), size=card ** len(own)).T
        model.cpds.append(TabularCPD(child, card, values, list(own) or None, [card] * len(own) or None))
    return model


def random_parents(roots, others, seed=0):
    rng = np.random.default_rng(seed)
    return [[]] * roots + [rng.choice(node, 2, replace=False).tolist() for node in range(roots, roots + others)]


def grid_parents(side):
    return [[i - 1] * (i % side > 0) + [i - side] * (i >= side) for i in range(side * side)]


def rounded_bayesian(seed, count=7):
    """A network whose CPDs have three digits, so that their columns do not sum to 1."""
    model = random_bayesian(seed, count)
    for cpd in model.cpds:
        cpd.values = np.maximum(cpd.values.round(3), 0.001)
    return model


def any_model(seed):
    """Over the seeds: Markov networks with zeros and huge ranges, and Bayesian ones with and without rounding."""
    return [hard_case(seed // 2)[0], (random_bayesian, rounded_bayesian)[seed // 2 % 2](seed)][seed % 2]


def states_of(model):
    factors = model.cpds if hasattr(model, "cpds") else model.factors
    return {name: list(factor.state_names[name]) for factor in factors for name in factor.variables}


def random_evidence(states, rng, share=0.3, several=0.3):
    """Observe about a ``share`` of the variables, and allow ``several`` states for that share of those."""
    evidence = {}
    for name, own in states.items():
        if rng.random() < share:
            chosen = [own[k] for k in rng.permutation(len(own))]
            evidence[name] = chosen[:2] if len(own) > 1 and rng.random() < several else chosen[0]
    return evidence
