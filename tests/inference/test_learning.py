"""Fits against an independent optimiser, and their bounds against enumeration."""

import copy
import itertools
import pickle
import threading
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from pgmpy_fcover import ConditionalCoveringInference, MarkovNetworkMLE, spin_glass
from pgmpy_fcover._adapter.training import Training
from pgmpy_fcover._backend.learning import rows, sampled
from pgmpy_fcover._backend.learning import schedule as learning
from pgmpy_fcover._backend.runtime.allocation import keep_freed_memory
from tests.likelihood import Enumeration, log_likelihood
from tests.models import factor, markov, pairwise, random_model

pytestmark = pytest.mark.usefixtures("quiet")
CLIQUE = pairwise(itertools.combinations(range(8), 2), spread=0.7)


@pytest.fixture
def past_elimination(regime):
    regime.fit_past_elimination()


def check_bounds(fit, data):
    truth = log_likelihood(fit.model_, data)
    assert fit.history_.log_likelihood.iloc[-1] == fit.log_likelihood_
    for value in (fit.log_likelihood_, fit.score(data)):
        assert value == pytest.approx(truth, abs=1e-9) if fit.exact_ else -np.inf < value <= truth + 1e-9
    return truth


@pytest.mark.parametrize("seed", range(8))
def test_fit_equals_an_independent_optimisers(seed):
    # With empty cells and combinations that are never seen, the likelihood could have several peaks.
    truth, l2 = Enumeration(model := random_model(seed, count=5, spread=0.4)), [0, 3][seed % 2]
    data = truth.sample(1000, seed, empty=[0, 0.25][seed // 2 % 2])
    weights = np.random.default_rng(seed).uniform(0, 3, len(data)) if seed > 3 else None
    fit = MarkovNetworkMLE(l2=l2).fit(model, data, weights)
    np.testing.assert_allclose(truth.joint(fit.model_), truth.optimum(data, l2, weights=weights), atol=3e-5)
    assert fit.exact_ and fit.stop_reason_ == "converged"
    value = log_likelihood(fit.model_, data, weights)
    assert (fit.log_likelihood_, fit.score(data, weights)) == pytest.approx((value, value), abs=1e-9)


@pytest.mark.parametrize("empty", [0, 0.3])
@pytest.mark.parametrize(("l2", "groups"), [(0, [range(6), range(6, 13)]), (5, [range(6, 10)]), (2, [[0, 3], [7, 12]])])
def test_tied_fit_equals_an_independent_optimisers(l2, groups, empty):
    edges = [(0, 1), (1, 2), (3, 4), (4, 5), (3, 0), (1, 4), (2, 5)]
    truth = Enumeration(model := markov(*(factor([v], [1, 1, 2]) for v in range(6)), *pairwise(edges, 3).factors))
    data = truth.sample(150, empty=empty)
    fit = MarkovNetworkMLE(l2=l2, tied=[[model.factors[n] for n in group] for group in groups]).fit(model, data)
    np.testing.assert_allclose(truth.joint(fit.model_), truth.optimum(data, l2, groups), atol=1e-5)
    for first, *others in groups:
        assert all((fit.parameters_[n].values == fit.parameters_[first].values).all() for n in others)


@pytest.mark.parametrize("has_tree", [False, True])
def test_unregularised_marginals_are_the_datas_also_with_unseen_combinations(has_tree, regime):
    if has_tree:
        regime.no_circuit_for_ln_z()
    truth = Enumeration(model := random_model(3, count=6, spread=2, max_arity=4))
    data = truth.sample(60)
    joint, seen = truth.joint(MarkovNetworkMLE(l2=0).fit(model, data).model_), truth.agreement(data).mean(axis=0)
    assert any(np.bincount(entries, seen).min() == 0 for entries in truth.entries)
    for entries in truth.entries:
        np.testing.assert_allclose(np.bincount(entries, joint), np.bincount(entries, seen), atol=1e-5)


def test_the_default_keeps_an_unseen_combination_likely_enough_to_score():
    data = pd.DataFrame({"A": [0, 1] * 50, "B": [0, 1] * 50})
    assert -6 < MarkovNetworkMLE().fit(nx.Graph([("A", "B")]), data).score(pd.DataFrame({"A": [0], "B": [1]})) < -3


def test_weights_count_as_repeated_rows():
    data, weights = Enumeration(CLIQUE).sample(40, empty=0.1), np.arange(40) % 4
    weighted = MarkovNetworkMLE().fit(CLIQUE, data, weights)
    repeated = MarkovNetworkMLE().fit(CLIQUE, data.loc[data.index.repeat(weights)])
    for one, other in zip(weighted.parameters_, repeated.parameters_, strict=True):
        np.testing.assert_allclose(one.values, other.values, rtol=1e-3)


def test_a_hidden_variable_explains_what_its_neighbours_share():
    truth = Enumeration(markov(*(factor(["h", v], [5, 1, 1, 5]) for v in "abcd")))
    data, model = truth.sample(500).drop(columns="h"), markov()
    model.add_edges_from(("h", v) for v in "abcd")
    model.latents = ["h"]
    fit = MarkovNetworkMLE().fit(model, data)
    assert fit.exact_ and fit.state_names_["h"] == [0, 1] and fit.model_.latents == ["h"]
    assert check_bounds(fit, data) > truth.log_likelihood(data)
    assert MarkovNetworkMLE(state_names={"h": ["x", "y", "z"]}).fit(model, data).parameters_[0].values.shape == (3,)


def test_an_empty_row_has_probability_one():
    data = Enumeration(CLIQUE).sample(30).reindex(range(40))
    fit = MarkovNetworkMLE().fit(CLIQUE, data)
    check_bounds(fit, data)
    assert fit.score(data[30:]) == 0


def test_an_exact_fit_scores_even_rows_that_are_too_wide_for_a_batch(regime):
    fit = MarkovNetworkMLE().fit(CLIQUE, Enumeration(CLIQUE).sample(100))
    regime.rows_too_wide_to_sum(links_per_term=1)
    data = Enumeration(CLIQUE).sample(5, empty=0.7)
    assert fit.score(data) == pytest.approx(log_likelihood(fit.model_, data), abs=1e-9)


def test_samples_take_the_bias_out_of_a_loose_bound(past_elimination, regime):
    regime.default_work(fit=1.2)
    data = Enumeration(CLIQUE).sample(2000)
    best = np.log(Enumeration(CLIQUE).agreement(data) @ Enumeration(CLIQUE).optimum(data, 1)).mean()
    bounded, finished = (MarkovNetworkMLE(sampled_gradients=flag).fit(CLIQUE, data) for flag in (False, True))
    assert not bounded.exact_ and not finished.exact_
    assert set(bounded.history_.method) == {"start", "bound"} and finished.history_.method.iloc[-1] == "samples"
    assert check_bounds(bounded, data) < best - 0.03 < best - 0.005 < check_bounds(finished, data)
    assert finished.converged_ and "bound's beliefs" in bounded.diagnosis_
    assert bounded.log_likelihood_ > bounded.history_.log_likelihood[1] + 0.1


@pytest.fixture
def samples_lead_astray(past_elimination, monkeypatch):
    monkeypatch.setattr(sampled.SampledAscent, "_climbed", lambda _, parameters, *rest: -parameters)


def test_samples_that_lead_astray_are_dropped(samples_lead_astray):
    assert "samples" not in set(MarkovNetworkMLE().fit(CLIQUE, Enumeration(CLIQUE).sample(200)).history_.method)


def test_a_warm_start_is_not_given_up_for_a_worse_optimum_of_the_bound(samples_lead_astray):
    truth = Enumeration(CLIQUE)
    fit = MarkovNetworkMLE(warm_start=True).fit(CLIQUE, truth.sample(3000))
    np.testing.assert_allclose(truth.joint(fit.model_), truth.joint(), atol=1e-12)


def test_threads_share_the_work_and_change_no_number(past_elimination, regime, monkeypatch):
    regime.small_batches_of_rows(2000)
    threads, at = set(), rows.RowSums.at
    monkeypatch.setattr(rows.RowSums, "at", lambda *given: threads.add(threading.get_ident()) or at(*given))
    data = Enumeration(CLIQUE).sample(100, empty=0.5)
    one, two = (MarkovNetworkMLE(n_jobs=n_jobs).fit(CLIQUE, data) for n_jobs in (1, 2))
    assert len(threads) > 1
    assert one.history_.log_likelihood.equals(two.history_.log_likelihood) and one.score(data) == two.score(data)
    check_bounds(two, data)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("error", [KeyboardInterrupt, learning.OutOfTimeError])
def test_bounds_hold_wherever_the_fit_is_cut_short(is_exact, error, regime):
    if not is_exact:
        regime.fit_past_elimination()
    model, methods = copy.deepcopy(CLIQUE), set()
    model.latents = [7]
    data = Enumeration(model).sample(30, empty=0.2).drop(columns=7)

    def cut_short():
        if next(countdown) <= 0:
            raise error

    regime.before_each_deadline_check(cut_short)
    for checks in (0, 3, 20, 150) if is_exact else (5, 40, 400, 6000):
        countdown, fit = itertools.count(checks, -1), MarkovNetworkMLE()
        try:
            fit.fit(model, data)
        except KeyboardInterrupt:
            assert fit.stop_reason_ == "interrupted"
        countdown = itertools.repeat(1)
        check_bounds(fit, data)
        methods.add(fit.history_.method.iloc[-1])
    assert methods >= {"start", "exact" if is_exact else "bound"}


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_limits_and_a_callback_stop_the_fit():
    data, seen = Enumeration(CLIQUE).sample(100), []
    fits = {
        "time_limit": MarkovNetworkMLE(time_limit=0).fit(CLIQUE, data),
        "max_iter": MarkovNetworkMLE(max_iter=2).fit(CLIQUE, data),
        "callback": MarkovNetworkMLE().fit(CLIQUE, data, callback=lambda row: seen.append(row) or row.iteration == 3),
    }
    assert [(fit.stop_reason_, len(fit.history_)) for fit in fits.values()] == [*zip(fits, [1, 3, 4], strict=True)]
    assert [row.log_likelihood for row in seen] == fits["callback"].history_.log_likelihood[1:].tolist()
    for fit in fits.values():
        check_bounds(fit, data)


def test_a_fit_that_runs_out_of_its_default_effort_says_so(regime):
    regime.one_gradient_by_default()
    with pytest.warns(UserWarning, match="not converged"):
        assert MarkovNetworkMLE().fit(CLIQUE, Enumeration(CLIQUE).sample(100)).stop_reason_ == "work_limit"


def test_a_warm_start_goes_on_from_the_models_factors():
    truth = Enumeration(CLIQUE)
    data = truth.sample(100)
    with pytest.warns(UserWarning, match="stopped before its statistics were compared"):
        started = MarkovNetworkMLE(warm_start=True, time_limit=0).fit(CLIQUE, data)
    np.testing.assert_allclose(truth.joint(started.model_), truth.joint(), atol=1e-12)
    fit = MarkovNetworkMLE(warm_start=True).fit(CLIQUE, data)
    np.testing.assert_allclose(truth.joint(fit.model_), truth.optimum(data, 1), atol=1e-5)
    assert len(fit.fit(fit.model_, data).history_) == 2


def test_a_large_model_is_split_along_a_sweep_and_keeps_its_bound(regime, monkeypatch):
    monkeypatch.setattr(learning, "_GREEDY_FACTOR", np.inf)
    regime.default_work(fit=0.3)
    regime.no_circuit_for_ln_z()
    data = ConditionalCoveringInference(model := spin_glass(3)).sample(100, seed=0)
    check_bounds(MarkovNetworkMLE().fit(model, data), data.astype(int))


def test_a_fit_pickles_and_its_score_ignores_later_changes_to_the_model():
    data = Enumeration(CLIQUE).sample(50, empty=0.2)
    fit = MarkovNetworkMLE(tied=[[(0, 1), (2, 3)]], n_jobs=2).fit(CLIQUE, data)
    twin = pickle.loads(pickle.dumps(fit))
    fit.parameters_[0].values *= 2
    fit.state_names_[0].reverse()
    assert twin.score(data) == fit.score(data) == pytest.approx(check_bounds(twin, data))
    assert type(twin)(**twin.get_params()).fit(CLIQUE, data).log_likelihood_ == twin.log_likelihood_


def test_ctrl_c_while_the_model_is_built_loses_nothing(monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Training, "fitted_model", interrupt)
    fit, data = MarkovNetworkMLE(show_progress=False), Enumeration(CLIQUE).sample(50)
    with pytest.raises(KeyboardInterrupt):
        fit.fit(CLIQUE, data)
    assert fit.stop_reason_ == "converged"
    check_bounds(fit, data)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize(("graph", "states", "count"), [(nx.path_graph(20), 3, 3000), (nx.complete_graph(8), 6, 150)])
def test_a_fit_and_its_score_keep_to_max_memory(graph, states, count):
    rng, limit = np.random.default_rng(0), 8 * 2**20
    data = pd.DataFrame(rng.integers(states, size=(count, len(graph))))
    data, fit = data.mask(rng.random(data.shape) < 0.5), MarkovNetworkMLE(max_memory=limit, max_iter=1)
    # Its one untouched block would count as memory in use.
    keep_freed_memory()
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match="do not fit max_memory"):
            score = fit.fit(graph, data).score(data)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
    assert score == pytest.approx(fit.log_likelihood_, abs=0.01)
