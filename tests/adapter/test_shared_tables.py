"""A table that factors share gives the answers of its copies, and is held once."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, image_grid, read_uai, write_uai
from tests.answers import Enumeration, slack
from tests.shared_models import always_share, shared_case

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("ignore::UserWarning")]
PAIRS, EYE = [[0, 1], [1, 2]], np.eye(2)
WITH_ZERO = np.array([[0.0, -np.inf], [1.0, 0.0]])


def observed(seed, logs):
    evidence = {int(v): 0 for v in np.random.default_rng(seed).permutation(np.arange(2, 7))[: seed % 3]}
    return evidence, logs[tuple(slice(1) if v in evidence else slice(None) for v in range(7))]


@pytest.mark.parametrize("seed", range(12))
def test_exact_answers_match_enumeration(inference, seed, monkeypatch):
    always_share(monkeypatch)
    monkeypatch.setattr("pgmpy_fcover._queries.direct._MOST_TABLES", 600 * (seed % 4 == 0))
    model, logs = shared_case(seed, size=[1, 1, 1, 1000][seed // 2 % 4])
    evidence, logs = observed(seed, logs)
    infer, log_z = pickle.loads(pickle.dumps(inference(model))), logsumexp(logs)
    for found in (infer.log_partition_upper_bound(evidence), infer.log_partition_lower_bound(evidence)):
        assert found == pytest.approx(log_z, abs=slack(log_z))
    if log_z > -math.inf:
        joint = np.exp(logs - log_z).sum(axis=(2, 3, 4, 5, 6))
        np.testing.assert_allclose(infer.query([0, 1], evidence, as_arrays=True), joint, atol=1e-8)
        assert infer.map_estimate(evidence=evidence).log_score == pytest.approx(logs.max())
        assert infer.map_estimate([0, 1], evidence).log_score == pytest.approx(math.log(joint.max()) + log_z)
        assert np.isfinite(logs[tuple(infer.sample(20, evidence, as_arrays=True).T)]).all()


@pytest.mark.parametrize("seed", range(6))
def test_loose_bounds_hold(loose, seed, monkeypatch):
    always_share(monkeypatch)
    model, logs = shared_case(seed)
    evidence, logs = observed(seed, logs)
    infer, log_z = loose(model), logsumexp(logs)
    for limit in ({"time_limit": 0}, {"max_iter": 3}):
        assert infer.tighten(evidence, **limit).upper_bound >= log_z - slack(log_z)
    assert infer.log_partition_lower_bound(evidence, time_limit=0.05) <= log_z + slack(log_z)
    if log_z > -math.inf:
        low, high = infer.probability_bounds({0: 0}, evidence, time_limit=0.05)
        assert low - 1e-9 <= math.exp(logsumexp(logs[0]) - log_z) <= high + 1e-9
        low, high = infer.estimate(evidence, time_limit=0.1).interval
        assert low - 1 <= log_z <= high + 1
        best = infer.map_estimate(evidence=evidence, as_arrays=True, time_limit=0.2)
        assert logs[tuple(best.assignment)] == pytest.approx(best.log_score) and best.upper_bound >= logs.max() - 1e-8


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_conversions_give_the_same_model(seed, tmp_path):
    model, logs = shared_case(seed)
    write_uai(model, tmp_path / "m.uai")
    copies = ArrayModel(model.cardinalities, [(scopes, np.array(tables)) for scopes, tables in model.groups])
    for each in (copies, ArrayModel.from_pgmpy(model), read_uai(tmp_path / "m.uai", as_arrays=True)):
        np.testing.assert_allclose(Enumeration(each.to_pgmpy()).log_joint(range(7)), logs, atol=1e-9)
    for scopes, tables in model.groups:
        assert type(tables) is np.ndarray and not tables.flags.writeable
        assert tables.shape == (len(scopes), *model.cardinalities[scopes[0]])


def test_a_bayesian_chain_shares_its_transitions(inference, monkeypatch):
    always_share(monkeypatch)
    steps, links = np.array([[0.9, 0.3], [0.1, 0.7]]), [[1, 0], [2, 1], [3, 2]]
    groups = [([[0]], np.log([[0.5, 0.5]])), (links, np.log(steps) / 2, [2, 2, 2])]
    infer = inference(ArrayModel([2] * 4, groups, bayesian=True))
    np.testing.assert_allclose(infer.query([3], {1: 0}).values, (steps @ steps)[:, 0])
    assert infer.log_partition_upper_bound({1: 0}) == pytest.approx(math.log(0.6))
    assert infer.sample(4000, {1: 0}, as_arrays=True)[:, 3].mean() == pytest.approx(0.16, abs=0.03)
    with pytest.raises(ValueError, match="variable 3 does not sum to 1"):
        ArrayModel([2] * 4, [groups[0], (links, np.log(steps), [1, 1, 2])], bayesian=True)


@pytest.mark.parametrize(
    ("table", "scales", "message"),
    [
        (EYE, [1, np.nan], "Factor 1 of group 0 has the scale nan; scales must be finite"),
        (EYE, [-np.inf, 1], "scales must be finite"),
        (EYE, [1], "one scale for each scope"),
        (EYE, 1.0, "one scale for each scope"),
        (EYE, [[1], [1]], "one scale for each scope"),
        (EYE, ["a", "b"], "scales in group 0 must hold real numbers"),
        ([EYE, EYE], [1, 1], "needs one table"),
        (np.eye(3), [1, 1], r"cardinalities \[2, 2\]"),
        (EYE * np.nan, [1, 1], "entry NaN"),
        (WITH_ZERO, [1, 0], "must be positive"),
        (WITH_ZERO, [-1, 1], "must be positive"),
        (EYE * -1e30, [1, -1], "must be positive"),
        (EYE * 1e10, [1, -1e6], "takes a log past"),
        (EYE * 1e10, [1, 1e300], "takes a log past"),
        (EYE * -1e30, [1, 1e-20], "no longer stands for a zero"),
        ([[-2e15, 1e14], [0, 0]], [1, 9.5], "too near the other logs"),
    ],
)
def test_bad_scales_are_refused_by_name(table, scales, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ArrayModel([2, 2, 2], [(PAIRS, table, scales)])


def test_a_shared_penalty_is_a_zero_and_the_arrays_are_copied():
    table, scales = (1 - EYE) * -1e30, np.array([1.0, 2.0])
    with pytest.warns(UserWarning, match="4 logarithm"):
        model = ArrayModel([2, 2, 2], [(PAIRS, table, scales), ([], EYE, [])])
    assert table.min() == -1e30
    table[:], scales[:] = 1, 1
    assert ConditionalCoveringInference(model).log_partition_upper_bound() == pytest.approx(math.log(2))


@pytest.mark.parametrize("has_zeros", [False, True])
def test_an_image_with_many_states_takes_little_memory(inference, has_zeros):
    side, states = 40, 128
    distances = np.abs(np.arange(states) - np.arange(states)[:, None])
    pairwise = np.where(has_zeros & (distances > 100), -np.inf, 1.0 * (distances == 0))
    tracemalloc.start()
    try:
        infer = inference(image_grid(np.zeros((side, side, states)), pairwise))
        for evidence in ({}, {0: 3, 77: 5, 78: 100}):
            assert side**2 * math.log(states) < infer.tighten(evidence, time_limit=0).upper_bound < math.inf
        assert infer.log_partition_upper_bound(dict.fromkeys(range(side**2), 7)) == 2 * side * (side - 1)
        assert len(pickle.dumps(pickle.loads(pickle.dumps(infer)).model)) < 8 * (side**2 + 2 * states) * states
        # The copies would take 390 MiB.
        assert tracemalloc.get_traced_memory()[1] < 80 * 2**20
    finally:
        tracemalloc.stop()
