"""Evidence and events that allow several states, and events that are too rare for a float."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, spin_glass, write_uai_evidence
from tests.answers import Enumeration, ancestral, slack
from tests.models import any_model, factor, markov, pairwise, random_evidence, random_model, states_of

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("seed", range(16))
def test_every_call_takes_several_states(inference, seed, regime):
    if seed % 4 > 1:
        regime.no_direct_elimination()
    model, rng = any_model(seed), np.random.default_rng(seed)
    evidence = random_evidence(states_of(model), rng, 0.5, 0.8)
    names = [name for name in states_of(model) if isinstance(evidence.get(name, []), list)]
    infer, log_z = inference(model), ancestral(model, [], evidence).log_z
    for value in (
        infer.tighten(evidence).upper_bound,
        infer.log_partition_lower_bound(pd.Series(evidence, dtype=object)),
        infer.estimate(
            {name: set(own) if isinstance(own, list) else own for name, own in evidence.items()}
        ).log_partition,
    ):
        assert value == pytest.approx(log_z, abs=slack(log_z))
    if log_z == -math.inf:
        return
    truth, best = ancestral(model, names[:2], evidence), ancestral(model, names, evidence).logs.max()
    np.testing.assert_allclose(inference(model).query(names[:2], evidence).values, truth.joint(names[:2]), atol=1e-10)
    assert inference(model).map_estimate(evidence=evidence).log_score == pytest.approx(best)
    assert abs(best) > 700 or inference(model).max_marginal(evidence=evidence) == pytest.approx(math.exp(best))
    rows = infer.sample(20, evidence, seed=0)
    assert all(rows[name].isin(own if isinstance(own, list) else [own]).all() for name, own in evidence.items())


def test_a_max_marginal_reaches_past_a_variable_with_several_states(inference):
    infer = inference(
        markov(factor("AB", [[1, 2, 9], [3, 1, 9]]), factor("BC", [[1, 1], [5, 1], [1, 1]]), factor("C", [2, 1]))
    )
    assert infer.max_marginal(["A"], {"B": [0, 1]}) == pytest.approx(20)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("states", [None, 4])
def test_intervals_in_logs_hold_events_with_several_states(states, seed, regime):
    regime.default_work(interval=0.5)
    model, rng = (
        random_model(seed, zeros=seed % 2 / 8, spread=[1, 1, 600][seed % 3], max_card=4),
        np.random.default_rng(seed),
    )
    evidence, event = (random_evidence(states_of(model), rng, share, 0.8) for share in (0.2, 0.3 + seed % 4 / 5))
    truth, infer = Enumeration(model, evidence), ConditionalCoveringInference(model, max_region_states=states)
    if event and truth.log_z > -math.inf:
        log_p, (low, high) = truth.log_mass(event) - truth.log_z, infer.log_probability_bounds(event, evidence)
        assert low - slack(truth.log_z) <= log_p <= high + slack(truth.log_z) and high <= 0
        assert states or low == pytest.approx(high, abs=1e-9)
        low, high = infer.probability_bounds(event, evidence)
        assert low * (1 - 1e-8) <= math.exp(log_p) <= high * (1 + 1e-8) and (high > 0 or log_p == -math.inf)


def test_sampling_narrows_an_event_with_several_states(regime):
    regime.default_work(interval=0.0)
    model = pairwise([(a, b) for a in range(7) for b in range(a)], card=3)
    event, infer = {0: [0, 2], 3: {1, 2}}, ConditionalCoveringInference(model, max_region_states=9)
    low, high = infer.log_probability_bounds(event, confidence=0.99)
    assert low < math.log(Enumeration(model).probability(event)) < high < low + 0.1


def test_intervals_at_a_confidence_cover_an_event_with_several_states(regime):
    regime.default_work(interval=0.0, sampling=0.02)
    model = pairwise([(a, b) for a in range(7) for b in range(a)], card=3)
    event, evidence = {0: [0, 2], 3: {1, 2}}, {3: [0, 1], 5: [1, 2]}
    infer, truth = ConditionalCoveringInference(model, max_region_states=9), Enumeration(model, evidence)
    log_p, guaranteed = truth.log_mass(event) - truth.log_z, infer.log_probability_bounds(event, evidence)
    found = [infer.log_probability_bounds(event, evidence, confidence=0.7, seed=seed) for seed in range(30)]
    assert len(set(found)) == len(found) and np.diff(found).max() < np.diff(guaranteed)[0] / 2
    assert np.mean([low <= log_p <= high for low, high in found]) >= 0.7


def test_a_rare_event_on_a_model_past_elimination_has_a_narrow_interval(regime):
    regime.default_work(interval=0.2)
    glass, centre = spin_glass(30, coupling=0.2, as_arrays=True), 465
    rare = ArrayModel(glass.cardinalities, [*glass.groups, ([[centre]], [[0.0, -2000.0]])])
    infer = ConditionalCoveringInference(rare, max_region_states=4)
    low, high = infer.log_probability_bounds({centre: 1})
    near = np.log(ConditionalCoveringInference(glass, max_region_states=4).probability_bounds({centre: 1}))
    odds = near - np.log1p(-np.exp(near))
    assert high - low < 2 and low <= odds[1] - 2000 and odds[0] - 2000 <= high
    assert infer.probability_bounds({centre: 1}) == (0.0, np.finfo(float).tiny)


def test_a_long_event_has_its_exact_log_probability(inference):
    table = np.log([[0.99, 0.01], [0.99, 0.01]])
    model = ArrayModel([2] * 401, [(np.c_[np.arange(400), np.arange(1, 401)], table, np.ones(400))])
    truth = 400 * table[0, 1] - 400 * logsumexp(table[0])
    assert inference(model).log_probability_bounds(dict.fromkeys(range(1, 401), 1)) == pytest.approx((truth, truth))


def test_a_value_that_is_a_state_keeps_its_meaning(inference):
    states = [0, 1, (0, 1), frozenset([0, 1])]
    infer = inference(markov(factor("A", [1, 2, 4, 8], state_names={"A": states})))
    for value, mass in [
        ((0, 1), 4),
        (frozenset([0, 1]), 8),
        ([0, 1], 3),
        ({0, 1}, 3),
        ((1, 0), 3),
        ([(0, 1), 0, 0], 5),
        (np.arange(2), 3),
        (range(2), 3),
        ({0: 5, 1: 5}.keys(), 3),
        (pd.Index([1, 0]), 3),
    ]:
        assert infer.log_partition_upper_bound({"A": value}) == pytest.approx(math.log(mass))
        assert infer.score_evidence(pd.DataFrame({"A": [value, 1]}))["upper_bound"][0] == pytest.approx(math.log(mass))


def test_an_empty_list_or_an_unknown_state_is_refused(inference, tmp_path):
    infer = inference(model := markov(factor("AB", [1, 2, 3, 4])))
    for value, message in [
        ([], "allows no state; list some of 0, 1"),
        (set(), "allows no state"),
        ([0, 7], "'A'=7 is not a state"),
    ]:
        with pytest.raises(ValueError, match=f"Evidence.*{message}"):
            infer.query(["B"], {"A": value})
        with pytest.raises(ValueError, match=f"Event.*{message}"):
            infer.log_probability_bounds({"A": value})
    with pytest.raises(ValueError, match="holds one state"):
        write_uai_evidence({"A": [0, 1]}, tmp_path / "e", model=model)
    assert infer.query(["B"], {"A": [1]}).values.tolist() == pytest.approx([3 / 7, 4 / 7])
