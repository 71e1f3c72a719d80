import math

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.minibucket.sizing import fit_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic, split_buckets
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import pairwise, problem_of, random_model


@pytest.mark.parametrize("seed", range(6))
def test_mini_buckets_hold_their_inputs_within_the_budget(seed):
    problem = problem_of(random_model(seed, count=14))
    order = np.flatnonzero(problem.cards > 1).tolist()
    tree = split_buckets(problem, Heuristic(order, seed % 4), 40, Budget())
    assert max(tree.sizes) <= 40
    assert all(set(scope) <= set(tree.scopes[home]) for scope, home in zip(problem.scopes, tree.homes, strict=True))
    for scope, parent in zip(tree.scopes, tree.parents, strict=True):
        assert set(scope[1:]) <= set(tree.scopes[parent])


@pytest.mark.parametrize("seed", range(6))
def test_matches_lie_within_their_regions_and_join_every_split_bucket(seed):
    edges = nx.complete_bipartite_graph(3, 60).edges if seed < 2 else nx.gnp_random_graph(40, 0.8, seed).edges
    problem = problem_of(pairwise(edges))
    tree = split_buckets(problem, Heuristic(range(len(problem.cards)), seed % 4), [4, 16][seed % 2], Budget())
    graph = nx.empty_graph(len(tree.scopes))
    for scope, regions, _ in tree.matches:
        assert all(tree.scopes[r][0] == scope[0] and set(scope) <= set(tree.scopes[r]) for r in regions)
        nx.add_path(graph, regions)
    assert nx.number_connected_components(graph) == len(problem.cards) < len(tree.scopes)
    assert tree.sizes.tolist() == [2 ** len(set(scope)) for scope in tree.scopes]


def test_regions_grow_with_memory():
    problem, heuristic = problem_of(spin_glass(25)), Heuristic(list(range(625)))
    small, large = (fit_buckets(problem, heuristic, math.inf, room, math.inf, Budget()) for room in (2**22, 2**27))
    assert small.price.bytes <= 2**22 and large.price.bytes <= 2**27
    assert large.max_states >= 8 * small.max_states
