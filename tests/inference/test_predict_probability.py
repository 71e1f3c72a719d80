"""Marginals and scores for a whole table, against enumeration, pgmpy and the forward algorithm."""

import itertools
import math
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, spin_glass
from pgmpy_fcover._queries import tables
from tests.answers import Enumeration, ancestral, slack
from tests.models import any_model, factor, markov, random_bayesian, random_evidence, states_of

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def only_batches(monkeypatch):
    monkeypatch.delattr(tables, "new_session")


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("way", ["axis", "cells", "alone"])
def test_every_way_matches_enumeration_with_any_pattern_of_cells(way, seed, regime, request):
    regime.rows_are_solved(way)
    if way != "alone":
        request.getfixturevalue("only_batches")
    model, rng = any_model(seed), np.random.default_rng(seed)
    states = states_of(model)
    always = dict(itertools.islice(states.items(), seed % 3))
    rows = [
        random_evidence(states, rng) | random_evidence(always, rng, 1, 0) for _ in range(3 if way == "alone" else 9)
    ]
    rows.append(rows[0])
    infer = ConditionalCoveringInference(model, max_memory=[2**30, 2**17][seed % 5 == 0 and way == "axis"])
    data = pd.DataFrame(rows, index=[f"r{k}" for k in range(len(rows))]) if seed % 4 < 2 else rows
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, scores = infer.predict_probability(data, list(states)), infer.score_evidence(data, lower_bounds=True)
    assert found.attrs == {"exact": True, "estimated_rows": []} and scores["exact"].all()
    for row, (_, answer), (_, score) in zip(rows, found.iterrows(), scores.iterrows(), strict=True):
        log_z = ancestral(model, [], row).log_z
        assert [score["lower_bound"], score["upper_bound"]] == pytest.approx([log_z] * 2, abs=slack(log_z))
        for name, own in states.items():
            truth = ancestral(model, [name], row).joint([name]) if log_z > -math.inf else np.nan
            np.testing.assert_allclose(answer[[f"{name}_{state}" for state in own]], truth, atol=1e-10)
    assert len(caught) == (scores["upper_bound"] == -math.inf).any()


def test_the_table_is_that_of_pgmpy(inference):
    model = random_bayesian(3)
    data = inference(model).sample(6, seed=0)[["v6", "v1", "v4"]].set_axis(list("abcdea"))
    before, found, theirs = data.copy(), inference(model).predict_probability(data), model.predict_probability(data)
    pd.testing.assert_frame_equal(found, theirs, check_like=True, atol=1e-12)
    pd.testing.assert_frame_equal(data, before)
    assert pd.concat([found, found]).shape == (12, theirs.shape[1])


def test_an_impossible_row_is_named_once_and_loses_no_other(inference):
    infer = inference(markov(factor("AB", [1, 0, 1, 3]), factor("BC", [1, 3, 1, 1])))
    with pytest.warns(UserWarning, match="impossible in 2 row.*'x', 'z'") as caught:
        found = infer.predict_probability(pd.DataFrame({"A": [0, 0, 0], "B": [1, 0, 1]}, index=list("xyz")))
    assert len(caught) == 1
    np.testing.assert_allclose(found, [[np.nan] * 2, [0.25, 0.75], [np.nan] * 2])


def hidden_chain(length, emission):
    """A sticky chain of hidden variables, each with an observed child that comes after all of them."""
    hidden, stay = np.arange(length), np.log([[0.9, 0.1], [0.1, 0.9]])
    links = [
        (np.c_[hidden[1:], hidden[:-1]], stay, np.ones(length - 1)),
        (np.c_[hidden + length, hidden], emission, np.ones(length)),
    ]
    return ArrayModel(
        [2] * length + [len(emission)] * length, [([[0]], np.log([[0.5, 0.5]])), *links], bayesian=True
    ), stay


def test_evidence_far_below_the_range_of_floats_beside_ordinary_rows(only_batches):
    emission = np.log([[1e-12, 1e-11], [0.3, 0.6], [0.7 - 1e-12, 0.4 - 1e-11]])
    (model, stay), rng = hidden_chain(150, emission), np.random.default_rng(0)
    seen = np.array([np.zeros(150, int), rng.integers(1, 3, 150), rng.integers(0, 3, 150)])
    data, infer = pd.DataFrame(seen, columns=range(150, 300)), ConditionalCoveringInference(model)
    found, scores = infer.predict_probability(data, [149]), infer.score_evidence(data)["upper_bound"]
    forward = np.log(0.5) + emission[seen[:, 0]]
    for column in seen.T[1:]:
        forward = logsumexp(forward[:, None] + stay, axis=2) + emission[column]
    np.testing.assert_allclose(scores, logsumexp(forward, axis=1), rtol=1e-12)
    np.testing.assert_allclose(found, np.exp(forward - scores.to_numpy()[:, None]), atol=1e-10)
    assert scores[0] < math.log(10) * -400


def test_a_state_that_falls_out_of_the_range_of_floats_and_comes_back(only_batches):
    # The first half of the children speaks for one state by 3,000 nats, and the second half for the other.
    scopes, table = np.c_[np.zeros(40, int), np.arange(1, 41)], [[0.0, -150.0], [-150.0, 0.0]]
    infer = ConditionalCoveringInference(
        ArrayModel([2] * 41, [(scopes, table, np.ones(40)), ([[0]], np.log([[1, 3]]))])
    )
    data = pd.DataFrame([[0] * 20 + [1] * 20, [1] * 20 + [0] * 20, [0] * 40, [None] * 40], columns=range(1, 41))
    np.testing.assert_allclose(infer.predict_probability(data, [0])["0_1"], [0.75, 0.75, 0, 0.75], atol=1e-10)


def test_few_empty_cells_are_exact_on_a_model_that_is_far_too_wide(only_batches):
    model, rng = spin_glass(30), np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(8, 900))).mask(rng.random((8, 900)) < 0.3)
    infer = ConditionalCoveringInference(model)
    found, evidence = infer.predict_probability(data, range(900)), data.iloc[5].dropna()
    for name, marginal in infer.query(sorted({*range(900)} - {*evidence.index}), evidence, joint=False).items():
        assert found.loc[5, f"{name}_1"] == pytest.approx(marginal.values[1], abs=1e-10)


def test_rows_past_elimination_are_estimates_and_are_named(loose):
    model = spin_glass(4)
    rows = [{0: 1}, dict.fromkeys(range(1, 16), 0), {0: 1}]
    infer = ConditionalCoveringInference(model, max_region_states=4)
    with pytest.warns(UserWarning, match="2 row.*estimates: 0, 2"):
        found = infer.predict_probability(rows, [0, 5])
    assert found.attrs == {"exact": False, "estimated_rows": [0, 2]}
    truth = [np.concatenate([Enumeration(model, row).joint([name]) for name in (0, 5)]) for row in rows]
    np.testing.assert_allclose(found, truth, atol=0.03)
    np.testing.assert_allclose(loose(model).predict_probability(rows[1:2], [0, 5]), truth[1:2], atol=1e-12)


def test_no_number_depends_on_the_order_of_the_rows_or_on_workers():
    infer = ConditionalCoveringInference(random_bayesian(2), max_memory=2**18)
    data = infer.sample(200, seed=0).mask(np.random.default_rng(0).random((200, 7)) < 0.4)
    found = infer.predict_probability(data)
    pd.testing.assert_frame_equal(infer.predict_probability(data[::-1], n_jobs=2)[::-1], found, check_exact=True)


def test_working_memory_keeps_to_its_limit_however_many_rows_there_are(only_batches):
    infer, rng = ConditionalCoveringInference(spin_glass(8), max_memory=2**24), np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(600, 12)), columns=range(0, 60, 5))
    infer.predict_probability(data[:2], [1])
    tracemalloc.start()
    infer.predict_probability(data, [1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2**20 < peak < 2**24


def test_bad_input_names_its_cause(inference):
    infer = inference(markov(factor("AB", [1, 2, 3, 4])))
    for data, variables, error, message in [
        (pd.DataFrame({"A": [0, 2]}, index=["x", "y"]), None, ValueError, "Row 'y': Evidence 'A'=2 is not a state"),
        (pd.DataFrame({"A": [0, []]}), None, ValueError, "Row 1: .* allows no state"),
        (pd.DataFrame({"a": [0]}), None, ValueError, "Column 'a' is not in the model"),
        (pd.DataFrame({"A": [0], "B": [0]}), None, ValueError, "nothing to predict"),
        (pd.DataFrame({"A": [0]}), ["C"], ValueError, "'C' is not in the model"),
        (np.zeros((3, 1)), None, TypeError, "data must be a list of dicts or a DataFrame"),
        ({"A": 0}, None, TypeError, "data must be a list of dicts or a DataFrame"),
    ]:
        with pytest.raises(error, match=message):
            infer.predict_probability(data, variables)
    assert list(infer.predict_probability(pd.DataFrame({"A": []}))) == ["B_0", "B_1"]
    np.testing.assert_allclose(infer.predict_probability(pd.DataFrame(index=[7]), ["B"]), [[0.4, 0.6]])
