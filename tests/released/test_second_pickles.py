"""Pickles that commit 8b2fbdb wrote keep opening, with all that they held."""

import importlib
import lzma
import math
import pickle
import re

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import pgmpy_fcover as fc
from tests.answers import Enumeration
from tests.likelihood import log_likelihood
from tests.released.record import FOLDER
from tests.released.record_second import ARGUMENTS, DATA, GAPPY, LARGE, WEIGHTS, models

pytestmark = pytest.mark.usefixtures("quiet")
STORED = pickle.loads(lzma.decompress((FOLDER / "second.pickle.xz").read_bytes()))
LOG_Z = pytest.approx(math.log(48))


def is_older(library, file=STORED):
    versions = importlib.import_module(library).__version__, file["versions"][library]
    installed, writers = ([*map(int, re.findall(r"\d+", version)[:3])] for version in versions)
    return installed < writers


def load(name, file=STORED):
    stored = file["pickles"][name]
    try:
        return pickle.loads(stored)
    except Exception as error:
        for library in file["versions"]:
            named = re.search(library.encode() + rb"\b", stored)
            if named and is_older(library, file) and "pgmpy_fcover" not in str(error):
                pytest.skip(f"This {library} is older than the one that wrote the pickle, and cannot load it.")
        raise


def log_z(model):
    return fc.ConditionalCoveringInference(model).log_partition_upper_bound()


@pytest.mark.parametrize("kind", ["markov", "bayesian", "arrays"])
@pytest.mark.parametrize("label", ARGUMENTS)
def test_inference_objects(label, kind):
    infer, (cls, arguments), model = load(f"{label}: {kind}"), ARGUMENTS[label], models()[kind]
    truth = Enumeration(models()["markov" if kind == "arrays" else kind])
    assert type(infer) is cls and type(infer.model) is type(model) and infer.variables == ["A", "B", "C"]
    assert kind == "arrays" or is_older("pgmpy") or infer.model.name == "original"
    assert log_z(infer.model) == pytest.approx(truth.log_z)
    assert arguments.items() <= infer.__getstate__()["arguments"].items()
    assert infer.estimate().log_partition == pytest.approx(truth.log_z, abs=0.05)
    if "bethe" in label:
        assert infer.log_partition_estimate() == pytest.approx(truth.log_z, abs=1e-4)
        return
    assert truth.log_z - 1e-9 <= infer.tighten(max_iter=2).upper_bound < truth.log_z + 1
    assert infer.map_estimate().log_score == pytest.approx(truth.logs.max())
    low, high = pickle.loads(pickle.dumps(infer)).probability_bounds({"C": 0})
    assert low - 1e-9 <= truth.probability({"C": 0}) <= high + 1e-9
    if not arguments:
        assert infer.log_partition_upper_bound() == pytest.approx(truth.log_z)
        np.testing.assert_allclose(infer.query(["A", "C"]).values, truth.joint(["A", "C"]))


def test_tightening_results():
    exact, loose = load("TighteningResult"), load("TighteningResult, fractional")
    assert [exact.upper_bound, exact.initial_upper_bound, exact.history[-1].upper_bound] == [LOG_Z] * 3
    assert (exact.converged, exact.stop_reason, exact.exact, exact.exact_seconds) == (True, "exact", True, 0)
    assert exact.outlook in repr(exact) and set().union(*exact.covering_numbers) == set("ABC")
    assert math.log(48) < loose.upper_bound == loose.history[-1].upper_bound <= loose.initial_upper_bound
    assert type(loose) is fc.TighteningResult and not loose.exact and loose.optimality_gap < 0.1
    for cover in (loose.covering_numbers, load("fractional cover")):
        assert [sum(w for region, w in cover.items() if name in region) for name in "ABC"] == pytest.approx([1] * 3)
    assert load("Progress") == fc.Progress(3, 0.25, 7.5)


def test_estimates():
    exact, sampled, truth = load("Estimate"), load("Estimate, sampled"), Enumeration(fc.spin_glass(3))
    assert [exact.log_partition, exact.lower_bound, exact.upper_bound, *exact.interval] == [LOG_Z] * 5
    assert exact.exact and exact.exact_marginals == set("ABC") and "all exact" in repr(exact)
    assert exact.marginals["A"].get_value(A="x") == pytest.approx(14 / 48)
    np.testing.assert_allclose(load("Estimate, arrays").marginals * 48, [[14, 34], [24, 24], [44, 4]])
    assert type(sampled) is fc.Estimate and not sampled.exact and "99% interval" in repr(sampled)
    assert sampled.lower_bound <= sampled.interval[0] <= truth.log_z <= sampled.interval[1] <= sampled.upper_bound
    np.testing.assert_allclose(sampled.marginals[4].values, truth.joint([4]), atol=0.02)


def test_maxima_and_errors():
    best, error = load("MapResult"), load("UAIFormatError")
    assert type(best) is fc.MapResult and "proven optimal" in repr(best)
    assert best.assignment == {"A": "y", "B": 1, "C": 0} and load("MapResult, arrays").assignment.tolist() == [1, 1, 0]
    assert [best.log_score, best.upper_bound] == pytest.approx([math.log(16)] * 2)
    assert type(error) is fc.UAIFormatError and (error.path, error.line) == ("m.uai", 2)
    assert str(error) == "m.uai, line 2: expected more."
    assert isinstance(load("impossible"), ValueError) and "impossible" in str(load("impossible"))


def test_frames():
    samples, scores = load("samples"), load("scores")
    assert samples.attrs["exact"] and set(samples.itertuples(index=False)) == {("x", 0, 1), ("y", 0, 1)}
    np.testing.assert_allclose(np.exp(scores[["upper_bound", "lower_bound"]]), [[48, 48], [14, 14]])


def test_array_models():
    model, bayesian = load("ArrayModel"), load("ArrayModel, bayesian")
    assert [log_z(model), Enumeration(model.to_pgmpy()).log_z] == [LOG_Z] * 2
    assert list(model.variables) == ["A", "B", "C"] and list(model.state_names["A"]) == ["x", "y"]
    assert model.cardinalities.tolist() == [2, 2, 2] and not model.groups[0][1].flags.writeable
    assert bayesian.bayesian and Enumeration(bayesian.to_pgmpy()).probability({"B": 1}) == pytest.approx(0.22)
    assert log_z(load("image_grid")) == pytest.approx(math.log(2 * 3 + 4 + 2 * 3 + 2 * 2 * 4))


@pytest.mark.parametrize("name", ["LG, inference", "LG"])
def test_a_model_keeps_the_logs_that_no_float_holds(name):
    loaded, truth = load(name), pytest.approx(logsumexp([1000, 1001, -1000, 1002]), abs=1e-9)
    infer = fc.ConditionalCoveringInference(loaded) if name == "LG" else loaded
    assert infer.log_partition_upper_bound() == truth and log_z(infer.model.copy()) == truth
    assert infer.log_partition_upper_bound({0: 1, 1: 0}) == pytest.approx(-1000)


def test_lazily_made_covers_and_marginals():
    result, found = load("large TighteningResult"), load("large Estimate")
    assert [result.upper_bound, found.log_partition] == pytest.approx([LARGE * math.log(4)] * 2)
    assert result.covering_numbers == {frozenset([v]): {v: 1} for v in range(LARGE)}
    assert f"{LARGE:,}, all exact" in repr(found)
    for marginals in (found.marginals, load("large marginals, one read")):
        assert list(marginals) == list(range(LARGE)) and LARGE not in marginals
        for variable in (0, 7, LARGE - 1):
            assert marginals[variable].variables == [variable]
            np.testing.assert_allclose(marginals[variable].values, [0.25, 0.75])


def test_unfitted_estimators():
    plain, other = load("unfitted"), load("unfitted, arguments")
    assert plain.get_params() == fc.MarkovNetworkMLE().get_params() and repr(plain) == "MarkovNetworkMLE()"
    assert (other.l2, other.max_iter, other.seed, other.warm_start, other.n_jobs) == (0.5, 3, 5, True, 2)
    assert other.get_params()["tied"] == [[("H", "A"), ("H", "B")]]
    fit = plain.set_params(l2=0).fit(nx.Graph([("A", "B")]), DATA)
    assert fit.log_likelihood_ == pytest.approx(np.log([0.4, 0.4, 0.2, 0.2, 0.2]).mean())


def test_a_fitted_estimator():
    fit, value = load("fitted"), pytest.approx(np.log([0.4, 0.4, 0.2, 0.2, 0.2]).mean())
    assert [fit.log_likelihood_, fit.score(DATA), fit.history_.log_likelihood.iloc[-1]] == [value] * 3
    assert fit.score(DATA[:1].assign(B=None)) == pytest.approx(math.log(0.6), abs=1e-5)
    assert (fit.exact_, fit.stop_reason_, fit.state_names_) == (True, "converged", {"A": ["x", "y"], "B": [0, 1]})
    assert list(fit.history_.columns) == ["seconds", "log_likelihood", "method"]
    assert fit.log_partition_upper_bound_ == pytest.approx(Enumeration(fit.model_).log_z)
    assert fit.parameters_ == fit.model_.factors and pickle.loads(pickle.dumps(fit)).score(DATA) == value


def test_a_fit_with_ties_and_a_hidden_variable_goes_on():
    fit, seen = load("fitted, hidden"), load("iterations")
    value = pytest.approx(log_likelihood(fit.model_, GAPPY, WEIGHTS))
    assert [fit.log_likelihood_, fit.score(GAPPY, WEIGHTS)] == [value] * 2
    assert (fit.stop_reason_, fit.model_.latents, fit.state_names_["H"]) == ("max_iter", ["H"], ["u", "v", "w"])
    assert [row.log_likelihood for row in seen] == fit.history_.log_likelihood[1:].tolist()
    fit.set_params(warm_start=True, max_iter=None).fit(fit.model_, GAPPY, WEIGHTS)
    assert fit.stop_reason_ == "converged"
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(fit.model_, GAPPY, WEIGHTS))
