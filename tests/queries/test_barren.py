"""Nodes with no observed descendant never spoil the others' marginals, and `exact` vouches only for what is."""

import numpy as np
import pytest
from pgmpy.inference import VariableElimination

from pgmpy_fcover import ConditionalCoveringInference
from pgmpy_fcover._queries import posterior
from tests.answers import Enumeration
from tests.models import grid_parents, layered_bayesian, random_parents

pytestmark = pytest.mark.usefixtures("quiet")
GRID = layered_bayesian(grid_parents(4), 2)


def test_a_network_too_wide_to_eliminate_has_exact_marginals_node_by_node(inference):
    model = layered_bayesian(random_parents(30, 110), 4)
    infer = inference(model)
    assert infer.tighten().exact
    marginals, theirs = infer.query(list(model), joint=False), VariableElimination(model)
    for root in range(30):
        np.testing.assert_allclose(marginals[root].values, model.get_cpds(root).values, atol=1e-12)
    for node in range(30, 140, 18):
        np.testing.assert_allclose(marginals[node].values, theirs.query([node]).values, atol=1e-9)


@pytest.mark.parametrize("evidence", [{}, {5: 1}, {9: 0, 6: 1}])
def test_nodes_beyond_the_limit_are_sampled_forward_and_are_not_called_exact(evidence):
    infer, truth = ConditionalCoveringInference(GRID, max_region_states=8), Enumeration(GRID, evidence)
    found = infer.estimate(evidence)
    assert 15 not in found.exact_marginals and not found.exact and found.reliable
    assert found.exact_log_partition == infer.tighten(evidence).exact
    assert evidence or (found.log_partition == 0 and {0, 1, 2, 3, 4, 5, 8, 12} <= found.exact_marginals)
    queried = infer.query(list(found.marginals), evidence, joint=False)
    for node, marginal in found.marginals.items():
        tolerance = 1e-12 if node in found.exact_marginals else 0.01
        np.testing.assert_allclose(marginal.values, truth.joint([node]), atol=tolerance)
        np.testing.assert_array_equal(queried[node].values, marginal.values)
    np.testing.assert_allclose(infer.query([15, 0, 11], evidence).values, truth.joint([15, 0, 11]), atol=0.01)


def test_a_root_is_its_cpd_beside_evidence_that_is_hard(loose):
    model = layered_bayesian([*grid_parents(4), [], [16, 15], [17, 10]], 2)
    infer, evidence = loose(model), {15: 1}
    marginals = infer.query([16, 17, 18, 0], evidence, joint=False)
    assert not infer.tighten(evidence, max_iter=0).exact
    np.testing.assert_allclose(marginals[16].values, model.get_cpds(16).values, atol=1e-12)
    truth = Enumeration(model, evidence)
    np.testing.assert_allclose(marginals[17].values, truth.joint([17]), atol=1e-12)
    np.testing.assert_allclose(marginals[18].values, truth.joint([18]), atol=0.01)


def test_too_few_forward_samples_warn(monkeypatch):
    monkeypatch.setattr(posterior, "_FORWARD_SAMPLES", 2**10)
    with pytest.warns(UserWarning, match="not reliable") as caught:
        ConditionalCoveringInference(GRID, max_region_states=8).query([15])
    assert caught[0].filename == __file__


def test_rounded_cpds_give_each_node_what_pgmpy_gives_it(inference):
    model = layered_bayesian(grid_parents(4), 3)
    for cpd in model.cpds:
        cpd.values = np.floor(cpd.values * 500) / 500
    ours, theirs = inference(model).query(list(model), joint=False), VariableElimination(model)
    for node in (0, 5, 10, 15):
        np.testing.assert_allclose(ours[node].values, theirs.query([node]).values, atol=1e-12)
