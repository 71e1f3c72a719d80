"""Estimates, intervals at a confidence and samples, as users ask for them, against enumeration."""

import dataclasses
import itertools
import math
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.sampling import estimation, samplers
from pgmpy_fcover._queries.intervals import IntervalSearch
from tests.answers import Enumeration, slack
from tests.inference.test_tighten import interrupt_after
from tests.models import (
    factor,
    grid_parents,
    hard_case,
    layered_bayesian,
    markov,
    pairwise,
    random_bayesian,
    random_model,
    rare_mode,
)

MODEL = spin_glass(4, coupling=2)
TRUTH = Enumeration(MODEL)
HARD = {
    "zeros": lambda: random_model(4, count=8, zeros=0.2),
    "rare mode": lambda: rare_mode(7),
    "dense": lambda: pairwise(itertools.combinations(range(8), 2), spread=2),
}


@pytest.fixture(autouse=True)
def _short_default_effort(regime):
    regime.default_work(sampling=0.04)


def capped(model, states=4):
    return ConditionalCoveringInference(model, max_region_states=states, elimination_order=sorted(model))


@pytest.fixture(params=["fractional", "conditional"])
def sampler(request):
    """Each class with too little room to eliminate."""
    if request.param == "conditional":
        return capped
    return lambda model: FractionalCoveringInference(model, regions="factors", max_region_states=4)


def break_sequential_sampling(monkeypatch, harm):
    run = samplers.resampling_run

    def harmed(proposal, count, rng, budget):
        particles = run(proposal, count, rng, budget)
        return particles._replace(log_estimate=particles.log_estimate - harm(rng))

    monkeypatch.setattr(samplers, "resampling_run", harmed)
    monkeypatch.setattr("pgmpy_fcover._backend.sampling.schedule._TRIALS_PER_PARTICLE", 0)


def test_it_is_exact_where_elimination_fits(inference):
    model, evidence = random_bayesian(0), {"v5": "s1"}
    found, truth = inference(model).estimate(evidence), Enumeration(model, evidence)
    assert found.exact and found.reliable and found.standard_error == 0 and found.method == "elimination"
    assert found.interval == (found.log_partition,) * 2 == pytest.approx((truth.log_z,) * 2)
    assert set(found.marginals) == found.exact_marginals == set(model) - {"v5"}
    for name, marginal in found.marginals.items():
        np.testing.assert_allclose(marginal.values, truth.joint([name]))


def test_past_that_it_is_close_and_says_what_it_is(sampler):
    infer = sampler(MODEL)
    found = infer.estimate()
    assert not found.exact and not found.exact_log_partition and not found.exact_marginals and found.reliable
    assert abs(found.log_partition - TRUTH.log_z) < 4 * found.standard_error < 0.2
    low, high = found.interval
    assert found.lower_bound <= low < TRUTH.log_z < high < found.upper_bound <= infer.log_partition_upper_bound()
    for spin, marginal in found.marginals.items():
        np.testing.assert_allclose(marginal.values, TRUTH.joint([spin]), atol=0.03)
    joint = infer.query([15, 0, 6], method="estimate")
    np.testing.assert_allclose(joint.values, TRUTH.joint([15, 0, 6]), atol=0.03)
    np.testing.assert_allclose(joint.values.sum(axis=(1, 2)), found.marginals[15].values, atol=1e-9)
    assert "95% interval" in repr(found) and "estimate" in found._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.reliable = False


def test_each_class_has_its_own_default():
    papers, ours = FractionalCoveringInference(MODEL, regions="factors", max_region_states=4), capped(MODEL)
    assert papers.query([5], {6: 0}) == papers.query([5], {6: 0}, method="bound")
    assert papers.log_partition_estimate() == papers.log_partition_upper_bound()
    assert ours.query([5], {6: 0}) == ours.estimate({6: 0}).marginals[5] != ours.query([5], {6: 0}, method="bound")
    assert ours.estimate().log_partition == ours.log_partition_estimate() < ours.log_partition_upper_bound()


def test_it_is_repeatable_and_remembered_and_a_time_limit_adds_to_it():
    infer = capped(MODEL)
    first = infer.estimate()
    assert first == capped(MODEL).estimate() == infer.estimate() == pickle.loads(pickle.dumps(infer)).estimate()
    assert pickle.loads(pickle.dumps(first)) == first
    surer = infer.estimate(confidence=0.999)
    assert surer.interval[0] < first.interval[0] and first.interval[1] < surer.interval[1]
    assert infer.estimate(confidence=1).interval == (first.lower_bound, first.upper_bound)
    later = infer.estimate(time_limit=0.1)
    assert first.interval[0] <= later.interval[0] <= later.interval[1] <= first.interval[1]
    assert infer.estimate(seed=1).log_partition != first.log_partition


@pytest.mark.parametrize("name", HARD)
def test_the_estimate_is_unbiased_and_the_intervals_cover(name, regime, monkeypatch):
    regime.default_work(sampling=0.012)
    monkeypatch.setattr(IntervalSearch, "improve", lambda *_: None)
    model = HARD[name]()
    infer, truth = capped(model), Enumeration(model)
    found = [infer.estimate(confidence=0.7, seed=seed, marginals=False) for seed in range(16)]
    ratios = np.exp([each.log_partition - truth.log_z for each in found])
    assert not found[0].exact and abs(ratios.mean() - 1) < 4 * ratios.std() / 4 < 0.2
    assert np.mean([low <= truth.log_z <= high for low, high in (each.interval for each in found)]) >= 0.7
    event = {0: 1, 5: 1}
    intervals = np.array([infer.probability_bounds(event, confidence=0.7, seed=seed) for seed in range(16)])
    assert np.mean((intervals[:, 0] <= truth.probability(event)) & (truth.probability(event) <= intervals[:, 1])) >= 0.7
    assert np.median(np.diff(intervals)) < 0.25


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_on_any_input_the_bounds_hold_and_every_sample_is_possible(seed, regime):
    regime.default_work(sampling=0.01)
    model, evidence = hard_case(seed)
    infer, truth = capped(model, [1, 6, 12][seed // 8]), Enumeration(model, evidence)
    found, margin = infer.estimate(evidence, confidence=0.9999), slack(truth.log_z)
    assert found.lower_bound - margin <= truth.log_z <= found.upper_bound + margin
    assert found.lower_bound <= found.interval[0] <= found.interval[1] <= found.upper_bound
    assert found.interval[0] - margin <= truth.log_z <= found.interval[1] + margin
    if truth.log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.sample(5, evidence)
        return
    if found.reliable:
        assert abs(found.log_partition - truth.log_z) <= 4 * found.standard_error + 0.15 * (not found.exact) + margin
    for row in infer.sample(5, evidence, seed=seed).to_dict("records"):
        assert truth.log_mass(row) > -math.inf


def test_annealing_takes_over_where_the_first_sampler_fails(regime, monkeypatch):
    break_sequential_sampling(monkeypatch, lambda rng: rng.exponential(8))
    regime.default_work(sampling=0.3)
    found = capped(MODEL).estimate()
    assert found.method == "annealing" and found.reliable
    assert abs(found.log_partition - TRUTH.log_z) < 4 * found.standard_error + 0.05


def test_beliefs_take_over_where_both_fail_and_are_never_called_reliable(regime, monkeypatch):
    break_sequential_sampling(monkeypatch, lambda rng: 5 + rng.exponential(100))
    monkeypatch.setattr("pgmpy_fcover._backend.sampling.schedule.Gibbs.table_bytes", lambda _: math.inf)
    regime.default_work(sampling=0.3)
    model = spin_glass(4, coupling=0.4)
    infer, truth = capped(model), Enumeration(model, {5: 1})
    found = infer.estimate({5: 1})
    assert found.method == "belief propagation" and not found.reliable
    assert found.log_partition == pytest.approx(truth.log_z, abs=0.02)
    with pytest.warns(UserWarning, match="not reliable"):
        np.testing.assert_allclose(infer.query([6], {5: 1}).values, truth.joint([6]), atol=0.02)


def test_runs_that_agree_below_a_known_bound_are_not_reliable(monkeypatch):
    break_sequential_sampling(monkeypatch, lambda _: 10)
    found = capped(MODEL).estimate()
    assert not found.reliable and found.log_partition == found.lower_bound > TRUTH.log_z - 10


def test_no_time_still_gives_an_answer_that_is_not_reliable(sampler):
    infer = sampler(MODEL)
    found = infer.estimate(time_limit=0)
    assert not found.reliable and found.interval[0] <= TRUTH.log_z <= found.interval[1] and len(found.marginals) == 16
    with pytest.warns(UserWarning, match="not reliable"):
        assert infer.query([0, 15], method="estimate", time_limit=0).values.sum() == pytest.approx(1)
    with pytest.warns(UserWarning, match="far off"):
        assert len(infer.sample(3, time_limit=0)) == 3
    assert infer.estimate().reliable


def test_impossible_evidence_gives_minus_infinity(inference):
    found = inference(markov(factor("AB", [0, 0, 1, 1]))).estimate({"A": 0})
    assert (found.log_partition, found.interval, found.marginals, found.exact) == (
        -math.inf,
        (-math.inf,) * 2,
        {},
        True,
    )


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_line_leaves_an_object_that_estimates():
    infer, interruptions = capped(MODEL), 0
    for lines in np.random.default_rng(0).integers(1, 20_000, 25):
        tracer = sys.gettrace()
        sys.settrace(interrupt_after(lines))
        try:
            infer.estimate(time_limit=0.2)
        except KeyboardInterrupt:
            interruptions += 1
        finally:
            sys.settrace(tracer)
    found = infer.estimate(time_limit=0.2, confidence=0.999)
    assert interruptions > 10 and found.interval[0] <= TRUTH.log_z <= found.interval[1]


def test_a_confidence_never_widens_the_guaranteed_interval(sampler):
    infer = sampler(spin_glass(4, coupling=0.5))
    low, high = infer.probability_bounds({5: 1}, {0: 0}, time_limit=0)
    inner = infer.probability_bounds({5: 1}, {0: 0}, time_limit=0.1, confidence=0.9)
    assert low <= inner[0] <= inner[1] <= high


def frequencies(rows, truth, names):
    cells = np.ravel_multi_index([rows[v].map(truth.states[v].index) for v in names], truth.joint(names).shape)
    return np.bincount(cells, minlength=truth.joint(names).size), truth.joint(names).ravel()


def test_exact_samples_follow_the_posterior_with_state_names(inference):
    model, evidence = random_bayesian(0, count=8), {"v4": "s1"}
    likelihood = [factor(["v1"], np.arange(1, 1 + len(model.states["v1"])), state_names={"v1": model.states["v1"]})]
    infer, truth = inference(model), Enumeration(model, evidence, likelihood)
    rows = infer.sample(20_000, evidence, likelihood, seed=0)
    assert list(rows.columns) == list(model) and rows.attrs["exact"] and set(rows["v4"]) == {"s1"}
    counts, expected = frequencies(rows, truth, ["v0", "v1", "v7"])
    assert chisquare(counts, expected * len(rows)).pvalue > 1e-3
    pd.testing.assert_frame_equal(infer.sample(9, evidence, seed=1), inference(model).sample(9, evidence, seed=1))
    assert not infer.sample(30, evidence).equals(infer.sample(30, evidence))
    assert infer.sample(0, evidence).shape == (0, 8)


@pytest.mark.parametrize("name", HARD)
def test_approximate_samples_say_so_and_are_close(name):
    model = HARD[name]()
    with pytest.warns(UserWarning, match="approximate"):
        rows = capped(model).sample(4000, seed=0)
    counts, expected = frequencies(rows, Enumeration(model), [0, 3, 5])
    assert not rows.attrs["exact"] and not counts[expected == 0].any()
    assert abs(counts / len(rows) - expected).sum() / 2 < 0.06


def test_samples_keep_odd_names(inference):
    states = {(0, 1): [True, False], "b": [(1, 2), "x"]}
    rows = inference(markov(factor(list(states), [0, 0, 1, 0], state_names=states))).sample(2)
    assert rows.to_dict("records") == [{(0, 1): False, "b": (1, 2)}] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda infer: infer.estimate(confidence=95), "confidence"),
        (lambda infer: infer.estimate(confidence=0), "confidence"),
        (lambda infer: infer.estimate(time_limit=-1), "time_limit"),
        (lambda infer: infer.estimate(seed=0.5), "seed"),
        (lambda infer: infer.probability_bounds({0: 0}, confidence=2), "confidence"),
        (lambda infer: infer.query([0], method="exact"), "method"),
        (lambda infer: infer.sample(-1), "n_samples"),
        (lambda infer: infer.sample(2**40), "size of a sample"),
    ],
)
def test_bad_options_are_refused_and_the_object_still_works(inference, call, message):
    infer = inference(spin_glass(2))
    with pytest.raises(ValueError, match=message):
        call(infer)
    assert infer.estimate().exact


def unravelling_network(side):
    """A grid-shaped Bayesian network as a Markov network, of which simplification leaves nothing."""
    network = layered_bayesian(grid_parents(side), 2)
    return markov(*(cpd.to_factor() for cpd in network.cpds)), network


def test_marginals_are_counted_from_more_samples_than_are_kept(regime, monkeypatch):
    monkeypatch.setattr(estimation, "_SAMPLE_BYTES", 0)
    (model, network), few = unravelling_network(4), 2**8
    found, truth = ConditionalCoveringInference(model, max_region_states=8).estimate(), Enumeration(network)
    assert found.reliable and not found.exact
    for variable, marginal in found.marginals.items():
        np.testing.assert_allclose(marginal.values, truth.joint([variable]), atol=0.008)
    regime.most_samples(few)
    assert not ConditionalCoveringInference(model, max_region_states=8).estimate().reliable


def test_an_event_is_sampled_where_simplification_leaves_nothing(regime):
    regime.default_work(interval=0.0)
    model, network = unravelling_network(4)
    low, high = ConditionalCoveringInference(model, max_region_states=8).probability_bounds({15: 0}, confidence=0.99)
    assert low <= Enumeration(network).joint([15])[0] <= high < low + 0.05


def test_a_joint_with_more_cells_than_the_samples_can_fill_warns_and_has_no_false_zeros(regime):
    regime.most_samples(2**12)
    with pytest.warns(UserWarning, match="too few"):
        joint = ConditionalCoveringInference(spin_glass(4, 0.3), max_region_states=4).query(list(range(14)))
    assert joint.values.min() > 0


def test_a_first_glance_at_ln_z_changes_no_later_estimate():
    glanced, fresh = (ConditionalCoveringInference(spin_glass(4, 2.0), max_region_states=4) for _ in range(2))
    assert glanced.log_partition_estimate() == pytest.approx(Enumeration(spin_glass(4, 2.0)).log_z, abs=0.05)
    found = glanced.estimate()
    assert glanced.log_partition_estimate() == found.log_partition
    assert found.log_partition == pytest.approx(fresh.estimate().log_partition, abs=1e-9)


def test_samples_differ_even_with_no_time_for_a_particle():
    with pytest.warns(UserWarning, match="approximate"):
        rows = ConditionalCoveringInference(spin_glass(6), max_region_states=4).sample(50, time_limit=0, seed=0)
    assert len(rows.drop_duplicates()) > 40
