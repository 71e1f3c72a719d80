"""Answers round outward, survive large logs, and use what the object has already proved."""

import itertools
import math
import pickle
import sys

import numpy as np
import pytest
from pgmpy.models import ClusterGraph

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, FractionalCoveringInference, read_uai, spin_glass
from pgmpy_fcover._backend.map import toulbar2
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.sampling import samplers
from pgmpy_fcover._backend.sampling.confidence import lower_limit
from pgmpy_fcover._backend.session import session
from pgmpy_fcover._queries.network import Evidence
from tests.answers import Enumeration
from tests.models import factor, random_bayesian

AGREE = np.array([[1.0, -1.0], [-1.0, 1.0]])


def independent(count, logs):
    return ArrayModel([2] * count, [(np.arange(count)[:, None], np.tile(logs, (count, 1)))])


def all_pairs(count):
    return np.array(list(itertools.combinations(range(count), 2)))


def choose_two(penalty):
    unary = [[0, weight + 3 * penalty] for weight in (3, 5, 4, 6)]
    return [(np.arange(4)[:, None], np.array(unary)), (all_pairs(4), np.tile([[0, 0], [0, -2 * penalty]], (6, 1, 1)))]


@pytest.mark.parametrize(("count", "log_odds"), [(400, -math.log(9)), (1, -2000)])
def test_a_probability_too_small_for_a_float_is_not_called_zero(inference, count, log_odds):
    infer = inference(independent(count, [0, log_odds]))
    assert infer.probability_bounds(dict.fromkeys(range(count), 1)) == (0, sys.float_info.min)


def test_a_neighbourhood_rounds_outward_too(loose):
    model = ArrayModel.from_pgmpy(spin_glass(5))
    infer = loose(ArrayModel(model.cardinalities, [*model.groups, ([[12], [3]], [[0, -2000], [0, -np.inf]])]))
    assert infer.probability_bounds({12: 1}) == (0, sys.float_info.min)
    assert infer.probability_bounds({12: 0}) == (math.nextafter(1, 0), 1)
    assert [infer.probability_bounds({3: state}) for state in (1, 0)] == [(0, 0), (1, 1)]


def test_a_maximum_that_has_lost_its_digits_is_told():
    with pytest.warns(UserWarning, match="no float holds"):
        ConditionalCoveringInference(independent(1, [-744.0, -750.0])).max_marginal()


@pytest.mark.parametrize("penalty", [4e5, 1e12])
@pytest.mark.parametrize("is_shifted", [False, True])
def test_large_penalties_choose_two_of_four(loose, inference, penalty, is_shifted):
    unary, pairs = choose_two(penalty)
    model = ArrayModel([2] * 4, [(unary[0], unary[1] - 3 * penalty * is_shifted), pairs])
    for infer in (loose(model), inference(model)):
        found = infer.map_estimate(as_arrays=True)
        assert found.assignment.tolist() == [0, 1, 0, 1] and found.optimal
        assert found.upper_bound >= found.log_score == 11 + 4 * penalty - 12 * penalty * is_shifted


def test_a_file_of_logs_keeps_large_penalties(tmp_path):
    (tmp_path / "m.LG").write_text("MARKOV 1 2 2 1 0 1 0 2 0 1000000000001 2 0 -1e12")
    for as_arrays in (False, True):
        infer = ConditionalCoveringInference(read_uai(tmp_path / "m.LG", as_arrays=as_arrays))
        assert infer.map_query() == {0: 1}
        assert infer.max_marginal() == pytest.approx(math.e)
        low, high = infer.probability_bounds({0: 1})
        assert 0.7 < low < math.e / (1 + math.e) < high < 0.76


def test_a_log_that_others_could_outweigh_is_no_zero(tmp_path):
    with pytest.raises(ValueError, match="too near the other logs"):
        ArrayModel([2], [([[0]] * 3, [[0, 9e14], [0, 9e14], [0, -1.5e15]])])
    (tmp_path / "m.LG").write_text("MARKOV 1 2 2 1 0 1 0 2 0 9e14 2 0 -1.5e15")
    with pytest.raises(ValueError, match=r"m\.LG.*too near the other logs"):
        read_uai(tmp_path / "m.LG")


@pytest.mark.parametrize("constant", [700, 9e5])
def test_a_constant_in_every_table_proves_nothing(constant, monkeypatch):
    monkeypatch.setattr(session.Session, "default_budget", lambda _: Budget(work=0.2))
    pairs = all_pairs(100)
    tables = 1e-7 * constant / 700 * np.random.default_rng(0).normal(size=(len(pairs), 1, 1)) * AGREE
    infer = ConditionalCoveringInference(ArrayModel([2] * 100, [(pairs, tables + constant)]))
    found = infer.map_estimate(as_arrays=True, use_toulbar2=False)
    gain = tables[(np.arange(len(pairs)), *found.assignment[pairs].T)].sum()
    assert not found.optimal and gain > 500 * tables.std()
    assert found.log_score - constant * len(pairs) == pytest.approx(gain, abs=1e-5)


def test_a_proved_maximum_bounds_ln_z_in_every_answer(loose):
    infer = loose(spin_glass(5, coupling=100))
    best = infer.map_estimate(use_toulbar2=False)
    infer, ceiling = pickle.loads(pickle.dumps(infer)), best.log_score + 25 * math.log(2) + 1e-9
    row = infer.score_evidence([{}], lower_bounds=True, time_limit=0).iloc[0]
    for found in (row, infer.estimate(time_limit=0)):
        assert best.log_score <= found.lower_bound <= found.upper_bound <= ceiling
    assert infer.log_partition_upper_bound() <= ceiling


@pytest.mark.parametrize("call", ["map_query", "max_marginal"])
def test_a_small_query_adds_its_proof(call):
    infer = ConditionalCoveringInference(model := spin_glass(3, coupling=30))
    getattr(infer, call)()
    assert infer.tighten(time_limit=0).upper_bound <= Enumeration(model).logs.max() + 9 * math.log(2) + 1e-9


@pytest.mark.parametrize("call", ["map_query", "max_marginal", "query"])
def test_a_small_query_adds_its_proof_that_z_is_zero(call):
    differ = np.where(np.eye(3), -np.inf, 0)
    infer = ConditionalCoveringInference(ArrayModel([3] * 4, [(all_pairs(4), [differ] * 6)]))
    with pytest.raises(ValueError, match="impossible"):
        getattr(infer, call)([0, 1])
    assert infer.tighten(time_limit=0).upper_bound == -math.inf


def test_a_very_large_model_shares_its_proofs(regime):
    regime.large_models()
    infer = ConditionalCoveringInference(spin_glass(6, coupling=100), max_region_states=4)
    best = infer.map_estimate()
    assert infer.tighten(time_limit=0).upper_bound <= best.upper_bound + 36 * math.log(2) + 1e-9
    assert infer.map_estimate(range(20), time_limit=0).log_score >= best.log_score


def test_questions_with_different_barren_nodes_share_their_proofs():
    infer = ConditionalCoveringInference(random_bayesian(0), max_region_states=2)
    best = infer.map_estimate(evidence={"v3": "s0"})
    assert infer.log_partition_lower_bound({"v3": "s0"}, time_limit=0) >= best.log_score


def test_scoring_a_row_and_tightening_it_add_to_each_other():
    infer = FractionalCoveringInference(spin_glass(6), regions="factors")
    bound = infer.tighten({0: 1}, max_iter=3).upper_bound
    assert infer.score_evidence([{0: 1}])["upper_bound"][0] == bound
    scored = infer.score_evidence([{0: 0}], max_iter=3)["upper_bound"][0]
    assert infer.log_partition_upper_bound({0: 0}) == scored


def test_the_papers_class_reports_its_cover_in_tighten_and_its_best_bound_elsewhere():
    infer, fresh = (FractionalCoveringInference(spin_glass(4), regions="factors") for _ in range(2))
    best = infer.estimate(marginals=False).upper_bound
    assert infer.tighten(max_iter=2).upper_bound == fresh.tighten(max_iter=2).upper_bound > best
    assert infer.log_partition_upper_bound() == best


def test_a_new_estimator_does_not_take_the_first_share_of_the_risk_again(regime, monkeypatch):
    infer, risks = ConditionalCoveringInference(spin_glass(4), max_region_states=4), set()
    monkeypatch.setattr(samplers, "lower_limit", lambda logs, risk: risks.add(risk) or lower_limit(logs, risk))
    regime.default_work(sampling=0.05)
    infer.estimate(marginals=False, confidence=0.99)
    # A second simplification discards the estimator.
    infer._sessions.posterior(Evidence()).estimation._estimator = None
    infer.estimate(marginals=False, confidence=0.99)
    assert sorted(risks) == pytest.approx([0.01 * share / 6 for share in (0.1, 0.8)])


def test_bethes_numbers_are_exact_on_a_tree_of_clusters():
    rng, model = np.random.default_rng(0), ClusterGraph()
    model.add_edge(tuple("abc"), tuple("bcd"))
    model.add_factors(*(factor(scope, np.exp(2 * rng.normal(size=8))) for scope in ("abc", "bcd")))
    found = FractionalCoveringInference(model, covering_numbers="bethe").log_partition_estimate()
    assert found == pytest.approx(Enumeration(model).log_z, abs=1e-7)


@pytest.mark.skipif(not toulbar2.is_installed(), reason="needs the extra toulbar2")
def test_toulbar2_proves_a_dense_model_without_a_time_limit():
    rng, pairs = np.random.default_rng(0), all_pairs(36)
    couplings, fields = rng.normal(size=(len(pairs), 1, 1)), 8 * rng.normal(size=(36, 1))
    model = ArrayModel([2] * 36, [(pairs, couplings * AGREE), (np.arange(36)[:, None], fields * [-1, 1])])
    found = ConditionalCoveringInference(model).map_estimate()
    assert found.optimal and found.log_score == pytest.approx(271.650666, abs=1e-6)
