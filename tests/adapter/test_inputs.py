"""Each kind of model and evidence that users bring, on both classes."""

import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.inference import Inference, VariableElimination
from scipy.special import logsumexp

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, _limits, spin_glass
from tests.answers import Enumeration
from tests.models import MarkovNetwork, chain, factor, markov, pairwise, random_bayesian

pytestmark = pytest.mark.usefixtures("quiet")


def triangle():
    return markov(factor("AB", [1, 2, 3, 4]), factor("BC", [5, 1, 2, 2]), factor("CA", [1, 3, 0, 2]))


def assert_exact(inference, model, evidence=None, truth=None):
    infer, truth = inference(model), truth or Enumeration(model, evidence)
    assert infer.log_partition_upper_bound(evidence) == pytest.approx(truth.log_z, abs=1e-9)
    assert infer.log_partition_lower_bound(evidence) == pytest.approx(truth.log_z, abs=1e-9)
    free = [name for name in truth.names if name not in (evidence or {})]
    np.testing.assert_allclose(infer.query(free[::-1], evidence).values, truth.joint(free[::-1]), atol=1e-9)
    assert truth.log_mass(infer.map_query(evidence=evidence)) == pytest.approx(truth.logs.max())


def test_a_markov_network(inference):
    assert issubclass(inference, Inference)
    assert_exact(inference, triangle(), {"B": 1})


def test_a_bayesian_network_bounds_the_likelihood(inference):
    model = random_bayesian(0)
    assert inference(model).log_partition_upper_bound() == 0
    assert_exact(inference, model, {"v3": "s1"})
    theirs = VariableElimination(model).query(["v5"], {"v3": "s1"}, show_progress=False)
    np.testing.assert_allclose(inference(model).query(["v5"], {"v3": "s1"}).values, theirs.values)


def test_barren_nodes_are_left_out(loose):
    model = random_bayesian(0, count=12)
    assert loose(model).log_partition_upper_bound({"v0": "s1"}) == pytest.approx(
        math.log(model.get_cpds("v0").values[1])
    )


def test_factor_graphs_and_junction_trees(inference):
    graph = models.FactorGraph()
    graph.add_edges_from((name, each) for each in triangle().factors for name in each.variables)
    graph.add_factors(*triangle().factors)
    tree = models.JunctionTree([(("A", "B"), ("B", "C"))])
    tree.add_factors(*triangle().factors[:2], factor("BA", [1, 7, 2, 2]))
    for model in (graph, triangle().to_factor_graph(), tree, triangle().to_junction_tree()):
        assert_exact(inference, model, {"C": 0})


def test_equal_factors_both_count(inference):
    model = markov(factor("AB", [1, 2, 3, 4]), factor("AB", [1, 2, 3, 4]))
    assert inference(model).log_partition_upper_bound() == pytest.approx(math.log(30))


def test_axes_are_aligned_by_variable(inference):
    model = markov(factor("AB", [1, 2, 3, 4]), factor("BA", [1, 10, 100, 1000]))
    assert inference(model).log_partition_upper_bound() == pytest.approx(math.log(1 + 200 + 30 + 4000))


def test_states_are_aligned_by_name(inference):
    def named(values, states):
        return factor("A", values, state_names={"A": states})

    answer = inference(markov(named([1, 2], ["x", "y"]), named([10, 100], ["y", "x"]))).query(["A"])
    assert answer.get_value(A="x") == pytest.approx(100 / 120)
    for states, values in ((["x", "z"], [1, 1]), (["x", "y", "z"], [1, 1, 1])):
        with pytest.raises(ValueError, match="Variable 'A' has the states"):
            inference(markov(named([1, 2], ["x", "y"]), named(values, states)))


def test_names_that_cannot_be_sorted(inference, loose):
    names = [(0, 1), 0, "a", 2.5, frozenset("b")]
    model = pairwise([*itertools.pairwise(names), (names[0], names[2])])
    assert_exact(inference, model, {0: 1})
    assert set().union(*loose(model).tighten(max_iter=1).covering_numbers) == set(names)


@pytest.mark.parametrize(
    "factors",
    [
        [factor("AB", [1, 2, 3, 4]), factor("CD", [4, 1, 1, 2]), factor("E", [1, 5])],
        [factor("A", [1, 2, 5])],
        [factor("AB", [[2], [3]]), factor("B", [7]), factor("C", [3])],
        [factor("A", [1, 2]), DiscreteFactor([], [], [5.0])],
        [factor("AB", [1, 1, 1, 1])],
    ],
)
def test_disconnected_parts_single_states_and_constants(inference, factors):
    assert_exact(inference, markov(*factors))


def test_a_model_with_nothing_left_to_sum(inference, loose):
    for make in (inference, loose):
        assert make(MarkovNetwork()).tighten().upper_bound == 0
        evidence = {"A": 1, "B": 0, "C": 0}
        assert make(triangle()).tighten(evidence).upper_bound == pytest.approx(math.log(45))
        assert make(triangle()).map_query(evidence=evidence) == {}


def test_z_beyond_the_range_of_floats(inference):
    model = markov(*(factor(name, [1e200, 1e200]) for name in "ABC"))
    assert inference(model).log_partition_upper_bound() == pytest.approx(1383.6305, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_zeros_raise_no_warning(loose):
    model = markov(*(factor([i, (i + 1) % 5], 1 - np.eye(3)) for i in range(5)))
    infer = loose(model)
    assert infer.log_partition_lower_bound() - 1e-9 <= math.log(30) <= infer.tighten(max_iter=5).upper_bound + 1e-9
    assert np.trace(infer.query([0, 1]).values) < 1e-20


@pytest.mark.parametrize(("entry", "kind"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite")])
def test_bad_entries_name_their_factor(inference, entry, kind):
    with pytest.raises(ValueError, match=f"factor over 'B', 'C' has {kind} entries"):
        inference(markov(factor("AB", [1, 2, 3, 4]), factor("BC", [1, entry, 3, 4])))


def test_other_kinds_of_model_are_named(inference):
    with pytest.raises(TypeError, match="LinearGaussianBayesianNetwork"):
        inference(models.LinearGaussianBayesianNetwork([("x", "y")]))


def test_unfinished_models_name_what_is_missing(inference):
    bare = triangle()
    bare.add_node("D")
    with pytest.raises(ValueError, match="'D' is in no factor"):
        inference(bare)
    network = models.DiscreteBayesianNetwork([("A", "B")])
    network.add_cpds(TabularCPD("B", 2, [[0.5, 0.5], [0.5, 0.5]], ["A"], [2]))
    with pytest.raises(ValueError, match="'A' has no CPD"):
        inference(network)
    network.add_cpds(TabularCPD("A", 2, [[0.5], [0.7]]))
    with pytest.raises(ValueError, match="'A' does not sum to 1"):
        inference(network)


def test_impossible_evidence(inference):
    infer, evidence = inference(triangle()), {"C": 1, "A": 0}
    assert infer.log_partition_upper_bound(evidence) == infer.tighten(evidence).upper_bound == -math.inf
    for call in (infer.query, infer.map_query):
        with pytest.raises(ValueError, match="impossible"):
            call(["B"], evidence)
    assert infer.query(["B"]).values.sum() == pytest.approx(1)


def test_z_of_zero_that_propagation_cannot_see(inference):
    infer = inference(markov(*(factor(pair, 1 - np.eye(2)) for pair in ("AB", "BC", "CA"))))
    assert infer.log_partition_upper_bound() == -math.inf
    with pytest.raises(ValueError, match="Z = 0"):
        infer.query(["A"])


def test_bad_evidence_lists_the_choices(inference):
    infer = inference(markov(factor(["smoke"], [1, 3], state_names={"smoke": ["yes", "no"]})))
    assert infer.log_partition_upper_bound({"smoke": "no"}) == pytest.approx(math.log(3))
    with pytest.raises(ValueError, match=r"'smoke'='Yes' is not a state of 'smoke'; its states are 'yes', 'no'\."):
        infer.tighten({"smoke": "Yes"})
    with pytest.raises(ValueError, match="not a state"):
        infer.tighten({"smoke": 0})
    with pytest.raises(ValueError, match="'smoker' is not in the model; its variables are 'smoke'"):
        infer.tighten({"smoker": "yes"})
    with pytest.raises(TypeError, match="score_evidence"):
        infer.log_partition_upper_bound([{"smoke": "no"}])


@pytest.mark.parametrize(
    ("variables", "message"), [(["A"], "both"), ([], "empty"), (["B", "B"], "repeated"), (["Z"], "not in")]
)
def test_bad_queries(inference, variables, message):
    infer = inference(triangle())
    # As in pgmpy, map_query takes no variables for all of them.
    for call in (infer.query, infer.map_query) if variables else (infer.query,):
        with pytest.raises(ValueError, match=message):
            call(variables, {"A": 0})


def test_virtual_evidence_works_on_every_model_and_leaves_no_trace(inference):
    network = random_bayesian(2)
    states = network.states["v6"][::-1]
    on_leaf = TabularCPD("v6", len(states), [[0.9], [0.2], [0.4]][: len(states)], state_names={"v6": states})
    on_b = [factor("B", [0.3, 0.9]), factor("B", [2, 1])]
    for model, likelihoods, name in (
        (network, [on_leaf], "v0"),
        (triangle(), on_b, "A"),
        (triangle().to_factor_graph(), on_b, "A"),
        (triangle().to_junction_tree(), on_b, "B"),
    ):
        before, infer, truth = (
            pickle.dumps(model.factors if name != "v0" else model.cpds),
            inference(model),
            Enumeration(model, extra=likelihoods),
        )
        assert infer.log_partition_upper_bound(virtual_evidence=likelihoods) == pytest.approx(truth.log_z)
        np.testing.assert_allclose(infer.query([name], virtual_evidence=likelihoods).values, truth.joint([name]))
        np.testing.assert_allclose(infer.query([name]).values, Enumeration(model).joint([name]))
        assert pickle.dumps(model.factors if name != "v0" else model.cpds) == before


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (factor("AB", [1, 1, 1, 1]), "one variable"),
        (factor("A", [1, 1, 1]), "states"),
        (factor("A", [1, -1]), "negative"),
        (factor("Z", [1, 1]), "not in"),
    ],
)
def test_bad_virtual_evidence(inference, likelihood, message):
    with pytest.raises(ValueError, match=message):
        inference(triangle()).query(["B"], virtual_evidence=[likelihood])


def test_query_results_carry_names_in_query_order(inference):
    model = random_bayesian(3)
    infer = inference(model)
    joint, singles = infer.query(["v4", "v1"]), infer.query(["v4", "v1"], joint=False)
    assert joint.variables == list(singles) == ["v4", "v1"]
    assert joint.state_names == {name: model.states[name] for name in singles}
    np.testing.assert_allclose(joint.values.sum(axis=1), singles["v4"].values)


def test_tables_of_other_types_become_float64(inference, monkeypatch):
    class Tensor:
        """Stands in for a torch tensor, which NumPy cannot read by itself."""

        array = np.array([3e38, 3e38], dtype=np.float32)

        def numpy(self, *, force):
            return self.array

    single, foreign = factor("A", [1, 1]), factor("A", [1, 1])
    single.values, foreign.values = Tensor.array, Tensor()
    monkeypatch.delattr("pgmpy.utils.compat_fns.to_numpy", raising=False)
    expected = math.log(2) + 2 * math.log(float(Tensor.array[0]))
    assert inference(markov(single, foreign)).log_partition_upper_bound() == pytest.approx(expected, rel=1e-14)


def test_later_changes_to_the_model_do_not_reach_the_object(inference):
    model = triangle()
    infer, log_z = inference(model), Enumeration(model).log_z
    model.factors[0].values[:] = 1
    assert infer.log_partition_upper_bound() == pytest.approx(log_z)


@pytest.mark.parametrize(("length", "card"), [(20, 5), (20_000, 2)])
def test_long_chains(length, card):
    model, message = chain(length, card), np.zeros(card)
    for each in model.factors:
        message = np.logaddexp.reduce(message[:, None] + np.log(each.values), axis=0)
    log_z = logsumexp(message)
    assert ConditionalCoveringInference(model).log_partition_upper_bound() == pytest.approx(log_z)
    assert FractionalCoveringInference(model).log_partition_upper_bound() == pytest.approx(log_z)
    capped = FractionalCoveringInference(model, max_region_states=4096)
    assert log_z <= capped.log_partition_upper_bound() < log_z + 0.1 * length


def test_limits_refuse_by_name_and_leave_the_object_working(inference):
    infer = inference(chain(40))
    with pytest.raises(ValueError, match="limit on a joint query's size"):
        infer.query(list(range(40)))
    assert len(infer.query(list(range(40)), joint=False)) == 40
    with pytest.raises(ValueError, match="limit on table size"):
        inference(chain(3), max_region_states=2**40)
    huge = factor(range(30), np.ones((1,) * 30))
    huge.values = np.broadcast_to(1.0, (2,) * 30)
    with pytest.raises(ValueError, match="limit on table size"):
        inference(markov(huge))


def test_limits_on_regions():
    with pytest.raises(ValueError, match="limit on table size"):
        FractionalCoveringInference(spin_glass(6), [range(36)], covering_numbers="bethe")
    with pytest.raises(ValueError, match="limit on the number of regions"):
        FractionalCoveringInference(spin_glass(2), [(0, 1)] * (_limits.REGION_COUNT.maximum + 1))
    with pytest.raises(ValueError, match="limit on the size of a region graph"):
        FractionalCoveringInference(spin_glass(6), [range(26)], 2**27).log_partition_upper_bound()


def test_an_endless_list_of_regions_is_refused_in_little_memory(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._adapter.regions.REGION_COUNT", _limits.REGION_COUNT._replace(maximum=100_000))
    model = spin_glass(10)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit on the number of regions"):
            FractionalCoveringInference(model, itertools.combinations(range(100), 5))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * 100_000


def test_the_widest_scope_works_and_a_wider_one_is_refused(inference, loose):
    def model(width):
        wide = np.array([1.0, 2, 3, 4]).reshape(2, *[1] * (width - 2), 2)
        return markov(factor(range(width), wide), factor(range(width), wide), factor([0, "x"], [1, 0, 1, 1]))

    widest = model(_limits.SCOPE_SIZE.maximum)
    assert inference(widest).log_partition_upper_bound() == pytest.approx(math.log(55))
    assert loose(widest).tighten({"x": 1}).upper_bound == pytest.approx(math.log(25), abs=0.01)
    with pytest.raises(ValueError, match="limit on a scope's size"):
        inference(model(_limits.SCOPE_SIZE.maximum + 1))


def test_a_bayesian_network_without_evidence_is_exact(loose):
    result = loose(random_bayesian(0)).tighten()
    assert result.exact and result.upper_bound == 0


def test_a_query_with_barren_nodes_keeps_what_tighten_did_for_the_others(loose):
    infer, evidence = loose(random_bayesian(0, count=12)), {"v7": "s0", "v8": "s1"}
    infer.tighten(evidence, max_iter=10)
    together = infer.query(["v0", "v11"], evidence, joint=False)
    np.testing.assert_allclose(together["v0"].values, infer.query(["v0"], evidence).values)
