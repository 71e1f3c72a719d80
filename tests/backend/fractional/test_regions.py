import itertools

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.fractional.cycles import short_cycles
from pgmpy_fcover._backend.fractional.inclusion import build_dag
from pgmpy_fcover._backend.fractional.regions import Regions, blocks_of
from pgmpy_fcover._backend.fractional.small_regions import automatic_regions
from pgmpy_fcover._backend.model.graph import adjacency_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import pairwise, problem_of, squares


@pytest.mark.parametrize("seed", range(6))
def test_both_topologies_match_networkx(seed):
    rng = np.random.default_rng(seed)
    regions = Regions(8, blocks_of(rng.permutation(8)[: rng.integers(1, 7)].tolist() for _ in range(40)))
    sets = list(map(set, regions))
    inclusion = nx.DiGraph((p, c) for p, c in itertools.permutations(range(len(sets)), 2) if sets[c] < sets[p])
    expected = {
        "hasse": set(nx.transitive_reduction(inclusion).edges),
        "bipartite": {(p, c) for p, c in inclusion.edges if not inclusion.in_degree(p)},
    }
    for topology, edges in expected.items():
        dag = build_dag(regions, topology)
        assert set(zip(dag.parents.tolist(), dag.children.tolist(), strict=True)) == edges


@pytest.mark.parametrize("seed", range(4))
def test_short_cycles_match_networkx(seed):
    graph = nx.gnm_random_graph(20, 45, seed=seed)
    found = {
        frozenset(row)
        for rows in short_cycles(adjacency_of(20, [np.array(graph.edges)]), Budget())
        for row in rows.tolist()
    }
    assert found == set(map(frozenset, nx.chordless_cycles(graph, length_bound=4)))


def test_a_grid_gets_its_squares():
    model = spin_glass(6)
    expected = {tuple(factor.variables) for factor in model.factors} | set(squares(6))
    assert set(automatic_regions(problem_of(model), 4096)) == expected


def test_added_regions_keep_to_the_budget_and_stay_few_on_a_dense_graph():
    problem = problem_of(pairwise(itertools.combinations(range(70), 2), card=3))
    regions = automatic_regions(problem, 27)
    assert regions.sizes(problem.cards).max() == 27
    assert len(regions) < 2 * problem.factor_count


def test_a_hub_does_not_make_the_graph_quadratic():
    problem = problem_of(pairwise([(0, leaf) for leaf in range(1, 3001)]))
    assert len(build_dag(automatic_regions(problem, 4096), "hasse").parents) < 7000
