"""Scores by row and by estimate, and the parameters in the zero-sum gauge, against enumeration."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from pgmpy_fcover import MarkovNetworkMLE
from tests.inference.test_learning import CLIQUE
from tests.likelihood import Enumeration
from tests.models import pairwise, random_model

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("ignore:The fit has not converged")]


def holding(model):
    """Return an estimator with the model's own distribution, and a crude bound."""
    return MarkovNetworkMLE(warm_start=True, time_limit=0).fit(model, Enumeration(model).sample(20))


def row_scores(model, data):
    truth = Enumeration(model)
    return np.log(truth.agreement(data) @ truth.joint())


@pytest.mark.parametrize("seed", range(4))
def test_rows_of_an_exact_fit_have_their_exact_scores_by_either_method(seed, regime):
    regime.small_batches_of_rows([2**16, 50][seed % 2])
    data = Enumeration(model := random_model(seed, count=5)).sample(60, empty=0.3).reindex([70, *range(60), 3])
    fit, weights = MarkovNetworkMLE().fit(model, data), np.arange(62) % 3
    for method in ("bound", "estimate"):
        np.testing.assert_allclose(
            rows := fit.score_samples(data, method=method), row_scores(fit.model_, data), atol=1e-9
        )
        assert fit.score(data, weights, method=method) == pytest.approx(np.average(rows, weights=weights), abs=1e-12)
    assert fit.converged_ and fit.mismatch_ < 0.01


def test_rows_too_wide_to_sum_have_bounds_and_their_estimate_warns(regime):
    fit, data = holding(CLIQUE), Enumeration(CLIQUE).sample(12, empty=0.7)
    regime.rows_too_wide_to_sum()
    with pytest.warns(UserWarning, match="estimate is not reliable"):
        gaps = row_scores(CLIQUE, data) - fit.score_samples(data, method="estimate")
    assert -0.03 < gaps.min() < 0.05 < gaps.max() < 1.5
    assert (fit.score_samples(data) <= row_scores(CLIQUE, data)).all()


@pytest.mark.parametrize("model", [CLIQUE, random_model(0, count=6)], ids=["dense", "sparse"])
def test_an_estimate_is_close_and_repeatable_where_the_bound_is_loose(model):
    data = Enumeration(model).sample(30, empty=0.1)
    value, found = row_scores(model, data).mean(), holding(model).score(data, method="estimate")
    assert holding(model).score(data) + 1 < found == pytest.approx(value, abs=0.03)
    assert pickle.loads(pickle.dumps(holding(model))).score(data, method="estimate") == found


def test_an_estimate_from_runs_that_are_too_short_warns(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._backend.learning.scoring.ample_price", lambda _: 0.0)
    monkeypatch.setattr("pgmpy_fcover._backend.learning.scoring.TIGHTENING_WORK", 0.0)
    model = pairwise(itertools.combinations(range(8), 2), spread=3)
    with pytest.warns(UserWarning, match="not reliable: its ln Z"):
        holding(model).score(Enumeration(model).sample(5), method="estimate")


@pytest.mark.parametrize("seed", range(4))
def test_fields_and_couplings_add_up_to_zero_and_give_the_distribution(seed):
    truth = Enumeration(model := random_model(seed, count=5, max_arity=4))
    fit = holding(model)
    terms = {(name,): field for name, field in fit.fields_.items()} | fit.couplings_
    assert set(fit.fields_) == set(truth.states) and len(set(map(frozenset, terms))) == len(terms)
    assert all(np.abs(table.sum(axis)).max() < 1e-12 for table in terms.values() for axis in range(table.ndim))
    scores = sum(table[tuple(truth.numbers[list(scope)].to_numpy().T)] for scope, table in terms.items())
    assert np.ptp(scores - truth.scores()) < 1e-9


def test_strengths_are_norms_without_the_ignored_states():
    data = pd.DataFrame(np.random.default_rng(0).choice(list("ab-"), (200, 3)), columns=["x", ("y", 1), 3])
    fit = MarkovNetworkMLE().fit(nx.path_graph(data.columns), data)
    (_, p, q), (_, r, s) = np.log(fit.parameters_[3].values)[1:]
    plain = fit.coupling_strengths(ignore="-")
    assert plain.iloc[0].tolist() == pytest.approx([0, abs(p - q - r + s) / 2, 0]) and plain.equals(plain.T)
    assert list(plain.index) == list(data.columns)
    assert fit.coupling_strengths().iloc[0, 1] == pytest.approx(np.linalg.norm(fit.couplings_["x", ("y", 1)]))
    one, other = plain.iloc[0, 1], plain.iloc[1, 2]
    assert fit.coupling_strengths(True, ["-"]).iloc[0, 2] == pytest.approx(-0.75 * one * other / (one + other))


def test_a_new_fit_has_new_parameters_and_a_pickle_holds_no_copy_of_them():
    fit, data = MarkovNetworkMLE(), Enumeration(CLIQUE).sample(50)
    size, before = len(pickle.dumps(fit.fit(CLIQUE, data))), fit.fields_[0]
    assert len(pickle.dumps(fit)) == size and not before.flags.writeable
    np.testing.assert_allclose(fit.fit(CLIQUE, 1 - data).fields_[0], -before, atol=1e-4)


def test_bad_questions_are_named():
    fit, data = holding(CLIQUE), Enumeration(CLIQUE).sample(5)
    with pytest.raises(ValueError, match="method='exact' is unknown"):
        fit.score_samples(data, method="exact")
    with pytest.raises(ValueError, match="ignore has '-', which is no variable's state"):
        fit.coupling_strengths(ignore=["-"])
    with pytest.raises(ValueError, match="not fitted"):
        MarkovNetworkMLE().coupling_strengths()
    assert not hasattr(MarkovNetworkMLE(), "couplings_")
