import itertools
import math

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.exact.annealing import anneal
from pgmpy_fcover._backend.exact.orders import OrderFinder
from pgmpy_fcover._backend.exact.pricing import plan_exact
from pgmpy_fcover._backend.exact.trees import tree_from_order
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import pairwise, problem_of


def fill_of(graph, variable):
    return sum(not graph.has_edge(*pair) for pair in itertools.combinations(graph[variable], 2))


@pytest.mark.parametrize("seed", range(4))
def test_min_fill_is_greedy_and_its_cost_is_that_of_its_buckets(seed):
    graph = nx.connected_watts_strogatz_graph(25, 4, 0.5, seed=seed)
    order = OrderFinder(problem_of(pairwise(graph.edges)), 0).min_fill(Budget())
    entries = 1
    for variable in order.variables:
        assert fill_of(graph, variable) == min(fill_of(graph, other) for other in graph)
        entries += 2 ** (graph.degree(variable) + 1)
        graph.add_edges_from(itertools.combinations(list(graph[variable]), 2))
        graph.remove_node(variable)
    assert order.log2_cost == pytest.approx(math.log2(entries))


def test_a_sweep_beats_min_fill_on_a_grid():
    finder = OrderFinder(problem_of(spin_glass(20)), 0)
    assert finder.sweep(Budget()).log2_cost < finder.min_fill(Budget()).log2_cost - 2


def test_annealing_repairs_a_bad_order():
    problem, rng = problem_of(spin_glass(10)), np.random.default_rng(0)
    cards, tree = problem.cards.tolist(), tree_from_order(problem, rng.permutation(100).tolist())
    better = anneal(tree, cards, math.inf, rng, Budget(work=0.2))
    assert max(map(len, better.scopes)) <= 15 < 20 <= max(map(len, tree.scopes))


def test_slicing_meets_the_memory_limit_or_gives_up():
    problem = problem_of(pairwise(itertools.combinations(range(22), 2)))
    cards, tree = problem.cards.tolist(), tree_from_order(problem, list(range(22)))
    plan = plan_exact(tree, cards, 2**22)
    assert plan.sliced and plan.bytes <= 2**22
    assert plan_exact(tree, cards, 2**22, max_seconds=plan.seconds / 2) is None
