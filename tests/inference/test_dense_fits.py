"""Fits over all pairs that may not eliminate, and what they say of their own convergence."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import comb, logsumexp, softmax

from pgmpy_fcover import MarkovNetworkMLE
from pgmpy_fcover._backend.learning import sampled
from pgmpy_fcover._backend.runtime.budget import OutOfTimeError
from tests.inference.test_learning import CLIQUE, check_bounds
from tests.likelihood import Enumeration
from tests.models import factor, markov

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("ignore:Numba had to compile")]
TRUTH = Enumeration(CLIQUE)


@pytest.fixture(autouse=True)
def dense(regime):
    regime.fit_past_elimination(dense=True)
    regime.default_work(fit=0.4)


@pytest.mark.filterwarnings("error:The fit has not converged")
@pytest.mark.parametrize("empty", [0, 0.1])
def test_a_fit_with_weights_and_mixed_states_reaches_the_maximum(empty):
    rng, cards = np.random.default_rng(0), [2, 3, 2, 4, 1, 2, 2]
    tables = (factor(p, np.exp(rng.normal(0, 0.5, [cards[v] for v in p]))) for p in itertools.combinations(range(7), 2))
    truth = Enumeration(model := markov(*tables))
    data, weights = truth.sample(400, empty=empty), rng.uniform(0, 3, 400)
    fit, best = MarkovNetworkMLE(l2=2).fit(model, data, weights), truth.optimum(data, 2, weights=weights)
    assert best @ np.log(best / truth.joint(fit.model_)) < 2e-3
    assert list(fit.history_.method.unique()) == ["start", "pseudo-likelihood", "samples"]
    assert fit.converged_ and not fit.needs_time_ and fit.mismatch_ < 3 and "has converged" in fit.diagnosis_
    assert fit.log_likelihood_ <= Enumeration(fit.model_).log_likelihood(data, weights)


def test_bursts_get_their_variance_from_a_rare_mode_that_the_data_never_shows(regime, monkeypatch):
    monkeypatch.setattr(sampled, "_STEPS", 200)
    regime.default_work(fit=1.5)
    rng, count = np.random.default_rng(0), 18
    data = pd.DataFrame(rng.random((4000, count)) < np.where(rng.random((4000, 1)) < 0.1, 0.3, 0.02)).astype(int)
    fit = MarkovNetworkMLE().fit(nx.complete_graph(count), data)
    scores, ones = np.zeros([2] * count), np.bitwise_count(np.arange(2**count)).astype(int)
    for table in fit.parameters_:
        scores += np.log(table.values).reshape([2 if v in table.variables else 1 for v in range(count)])
    shares, seen = np.bincount(ones, softmax(scores.ravel())), data.sum(axis=1)
    assert seen.max() < 14 and shares[14:].sum() > 1e-3
    assert shares @ np.arange(count + 1) == pytest.approx(seen.mean(), rel=0.03)
    assert np.cov(np.arange(count + 1), aweights=shares, ddof=0) == pytest.approx(seen.var(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_the_estimate_finds_both_modes_of_a_ferromagnet():
    count, coupling, ones = 30, 0.12, np.arange(31)
    tables = [
        factor(pair, np.exp([coupling, -coupling, -coupling, coupling]))
        for pair in itertools.combinations(range(count), 2)
    ]
    data = pd.DataFrame([[0] * count, [1] * count])
    fit = MarkovNetworkMLE(warm_start=True, time_limit=0).fit(markov(*tables), data)
    scores = coupling * ((2 * ones - count) ** 2 - count) / 2
    found = fit.score(data, method="estimate")
    assert fit.score(data) < found == pytest.approx(scores[0] - logsumexp(scores, b=comb(count, ones)), abs=0.04)


def test_chains_that_cannot_move_the_fit_are_noticed(monkeypatch):
    monkeypatch.setattr(sampled.SampledAscent, "_climbed", lambda own, start, *_: own._family.theta_of(start))
    other = TRUTH.sample(3000).replace({0: {0: 1, 1: 0}})
    with pytest.warns(UserWarning, match="not converged. Its worst mismatch is the .* More time would help"):
        fit = MarkovNetworkMLE(warm_start=True).fit(CLIQUE, other)
    assert not fit.converged_ and fit.needs_time_ and fit.mismatch_ > 10


def test_samples_that_lead_astray_are_dropped_and_more_time_is_not_advised(monkeypatch):
    monkeypatch.setattr(sampled.SampledAscent, "_climbed", lambda own, start, *_: own._family.theta_of(9 * start))
    with pytest.warns(UserWarning, match="More time may not help"):
        fit = MarkovNetworkMLE(warm_start=True).fit(CLIQUE, TRUTH.sample(3000).replace({0: {0: 1, 1: 0}}))
    np.testing.assert_allclose(TRUTH.joint(fit.model_), TRUTH.joint(), atol=1e-12)
    assert not fit.converged_ and not fit.needs_time_


def test_threads_change_no_number(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._backend.gibbs.potts._CACHED", 2**11)
    one, two = (MarkovNetworkMLE(n_jobs=n_jobs).fit(CLIQUE, TRUTH.sample(200)) for n_jobs in (1, 2))
    assert one.history_.log_likelihood.equals(two.history_.log_likelihood) and one.mismatch_ == two.mismatch_


@pytest.mark.parametrize("error", [KeyboardInterrupt, OutOfTimeError])
def test_bounds_hold_and_nothing_claims_to_converge_wherever_the_fit_is_cut_short(error, regime):
    def cut_short():
        if next(countdown) <= 0:
            raise error

    regime.before_each_deadline_check(cut_short)
    data, methods = TRUTH.sample(30, empty=0.1), set()
    for checks in (3, 40, 900):
        countdown, fit = itertools.count(checks, -1), MarkovNetworkMLE()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit.fit(CLIQUE, data)
                assert "before its statistics were compared" in str(caught[-1].message)
            except KeyboardInterrupt:
                assert fit.stop_reason_ == "interrupted"
        countdown = itertools.repeat(1)
        check_bounds(fit, data)
        assert not fit.converged_ and np.isnan(fit.mismatch_)
        methods.add(fit.history_.method.iloc[-1])
    assert methods == {"start", "pseudo-likelihood", "samples"}


def test_max_iter_warns_of_an_unchecked_pseudo_likelihood():
    with pytest.warns(UserWarning, match="not converged.*a larger max_iter"):
        fit = MarkovNetworkMLE(max_iter=2).fit(CLIQUE, data := TRUTH.sample(100))
    assert (fit.stop_reason_, len(fit.history_)) == ("max_iter", 3)
    # The last tables get a real bound, where those before them had a crude one.
    before, last = fit.history_.log_likelihood[1:]
    truth = Enumeration(fit.model_).log_likelihood(data)
    assert last == fit.log_likelihood_ <= truth and truth - last < (truth - before) / 2


@pytest.mark.parametrize("slowdown", [1, 3])
def test_a_slow_machine_finishes_its_check_within_the_time_limit(slowdown, regime):
    clock = regime.simulated_clock(slowdown)
    fit = MarkovNetworkMLE(time_limit=0.6).fit(CLIQUE, TRUTH.sample(200))
    assert fit.converged_ and clock.now < 0.62
