import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import FractionalCoveringInference, spin_glass
from tests.answers import Enumeration, conic_bound
from tests.models import chain, factor, markov, pairwise, random_model, squares


def irregular(seed):
    return random_model(seed, count=6, zeros=0.08 * (seed % 2)), [(0, 1, 2, 3), (2, 3, 4)]


@pytest.mark.parametrize("topology", ["hasse", "bipartite"])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_of_a_cover_equals_the_conic_optimum(seed, topology):
    model, regions = irregular(seed)
    infer = FractionalCoveringInference(model, regions, topology=topology)
    cover = infer.covering_numbers
    assert infer.log_partition_upper_bound() == pytest.approx(conic_bound(model, list(cover), cover), abs=1e-4)


@pytest.mark.parametrize("solver", ["barrier", "highs"])
@pytest.mark.parametrize("seed", range(4))
def test_tightening_reaches_the_best_cover_of_a_conic_solver(seed, solver):
    model, regions = irregular(seed)
    infer = FractionalCoveringInference(model, regions, direction_solver=solver)
    result, best = infer.tighten(), conic_bound(model, list(infer.region_graph))
    assert best - 1e-5 <= result.upper_bound <= best + 0.01
    assert result.upper_bound - best <= result.optimality_gap + 2e-3
    assert result.covering_numbers == infer.covering_numbers


def test_the_cover_of_one_ninth_on_a_grid():
    model = spin_glass(4)
    cover = {frozenset(region): 1 / 9 for region in [*squares(4), *model.edges]}
    cover |= {frozenset([v]): 1 - sum(c for region, c in cover.items() if v in region) for v in model}
    expected = conic_bound(model, list(cover), cover)
    for regions in ("auto", squares(4)):
        infer = FractionalCoveringInference(model, regions, covering_numbers=cover)
        assert infer.log_partition_upper_bound() == pytest.approx(expected, abs=1e-4)
        assert infer.covering_numbers == pytest.approx(cover)


def test_tightening_leaves_a_cover_with_zeros_behind():
    model = spin_glass(3)
    infer = FractionalCoveringInference(model, squares(3), covering_numbers={frozenset([v]): 1 for v in model})
    assert infer.tighten().upper_bound == pytest.approx(conic_bound(model, list(infer.region_graph)), abs=0.02)


def test_a_list_of_regions_means_those_the_scopes_and_the_singletons():
    graph = FractionalCoveringInference(chain(4), [(2, 0, 1)]).region_graph
    assert set(graph) == set(map(frozenset, [(0, 1, 2), (0, 1), (1, 2), (2, 3), (0,), (1,), (2,), (3,)]))
    assert nx.is_directed_acyclic_graph(graph) and all(child < parent for parent, child in graph.edges)


def test_a_component_that_fits_is_one_region_and_exact():
    model = markov(*spin_glass(3).factors, factor("AB", [1, 2, 3, 4]))
    infer = FractionalCoveringInference(model)
    assert set(infer.region_graph) == {frozenset(range(9)), frozenset("AB")}
    result = infer.tighten()
    assert result.exact and result.optimality_gap == 0
    assert result.upper_bound == pytest.approx(Enumeration(model).log_z)


@pytest.mark.parametrize(
    "graph", [nx.random_regular_graph(3, 40, seed=0), nx.barabasi_albert_graph(40, 2, seed=0), nx.cycle_graph(40)]
)
def test_automatic_regions_help_on_irregular_graphs(graph):
    model = pairwise(graph.edges)
    automatic, plain = (
        FractionalCoveringInference(model, r, 4096).tighten(max_iter=20).upper_bound for r in ("auto", "factors")
    )
    assert automatic < plain - 0.5


@pytest.mark.parametrize("max_region_states", [None, 256])
def test_the_cover_of_a_result_gives_its_bound_again(max_region_states):
    model, evidence = spin_glass(4), {5: 1}
    result = FractionalCoveringInference(model, "auto", max_region_states).tighten(evidence, max_iter=10)
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    assert again.log_partition_upper_bound(evidence) == pytest.approx(result.upper_bound, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covering_numbers": {frozenset("AB"): 1, frozenset("C"): 0.9}}, "contain 'C' add up to 0.9"),
        ({"covering_numbers": {frozenset("AB"): 1, frozenset("BC"): 1}}, "contain 'B' add up to 2"),
        ({"covering_numbers": {frozenset("ABC"): np.nan}}, "finite"),
        ({"covering_numbers": {frozenset("AC"): 1}, "regions": "factors"}, "'A', 'C', which is not a region"),
        ({"covering_numbers": {("A", "B"): -1, ("A",): 2, ("B",): 2, ("C",): 1}}, "cannot be negative"),
        ({"covering_numbers": "kikuchi"}, "'bethe', 'trw'"),
        ({"regions": [("A", "Z")]}, "'Z' is not in the model"),
        ({"regions": [()]}, "empty"),
        ({"regions": "squares"}, "'auto', 'factors'"),
        ({"topology": "tree"}, "'hasse', 'bipartite'"),
        ({"direction_solver": "cplex"}, "'barrier', 'highs'"),
        ({"max_region_states": 0}, "at least 1"),
        ({"damping": 1}, "under 1"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        FractionalCoveringInference(markov(factor("AB", [1, 2, 3, 4]), factor("BC", [1, 2, 3, 4])), **options)
