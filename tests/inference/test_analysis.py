"""The factors' marginals and mutual information, against enumeration."""

import math
import pickle

import numpy as np
import pytest
from scipy.special import entr

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, LogPartition, spin_glass
from tests.answers import Enumeration, ancestral
from tests.models import any_model, factor, markov, random_bayesian, random_evidence, random_model, states_of


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(32))
def test_factor_marginals_come_in_the_models_order_and_axes(inference, seed, regime):
    if seed % 3 == 0:
        regime.no_circuit_for_ln_z()
    model = any_model(seed)
    evidence, infer = random_evidence(states_of(model), np.random.default_rng(seed)), inference(model)
    if ancestral(model, [], evidence).log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.factor_marginals(evidence)
        return
    for found, own in zip(infer.factor_marginals(evidence), getattr(model, "cpds", None) or model.factors, strict=True):
        assert found.variables == own.variables and all(
            found.state_names[v] == own.state_names[v] for v in own.variables
        )
        truth = ancestral(model, own.variables, evidence).joint(own.variables)
        np.testing.assert_allclose(found.values, truth, atol=1e-10)


def test_factor_marginals_past_elimination_say_that_they_are_estimates():
    model, likelihood = spin_glass(4), factor([5], [1, 4])
    with pytest.warns(UserWarning, match="estimates from samples"):
        found = ConditionalCoveringInference(model, max_region_states=4).factor_marginals({0: 1}, [likelihood])
    exact, truth = (
        ConditionalCoveringInference(model).factor_marginals({0: 1}, [likelihood]),
        Enumeration(model, {0: 1}, [likelihood]),
    )
    for estimate, own in zip(found, exact, strict=True):
        np.testing.assert_allclose(own.values, truth.joint(own.variables), atol=1e-12)
        np.testing.assert_allclose(estimate.values, own.values, atol=0.03)


def test_factor_marginals_as_arrays_are_the_gradient_of_ln_z():
    rng = np.random.default_rng(0)
    groups = [
        ([[1, 0], [1, 2]], rng.normal(size=(2, 3, 2))),
        (np.zeros((1, 0), int), [3.0]),
        ([[0, 2]], np.eye(2), [2.0]),
    ]
    infer = ConditionalCoveringInference(model := ArrayModel([2, 3, 2, 4], groups))
    gradients = LogPartition(model)([tables for _, tables in model.groups]).gradients
    for found, gradient in zip(infer.factor_marginals(as_arrays=True), gradients, strict=True):
        np.testing.assert_allclose(found, gradient)
    assert [own.variables for own in infer.factor_marginals()] == [[1, 0], [1, 2], [], [0, 2]]


def test_the_order_of_the_factors_outlives_edits_and_pickles(inference):
    infer = inference(model := markov(factor("AB", [1, 2, 3, 4]), factor("B", [1, 2]), factor("CB", [1, 2, 3, 4])))
    older = infer.__getstate__()
    del older["read"]["scopes"]
    (loaded := object.__new__(inference)).__setstate__(older)
    model.factors.reverse()
    for each in (infer, loaded, pickle.loads(pickle.dumps(infer))):
        assert ["".join(own.variables) for own in each.factor_marginals()] == ["AB", "B", "CB"]


def information(model, target, other, evidence):
    joint = ancestral(model, [target, other], evidence).joint([target, other])
    return entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum() - entr(joint).sum()


@pytest.mark.parametrize("seed", [seed for seed in range(32) if seed % 4 != 3])
def test_mutual_information_matches_enumeration(inference, seed):
    model, rng = any_model(seed), np.random.default_rng(seed)
    (target, _), *others = states_of(model).items()
    evidence = random_evidence(dict(others), rng)
    if ancestral(model, [], evidence).log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            inference(model).mutual_information(target, evidence=evidence)
        return
    found = inference(model).mutual_information(target, evidence=evidence)
    truth = {
        name: information(model, target, name, evidence)
        for name, _ in others
        if isinstance(evidence.get(name, []), list)
    }
    assert found.to_dict() == pytest.approx(truth, abs=1e-10)
    assert found.is_monotonic_decreasing and (found >= 0).all() and found.attrs["exact"]


def test_mutual_information_past_elimination_says_that_it_is_an_estimate():
    model = spin_glass(4)
    found = ConditionalCoveringInference(model, max_region_states=4).mutual_information(5, [15, 6, 1])
    assert found.to_dict() == pytest.approx({v: information(model, 5, v, {}) for v in (1, 6, 15)}, abs=0.02)
    assert not found.attrs["exact"] and "estimate" in found.name and found.attrs["estimated_variables"] == [15, 6, 1]


def test_mutual_information_refuses_a_target_that_is_no_question(inference):
    infer = inference(random_bayesian(0))
    for arguments, message in [
        (["x"], "Target 'x' is not in the model"),
        (["v0", None, {"v0": "s0"}], "target 'v0' is observed"),
        (["v0", ["v0", "v1"]], "also among the variables"),
    ]:
        with pytest.raises(ValueError, match=message):
            infer.mutual_information(*arguments)
    assert inference(markov(factor("A", [1, 2]))).mutual_information("A").empty


@pytest.mark.filterwarnings("ignore:Elimination is out of reach")
@pytest.mark.parametrize("seed", range(6))
def test_estimates_in_no_time_give_nothing_to_impossible_entries(seed):
    model = random_model(seed, count=10, zeros=0.1)
    if Enumeration(model).log_z > -math.inf:
        found = ConditionalCoveringInference(model).factor_marginals(time_limit=0)
        assert not any(
            estimate.values[own.values == 0].any() for estimate, own in zip(found, model.factors, strict=True)
        )
