import itertools

import networkx as nx
import numpy as np
import pytest
from pgmpy.models import JunctionTree

from pgmpy_fcover import FractionalCoveringInference, spin_glass
from tests.answers import Enumeration
from tests.models import factor, markov, pairwise, squares


def factor_tree(seed):
    rng = np.random.default_rng(seed)
    cards, scopes = rng.integers(2, 4, 9), [(0, 1, 2), (1, 0), (2, 3), (2, 4, 5), (5, 6), (5, 7), (3,), (8,)]
    tables = [np.exp(2 * rng.normal(size=cards[list(scope)])) for scope in scopes]
    tables[0][0, 1] = tables[3][1, :, 0] = 0
    return markov(*map(factor, scopes, tables))


def assert_exact(model, evidence, preset="bethe"):
    truth, infer = Enumeration(model, evidence), FractionalCoveringInference(model, covering_numbers=preset)
    assert infer.log_partition_estimate(evidence) == pytest.approx(truth.log_z, abs=1e-7)
    for name, marginal in infer.query([v for v in truth.names if v not in evidence], evidence, joint=False).items():
        np.testing.assert_allclose(marginal.values, truth.joint([name]), atol=1e-7)
    return infer, truth


@pytest.mark.parametrize("preset", ["bethe", "trw"])
@pytest.mark.parametrize("seed", range(4))
def test_the_presets_are_exact_on_trees(seed, preset):
    evidence = {6: 1} if seed % 2 else {}
    infer, truth = assert_exact(factor_tree(seed), evidence, preset)
    np.testing.assert_allclose(infer.query([7, 0], evidence).values, truth.joint([7, 0]), atol=1e-6)


def test_bethe_is_exact_on_a_junction_tree():
    rng, cliques = np.random.default_rng(0), [tuple("ABC"), tuple("BCD"), tuple("BCE"), tuple("CDF")]
    tree = JunctionTree([(cliques[0], cliques[1]), (cliques[1], cliques[2]), (cliques[1], cliques[3])])
    tree.add_factors(*(factor(clique, rng.random(8)) for clique in cliques))
    assert_exact(tree, {})


def test_bethe_agrees_with_loopy_belief_propagation():
    model = pairwise(nx.petersen_graph().edges)
    tables = {tuple(f.variables): f.values for f in model.factors}
    tables |= {(j, i): table.T for (i, j), table in tables.items()}
    messages = {edge: np.ones(2) for edge in tables}
    for _, (i, j) in itertools.product(range(100), tables):
        message = np.prod([messages[k, i] for k in model[i] if k != j], axis=0) @ tables[i, j]
        messages[i, j] = message / message.sum()
    belief = np.prod([messages[k, 0] for k in model[0]], axis=0)
    answer = FractionalCoveringInference(model, covering_numbers="bethe").query([0])
    np.testing.assert_allclose(answer.values, belief / belief.sum(), atol=1e-7)


def test_trw_lies_above_ln_z_and_kikuchi_numbers_come_closer_than_bethe():
    model = spin_glass(4, coupling=0.7)
    log_z = Enumeration(model).log_z
    trw, bethe, kikuchi = (
        FractionalCoveringInference(model, regions, covering_numbers=preset).log_partition_estimate()
        for regions, preset in [("auto", "trw"), ("auto", "bethe"), (squares(4), "bethe")]
    )
    assert trw > log_z
    assert abs(kikuchi - log_z) < abs(bethe - log_z)


@pytest.mark.parametrize("numbers", ["bethe", "trw", {(0, 1): 1, (1, 2): 1, (1,): -1}])
def test_methods_that_promise_a_bound_refuse_mixed_signs(numbers):
    model = pairwise([(0, 1), (1, 2)])
    infer, truth = FractionalCoveringInference(model, covering_numbers=numbers), Enumeration(model)
    for call in (infer.log_partition_upper_bound, infer.tighten, lambda: infer.probability_bounds({0: 0})):
        with pytest.raises(ValueError, match="no upper bound"):
            call()
    assert infer.log_partition_lower_bound() == pytest.approx(truth.log_z)
    assert infer.map_estimate().log_score == pytest.approx(truth.logs.max())


def test_a_frustrated_model_warns_and_still_answers():
    rng = np.random.default_rng(4)
    couplings = [
        factor(pair, np.exp(rng.normal(0, 2) * np.array([1, -1, -1, 1])))
        for pair in itertools.combinations(range(9), 2)
    ]
    model = markov(*couplings, *(factor([v], np.exp(rng.normal(0, 0.1, 2))) for v in range(9)))
    infer = FractionalCoveringInference(model, covering_numbers="bethe", damping=0)
    with pytest.warns(UserWarning, match="did not converge"):
        assert np.isfinite(infer.log_partition_estimate())
    with pytest.warns(UserWarning, match="damping"):
        assert infer.query([0]).values.sum() == pytest.approx(1)
