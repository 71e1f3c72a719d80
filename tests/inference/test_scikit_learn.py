"""The estimator in scikit-learn's form."""

import pickle

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import ArrayModel, MarkovNetworkMLE, spin_glass
from tests.likelihood import Enumeration, log_likelihood
from tests.models import factor, markov

selection = pytest.importorskip("sklearn.model_selection")
pytestmark = pytest.mark.usefixtures("quiet")
MODEL = spin_glass(2)
GRAPH, DATA = nx.Graph(MODEL.edges), Enumeration(MODEL).sample(90)
WEIGHTS = np.arange(90) % 4 + 0.5


@pytest.mark.parametrize("structure", [GRAPH, MODEL, ArrayModel.from_pgmpy(MODEL)])
def test_cross_validation_gives_the_held_out_likelihoods(structure):
    scores = selection.cross_val_score(MarkovNetworkMLE(structure=structure), DATA, WEIGHTS, cv=2, error_score="raise")
    halves = DATA[:45], DATA[45:]
    truth = [log_likelihood(MarkovNetworkMLE().fit(GRAPH, a).model_, b) for a, b in (halves[::-1], halves)]
    np.testing.assert_allclose(scores, truth, atol=1e-5)


def test_a_grid_search_finds_the_structure_and_the_penalty():
    grid = {"structure": [nx.empty_graph(4), GRAPH], "l2": [1e4, 1]}
    search = selection.GridSearchCV(MarkovNetworkMLE(seed=np.random.default_rng(0)), grid, cv=2).fit(DATA)
    assert search.best_params_ == {"structure": GRAPH, "l2": 1}
    value = MarkovNetworkMLE().fit(GRAPH, DATA).log_likelihood_
    assert pickle.loads(pickle.dumps(search)).score(DATA) == pytest.approx(value)
    assert not hasattr(pytest.importorskip("sklearn").clone(search.best_estimator_), "model_")


def test_a_grid_search_can_score_by_the_estimate():
    def estimate(fit, rows):
        return fit.score(rows, method="estimate")

    search = selection.GridSearchCV(MarkovNetworkMLE(structure=GRAPH), {"l2": [1e4, 1]}, scoring=estimate, cv=2)
    assert search.fit(DATA).best_params_ == {"l2": 1}
    assert search.score_samples(DATA).mean() == pytest.approx(log_likelihood(search.best_estimator_.model_, DATA))


def test_y_is_ignored_and_weights_are_used():
    plain, weighted = (MarkovNetworkMLE().fit(GRAPH, DATA, weights).log_likelihood_ for weights in (None, WEIGHTS))
    fit = MarkovNetworkMLE(structure=GRAPH)
    assert [fit.fit(DATA, WEIGHTS).score(DATA, WEIGHTS), fit.fit(X=DATA, y=WEIGHTS).score(data=DATA)] == pytest.approx(
        [plain] * 2
    )
    assert fit.fit(DATA, None, WEIGHTS).score(DATA, WEIGHTS[::-1], sample_weight=WEIGHTS) == pytest.approx(weighted)


def test_a_mixture_of_the_two_forms_is_named():
    with pytest.raises(TypeError, match="pass the data alone"):
        MarkovNetworkMLE(structure=GRAPH).fit(GRAPH, DATA)
    with pytest.raises(TypeError, match="structure=model"):
        MarkovNetworkMLE().fit(DATA)


def test_a_warm_start_resumes_unless_the_structure_has_changed():
    fit = MarkovNetworkMLE(structure=GRAPH, warm_start=True)
    best = fit.fit(DATA).log_likelihood_
    assert len(fit.history_) > 3 and len(fit.fit(DATA).history_) == 2 and fit.log_likelihood_ == pytest.approx(best)
    cold = MarkovNetworkMLE().fit(GRAPH, DATA[:30])
    assert fit.fit(DATA[:30]).log_likelihood_ == pytest.approx(cold.log_likelihood_, abs=1e-5)
    assert len(fit.set_params(structure=nx.empty_graph(4)).fit(DATA).parameters_) == 4


def test_a_warm_start_with_nothing_to_start_from_still_finds_a_hidden_variable():
    truth = Enumeration(markov(*(factor(["h", v], [5, 1, 1, 5]) for v in "abcd")))
    data, star = truth.sample(300).drop(columns="h"), nx.star_graph("habcd")
    star.latents = ["h"]
    value = MarkovNetworkMLE(structure=star, warm_start=True).fit(data).log_likelihood_
    assert value == MarkovNetworkMLE().fit(star, data).log_likelihood_ > truth.log_likelihood(data)
