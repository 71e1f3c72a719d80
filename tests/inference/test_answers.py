"""Joint queries, intervals and MAP, as users ask for them."""

import itertools

import numpy as np
import pytest
from pgmpy.inference import Mplp

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.lower.local import LocalSearch
from tests.answers import Enumeration, grid_log_z
from tests.models import factor, markov, random_bayesian


def test_a_joint_across_regions_keeps_the_correlation(loose):
    ring = markov(*(factor([i, (i + 1) % 6], [20, 1, 1, 20]) for i in range(6)))
    joint = loose(ring).query([3, 0], method="bound").values
    assert np.trace(joint) > 0.7
    np.testing.assert_allclose(joint.sum(axis=0), 0.5, atol=1e-4)


def test_a_large_joint_is_still_a_distribution(loose):
    joint = loose(spin_glass(4)).query([*range(0, 16, 2), 1])
    assert joint.values.shape == (2,) * 9 and joint.values.sum() == pytest.approx(1)


@pytest.mark.parametrize("event", [{"v1": "s0"}, {"v6": "s1", "v0": "s0"}, {f"v{v}": "s0" for v in range(5)}])
def test_the_interval_is_a_point_when_inference_is_exact(inference, event):
    model, evidence = random_bayesian(0), {"v5": "s1"}
    for tightened in (False, True):
        infer = inference(model)
        if tightened:
            infer.tighten(evidence)
        low, high = infer.probability_bounds(event, evidence)
        assert low == high == pytest.approx(Enumeration(model, evidence).probability(event))


def test_an_observed_event_is_certain_or_impossible(loose):
    infer = loose(spin_glass(3))
    assert infer.probability_bounds({0: 1}, {0: 1}) == (1, 1)
    assert infer.probability_bounds({0: 0, 4: 1}, {0: 1}) == (0, 0)


def test_more_time_never_widens_the_interval(loose):
    model = spin_glass(4, coupling=0.3)
    infer = loose(model)
    intervals = [infer.probability_bounds({7: 1}, time_limit=limit) for limit in (0, 0.02, None, 0)]
    truth = ConditionalCoveringInference(model).query([7]).values[1]
    for (low, high), (next_low, next_high) in itertools.pairwise(intervals):
        assert low <= next_low <= truth <= next_high <= high
    assert intervals[-1][1] - intervals[-1][0] < 0.8


def test_a_lower_bound_in_little_memory_is_close():
    model = spin_glass(14)
    lower = ConditionalCoveringInference(model, max_region_states=16, max_memory=2**16).log_partition_lower_bound()
    assert 0 <= grid_log_z(model, 14) - lower + 1e-9 < 6


def test_marginal_map_sums_the_others_out(inference):
    infer = inference(markov(factor("AB", [0, 3, 2, 2])))
    assert infer.map_query(["A"]) == {"A": 1}
    assert infer.map_query() == {"A": 0, "B": 1}


def test_map_on_a_grid_is_proven_optimal_and_no_worse_than_mplp(inference):
    model = spin_glass(6, seed=3)
    result = inference(model).map_estimate()
    for each in (logs := spin_glass(6, seed=3)).factors:
        each.values = np.log(each.values)
    theirs = Mplp(logs).map_query()
    assert result.optimal
    assert result.log_score >= sum(f.values[tuple(theirs[v] for v in f.variables)] for f in logs.factors) - 1e-9


def test_the_zero_weight_dual_bounds_a_grid_too_wide_to_eliminate():
    result = FractionalCoveringInference(spin_glass(30)).map_estimate()
    assert 0 <= result.upper_bound - result.log_score < 0.02 * result.log_score


def test_an_assignment_of_probability_zero_comes_with_a_warning(loose, monkeypatch):
    monkeypatch.setattr(LocalSearch, "feasible", lambda *_: None)
    unequal = 1 - np.eye(3)
    model = markov(*(factor(pair, unequal) for pair in itertools.combinations(range(4), 2)))
    with pytest.warns(UserWarning, match="probability 0"):
        result = loose(model).map_estimate(time_limit=0)
    assert result.log_score == -np.inf and not result.optimal


def test_marginal_map_claims_no_proof_from_an_approximate_joint(regime, monkeypatch):
    regime.no_direct_elimination()
    model = spin_glass(4, coupling=2)
    infer, truth = ConditionalCoveringInference(model), Enumeration(model)
    assert infer.tighten().exact
    monkeypatch.setattr("pgmpy_fcover._backend.conditional.buckets.plan_exact", lambda *_, **__: None)
    result = infer.map_estimate([0, 1, 15])
    assert result.optimal and result.log_score == pytest.approx(truth.log_joint([0, 1, 15]).max())
    with pytest.warns(UserWarning, match="marginals are approximate"):
        assert infer.query([0]).values.sum() == pytest.approx(1)
