import functools
import itertools
import math
import tracemalloc
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from pgmpy.inference import VariableElimination
from pgmpy.utils import get_example_model

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.exact.elimination import Elimination
from tests.answers import Enumeration, grid_log_z
from tests.models import chain, pairwise, random_model


@pytest.mark.parametrize("coupling", [1, 40, 600])
def test_a_grid_is_exact_even_where_probabilities_would_underflow(coupling):
    model = spin_glass(12, coupling)
    result = ConditionalCoveringInference(model).tighten()
    assert result.exact and result.converged and result.stop_reason == "exact"
    assert result.upper_bound == pytest.approx(grid_log_z(model, 12), rel=1e-12)


@functools.cache
def answered_by_pgmpy(name):
    model = get_example_model(name)
    sample = model.simulate(1, seed=0, show_progress=False).iloc[0]
    leaves = sorted(model.get_leaves())[::3][:12]
    evidence = {leaf: sample[leaf] for leaf in leaves}
    exact, asked = VariableElimination(model), sorted(set(model) - set(leaves))[:: len(model) // 8]
    return model, evidence, {variable: exact.query([variable], evidence, show_progress=False) for variable in asked}


@pytest.mark.parametrize("name", ["alarm", "hepar2", "pigs"])
def test_marginals_equal_variable_elimination(inference, name):
    model, evidence, answers = answered_by_pgmpy(name)
    infer = inference(model)
    assert infer.tighten(evidence).exact
    for variable, theirs in answers.items():
        ours = infer.query([variable], evidence)
        assert ours.state_names == {variable: theirs.state_names[variable]}
        np.testing.assert_allclose(ours.values, theirs.values, atol=1e-6)


def test_rounded_cpds_of_barren_nodes_move_no_marginal():
    model = get_example_model("hepar2")
    evidence, exact = {"ascites": "present", "jaundice": "absent"}, VariableElimination(model)
    ours = FractionalCoveringInference(model).query(sorted(set(model) - set(evidence)), evidence, joint=False)
    for variable in list(ours)[::3]:
        np.testing.assert_allclose(ours[variable].values, exact.query([variable], evidence).values, rtol=0, atol=1e-12)


def test_all_marginals_come_from_one_backward_pass(monkeypatch):
    calls, marginals = [], Elimination.marginals
    monkeypatch.setattr(Elimination, "marginals", lambda self: calls.append(1) or marginals(self))
    model = spin_glass(4)
    infer, truth = ConditionalCoveringInference(model), Enumeration(model)
    for variable in model:
        np.testing.assert_allclose(infer.query([variable]).values, truth.joint([variable]))
    assert len(calls) == 1
    np.testing.assert_allclose(infer.query([15, 0, 6]).values, truth.joint([15, 0, 6]))


def test_small_regions_beat_the_papers_best_cover():
    model = spin_glass(7)
    log_z = grid_log_z(model, 7)
    ours = ConditionalCoveringInference(model, max_region_states=16).tighten(max_iter=30)
    papers = FractionalCoveringInference(model, max_region_states=4096).tighten(max_iter=30)
    assert not ours.exact
    assert 0 < ours.upper_bound - log_z < (papers.upper_bound - log_z) / 4


@pytest.mark.parametrize("max_states", [9, 30, None])
def test_the_cover_adds_up_within_the_budget(max_states):
    model = random_model(1, count=14, max_arity=2)
    infer = ConditionalCoveringInference(model, max_region_states=max_states)
    result, cards, totals = infer.tighten(max_iter=5), model.get_cardinality(), Counter()
    for region, weights in result.covering_numbers.items():
        assert math.prod(cards[v] for v in region) <= (max_states or math.inf)
        assert set(weights) <= region and min(weights.values(), default=1) > 0
        totals.update(weights)
    assert totals == pytest.approx(dict.fromkeys(model, 1))
    graph = infer.region_graph
    assert set(graph) == set(infer.covering_numbers) and all(child < parent for parent, child in graph.edges)


def test_a_budget_that_fits_the_tree_is_exact_and_says_so():
    model = chain(12, card=3)
    result = ConditionalCoveringInference(model, max_region_states=2).tighten()
    assert result.exact and result.upper_bound == pytest.approx(Enumeration(model).log_z)


def test_a_given_order_is_kept():
    model = spin_glass(4)
    orders = (range(16), [5, 10, 6, 9, 0, 1, 2, 3, 4, 7, 8, 11, 12, 13, 14, 15])
    by_rows, inside_out = (ConditionalCoveringInference(model, 32, elimination_order=o).tighten() for o in orders)
    assert by_rows.exact and not inside_out.exact and inside_out.converged


def test_regions_grow_by_themselves(regime):
    regime.no_spectral_bounds()
    infer = ConditionalCoveringInference(pairwise(itertools.combinations(range(45), 2)), max_memory=2**27)
    first = max(map(len, infer.covering_numbers))
    result = infer.tighten(max_iter=40)
    assert max(map(len, result.covering_numbers)) > first
    assert result.upper_bound < result.initial_upper_bound - 1


@pytest.mark.parametrize("graph", [nx.complete_graph(22), nx.random_regular_graph(8, 90, seed=0)])
def test_tables_stay_within_max_memory(graph, monkeypatch, regime):
    if len(graph) > 30:
        # No tree fits this graph, and tracing a search in plain Python is slow. The other graph covers the search.
        regime.first_tree_only()
    # Every pass of a branch holds the same tables, and tracing them all is slow.
    monkeypatch.setattr("pgmpy_fcover._backend.minibucket.branching._MOST_PASSES", 3)
    infer = ConditionalCoveringInference(pairwise(graph.edges), max_memory=2**24)
    tracemalloc.start()
    try:
        infer.tighten(max_iter=40)
        infer.query([0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 2**20 < peak < 2**24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elimination_order": [0, 1]}, "lacks 2"),
        ({"elimination_order": [0, 1, 1, 2]}, "repeats 1"),
        ({"elimination_order": [0, 1, 7]}, "7 is not in the model"),
        ({"elimination_order": "MinFill"}, "'auto' or a list"),
        ({"max_memory": 0}, "max_memory"),
        ({"max_region_states": 2.5}, "whole number"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        ConditionalCoveringInference(chain(3), **options)
