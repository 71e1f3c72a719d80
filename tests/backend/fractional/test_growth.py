import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.stats import entropy

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.fractional.covers import starting_cover
from pgmpy_fcover._backend.fractional.descent import Iterate, descend
from pgmpy_fcover._backend.fractional.direction import solve_with_highs
from pgmpy_fcover._backend.fractional.dual import Dual
from pgmpy_fcover._backend.fractional.grown.growth import dependence_of, next_graph, rewired
from pgmpy_fcover._backend.fractional.inclusion import build_dag
from pgmpy_fcover._backend.fractional.regions import Regions, blocks_of
from pgmpy_fcover._backend.fractional.reweighting import DualCover, cheaper_cover, least_entropy
from pgmpy_fcover._backend.fractional.routing import routed_dag
from pgmpy_fcover._backend.fractional.small_regions import automatic_regions
from pgmpy_fcover._backend.fractional.solvers.tabulated import wire
from pgmpy_fcover._backend.fractional.wide.partitions import Partitioner
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import problem_of, random_model


def with_scopes(regions, scopes):
    return Regions(regions.variable_count, [*regions.blocks.values(), *blocks_of(scopes)])


def solved(problem, regions, sweeps=30):
    wiring = wire(problem, dag := build_dag(regions, "hasse"))
    return descend(Dual(wiring, starting_cover(dag)), wiring.blank_state(), Budget(), sweeps)


def sum_of_tables(wiring, tables, assignment):
    states = [np.ravel_multi_index(assignment[list(r)], wiring.cards[list(r)]) for r in wiring.dag.regions]
    return wiring.constant + tables[wiring.entries_of(np.arange(len(states)), np.array(states))].sum()


@pytest.mark.parametrize("seed", range(6))
def test_routes_connect_all_supersets_of_every_region(seed):
    rng = np.random.default_rng(seed)
    regions = Regions(8, blocks_of(rng.permutation(8)[: rng.integers(1, 7)].tolist() for _ in range(40)))
    cover = rng.random(len(regions)) ** 6 * (rng.random(len(regions)) < 0.8)
    dag, sets = routed_dag(regions, regions.sizes(np.full(8, 2)), cover), list(map(set, regions))
    graph = nx.Graph(zip(dag.parents.tolist(), dag.children.tolist(), strict=True))
    graph.add_nodes_from(range(len(sets)))
    assert all(sets[child] < sets[parent] for parent, child in zip(dag.parents, dag.children, strict=True))
    assert all(nx.is_connected(graph.subgraph(r for r in graph if own <= sets[r])) for own in sets)
    assert len(dag.parents) <= len(build_dag(regions, "hasse").parents)


@pytest.mark.parametrize("seed", range(4))
def test_inherited_messages_leave_every_score_as_it_is(seed):
    problem, rng = problem_of(random_model(seed, count=7, zeros=0.05 * (seed % 2))), np.random.default_rng(seed)
    base = automatic_regions(problem, 1)
    scopes = [rng.permutation(7)[: rng.integers(2, 7)].tolist() for _ in range(12)]
    iterate = solved(problem, with_scopes(base, scopes[:6]), 5)
    for kept in (scopes[3:9], scopes[5:]):
        regions = with_scopes(base, kept)
        cover = starting_cover(build_dag(regions, "hasse"))
        wiring = rewired(problem, iterate, routed_dag(regions, regions.sizes(problem.cards), cover), Budget())
        iterate = descend(Dual(wiring, cover), wiring.blank_state(), Budget(), 3)
        for assignment in rng.integers(problem.cards, size=(10, 7)):
            assert sum_of_tables(wiring, iterate.state, assignment) == pytest.approx(problem.score(assignment))


def test_new_edges_between_the_same_regions_keep_the_bound():
    problem = problem_of(spin_glass(4))
    before = solved(problem, regions := with_scopes(automatic_regions(problem, 16), [range(8), range(4, 12)]))
    wiring = rewired(problem, before, build_dag(regions, "bipartite"), Budget())
    assert Dual(wiring, before.dual.cover).value(wiring.blank_state()) == pytest.approx(before.value, abs=1e-10)


def test_steps_in_the_cover_reach_the_optimum_and_prices_of_the_linear_program():
    regions = automatic_regions(problem_of(spin_glass(4)), 16)
    entropies = np.random.default_rng(0).uniform(0.3, 0.7, len(regions)) * regions.lengths
    least = solve_with_highs(regions, entropies, Budget())
    found = DualCover(starting_cover(build_dag(regions, "hasse")), np.zeros(16))
    for _ in range(40):
        found = cheaper_cover(regions, found, entropies, 0.02, Budget())
        assert found.cover.min() > 0 and least_entropy(regions, entropies, found.duals) <= least.lower_bound + 1e-9
        np.testing.assert_allclose(regions.around @ found.cover, 1, atol=1e-14)
    assert found.cover @ entropies == pytest.approx(least.lower_bound, abs=0.02)
    assert least_entropy(regions, entropies, found.duals) == pytest.approx(least.lower_bound, abs=0.1)
    assert least_entropy(regions, entropies, least.duals) == pytest.approx(least.lower_bound)


def test_dependence_is_the_mutual_information_of_the_beliefs():
    problem = problem_of(spin_glass(3))
    iterate = solved(problem, regions := automatic_regions(problem, 16))
    dual, beliefs = iterate.dual, iterate.dual.beliefs(iterate.state)
    pairs, found = dependence_of(problem, iterate)
    assert pairs.shape == (12, 9)
    for scope, information in zip(pairs.indices.reshape(-1, 2), found / 1.1, strict=True):
        joint = beliefs[dual.wiring.entries_of(regions.find(np.array([scope])), np.arange(4))].reshape(2, 2)
        assert information == pytest.approx(entropy(joint.sum(0)) + entropy(joint.sum(1)) - entropy(joint.ravel()))


def test_a_partition_cuts_the_weak_link_and_completes_a_parity():
    members = csr_array([[float(v in scope) for v in range(6)] for scope in [[0, 1], [1, 2], [2, 3], [3, 4, 5]]])
    partitioner = Partitioner(members, np.full(6, 2), np.arange(6), tabulates=True)
    clusters = partitioner.partition(np.array([0.5, 0.5, 0.01, 1]), 8, Budget())
    assert sorted(cluster.variables.tolist() for cluster in clusters) == [[0, 1, 2], [3, 4, 5]]


def test_the_next_graph_gains_intersections_and_loses_what_is_dead():
    problem = problem_of(spin_glass(4))
    base, alive, dead = automatic_regions(problem, 16), (0, 1, 2, 4, 5, 6), (9, 10, 11, 13, 14, 15)
    wiring = wire(problem, build_dag(regions := with_scopes(base, [alive, dead]), "hasse"))
    cover = np.array([0.0 if region == dead else 0.1 for region in regions])
    iterate, new = Iterate(Dual(wiring, cover), wiring.blank_state(), np.inf), (1, 2, 3, 5, 7)
    listed = list(next_graph(base, iterate, [np.array(new)], np.inf, Budget())[0].regions)
    shared = {tuple(sorted({*a} & {*b})) for a, b in itertools.product([alive, new], [alive, new, *base])}
    assert set(listed) == set(base) | shared - {()}
    assert set(next_graph(base, iterate, [np.array(new)], 0, Budget())[0].regions) == set(base)
