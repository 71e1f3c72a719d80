"""The methods that large models get, checked on small ones that are made to take them."""

import itertools
import math
import pickle

import numpy as np
import pytest

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, image_grid, spin_glass
from pgmpy_fcover._queries.network import Evidence
from tests.answers import Enumeration, grid_log_z, slack
from tests.models import hard_case, random_bayesian, random_model

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def as_large(regime):
    regime.large_models()
    regime.no_direct_elimination()

    def make(model, max_region_states):
        return ConditionalCoveringInference(model, max_region_states=max_region_states)

    return make


@pytest.mark.parametrize("seed", range(14))
def test_bounds_hold(as_large, seed):
    model, evidence = hard_case(seed)
    infer, truth = as_large(model, 4), Enumeration(model, evidence)
    assert infer.tighten(evidence, time_limit=0).upper_bound >= truth.log_z - slack(truth.log_z)
    result = infer.tighten(evidence, max_iter=6)
    assert result.upper_bound >= truth.log_z - slack(truth.log_z)
    assert infer.log_partition_lower_bound(evidence) <= truth.log_z + slack(truth.log_z)
    cover = result.covering_numbers
    assert len(cover) == len(dict(cover))
    for variable in infer.variables:
        assert sum(weights.get(variable, 0) for weights in cover.values()) == pytest.approx(1)
    if truth.log_z == -math.inf:
        return
    free = [v for v in infer.variables if v not in evidence]
    for asked in (free, free[:2]):
        best, masses = infer.map_estimate(asked, evidence), truth.log_joint(asked)
        assert -math.inf < best.log_score or asked is not free
        assert best.log_score <= truth.log_mass(best.assignment) + slack(truth.log_z)
        assert best.upper_bound >= masses.max() - slack(masses.max())
    rows = infer.sample(5, evidence, seed=0)
    assert all(truth.log_mass(row) > -math.inf for row in rows.to_dict("records"))


@pytest.mark.parametrize("model", [random_model(1, zeros=0.1), random_model(2), random_bayesian(0)])
def test_unsplit_buckets_answer_exactly(as_large, model):
    infer = as_large(model, 4096)
    *others, last = infer.variables
    evidence = {last: Enumeration(model).states[last][0]}
    truth, found = Enumeration(model, evidence), infer.estimate(evidence)
    assert found.exact and found.log_partition == pytest.approx(truth.log_z)
    for variable in others:
        np.testing.assert_allclose(found.marginals[variable].values, truth.joint([variable]), atol=1e-9)
    np.testing.assert_allclose(infer.query(others[:3], evidence).values, truth.joint(others[:3]), atol=1e-9)
    for asked in (others, others[:2]):
        best = infer.map_estimate(asked, evidence)
        assert best.optimal and best.log_score == pytest.approx(truth.log_joint(asked).max())
    event = {variable: truth.states[variable][0] for variable in others[:2]}
    assert infer.probability_bounds(event, evidence) == pytest.approx((truth.probability(event),) * 2)
    rows = infer.sample(600, evidence, seed=0)
    assert rows.attrs["exact"]
    assert (rows[others[:2]] == list(event.values())).all(axis=1).mean() == pytest.approx(
        truth.probability(event), abs=0.07
    )


@pytest.mark.parametrize("model", [spin_glass(4, 0.6), random_model(4, count=8, spread=0.6)])
def test_chains_find_the_marginals_and_ln_z(as_large, model):
    infer, truth = as_large(model, 4), Enumeration(model)
    found = infer.estimate()
    assert found.method == "annealing" and not found.exact
    assert found.log_partition == pytest.approx(truth.log_z, abs=0.4)
    assert found.lower_bound <= found.interval[0] <= truth.log_z <= found.interval[1]
    errors = [np.abs(found.marginals[v].values - truth.joint([v])).max() for v in infer.variables]
    assert np.mean(errors) < 0.04
    assert infer.estimate().log_partition == as_large(model, 4).estimate().log_partition
    low, high = infer.probability_bounds({0: 0}, confidence=0.9, time_limit=0.1)
    assert low - 1e-9 <= truth.probability({0: 0}) <= high + 1e-9
    for method in ("bound", "estimate"):
        joint = infer.query([0, 3], method=method, as_arrays=True)
        np.testing.assert_allclose(joint.sum(axis=1), infer.query([0], method=method).values, atol=1e-6)


def test_chains_give_the_same_numbers_on_two_workers(as_large, regime):
    regime.workers_take_small_tasks()
    regime.note_rounds_of_workers(rounds := [])
    alone, shared = (as_large(spin_glass(4), 4).estimate(n_jobs=count, as_arrays=True) for count in (1, 2))
    assert rounds and alone.method == "annealing" and shared.log_partition == alone.log_partition
    np.testing.assert_array_equal(shared.marginals, alone.marginals)


def test_every_question_has_an_answer_without_time(as_large):
    model = spin_glass(4, as_arrays=True)
    assert as_large(model, 4).estimate(time_limit=0, as_arrays=True).marginals.sum() == pytest.approx(16)
    assert as_large(model, 4).sample(3, time_limit=0).shape == (3, 16)
    best = as_large(model, 4).map_estimate(time_limit=0)
    assert -math.inf < best.log_score < best.upper_bound
    assert -math.inf < as_large(model, 4).log_partition_lower_bound(time_limit=0)


def test_tightening_grows_regions_until_they_are_exact(as_large, regime):
    regime.no_easy_exact_answer()
    result = as_large(model := spin_glass(12), None).tighten()
    assert result.exact and result.initial_upper_bound > result.upper_bound
    assert result.upper_bound == pytest.approx(grid_log_z(model, 12))


def test_work_and_results_survive_pickling(as_large):
    infer = as_large(spin_glass(4, as_arrays=True), 4)
    result = infer.tighten(max_iter=3)
    assert pickle.loads(pickle.dumps(result)) == result
    assert pickle.loads(pickle.dumps(infer)).log_partition_upper_bound() == result.upper_bound
    assert set(infer.region_graph) == set(infer.covering_numbers)


def test_a_long_chain_has_its_closed_form():
    length, strength = 25_000, 0.7
    model = image_grid(np.zeros((1, length, 2)), strength * np.eye(2))
    infer, evidence = ConditionalCoveringInference(model), {0: 1}
    found = infer.estimate(evidence)
    assert found.exact and found.log_partition == pytest.approx((length - 1) * math.log(1 + math.exp(strength)))
    assert len(found.marginals) == length - 1 and 0 not in found.marginals
    expected = 0.5 + math.tanh(strength / 2) ** 2 / 2
    assert pickle.loads(pickle.dumps(found)).marginals[2].values[1] == pytest.approx(expected)
    best = FractionalCoveringInference(model, regions="factors").map_estimate(evidence=evidence)
    assert best.optimal and set(best.assignment.values()) == {1}


@pytest.mark.parametrize("regions", ["auto", "factors"])
def test_the_papers_regions_wait_for_a_call_with_time_and_then_give_the_same(monkeypatch, regions):
    model, evidence = spin_glass(5, as_arrays=True), {7: 1}
    expected = FractionalCoveringInference(model, regions, 16).tighten(evidence, max_iter=2)
    monkeypatch.setattr("pgmpy_fcover._backend.fractional.solvers.deferred._MOST_FACTORS_WIRED_AT_ONCE", 0)
    monkeypatch.setattr("pgmpy_fcover._backend.fractional.wiring._MOST_WITH_WIDE_INDICES", 0)
    infer = FractionalCoveringInference(model, regions, 16)
    hurried = infer.tighten(evidence, time_limit=0)
    assert hurried.upper_bound > expected.initial_upper_bound and set(hurried.covering_numbers.values()) == {1}
    assert infer.query([0], evidence, time_limit=0).values.sum() == pytest.approx(1)
    result = pickle.loads(pickle.dumps(infer)).tighten(evidence, max_iter=2)
    assert result.upper_bound == expected.upper_bound and result.covering_numbers == expected.covering_numbers
    assert set(infer.covering_numbers) == set(infer.region_graph)


@pytest.mark.parametrize("checks", [3, 20, 45, 90])
def test_ctrl_c_leaves_valid_bounds_and_a_working_object(as_large, regime, checks):
    infer, log_z, count = as_large(spin_glass(4), 4), Enumeration(spin_glass(4)).log_z, itertools.count()

    def interrupt():
        if next(count) == checks:
            raise KeyboardInterrupt

    regime.before_each_deadline_check(interrupt)
    with pytest.raises(KeyboardInterrupt):
        infer.estimate()
    assert infer.log_partition_lower_bound() < log_z < infer.tighten(max_iter=2).upper_bound < 1.3 * log_z


def test_only_an_array_model_gets_mappings_that_are_no_dicts(as_large, monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._inference.foundation.MOST_EAGER_ENTRIES", 0)
    monkeypatch.setattr("pgmpy_fcover._inference.conditional.MOST_EAGER_ENTRIES", 0)
    answers = []
    for as_arrays in (False, True):
        infer = ConditionalCoveringInference(spin_glass(3, as_arrays=as_arrays))
        answers.append((infer.tighten().covering_numbers, infer.covering_numbers, infer.query([0, 1], joint=False)))
        assert [isinstance(each, dict) for each in answers[-1]] == [not as_arrays] * 3
    assert answers[0] == tuple(map(dict, pickle.loads(pickle.dumps(answers[1]))))


def test_annealing_is_unbiased_and_its_interval_covers(as_large, regime):
    regime.default_work(chains=0.0)
    infer, log_z = as_large(model := spin_glass(3), 4), Enumeration(model).log_z
    ratios, held = [], []
    for seed in range(150):
        low, high = infer.estimate(seed=seed, confidence=0.5, marginals=False).interval
        ((run, _),) = infer._sessions.posterior(Evidence()).estimation._chains.annealings
        ratios.append(math.exp(run.unbiased - log_z))
        held.append(low <= log_z <= high)
    assert np.mean(held) >= 0.5
    assert 0 < np.std(ratios) < 2 and abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / math.sqrt(len(ratios))
