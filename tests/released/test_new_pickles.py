"""Pickles that are written today name only public classes, so that private ones may move."""

import copy
import io
import math
import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import pgmpy_fcover as fc
from tests.released import record_second as record

pytestmark = pytest.mark.usefixtures("quiet")


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("pgmpy_fcover") or name in fc.__all__, f"{module}.{name} is private"
        return super().find_class(module, name)


def reloaded(value):
    return PublicUnpickler(io.BytesIO(pickle.dumps(value))).load()


def test_results_models_and_errors(tmp_path):
    for name, made in record.results(tmp_path):
        again = reloaded(made)
        assert isinstance(made, type(again)) and (str(again) == str(made) or "LG" in name), name


def test_a_fitted_estimator_scores_as_before():
    star = nx.Graph([("H", "A"), ("H", "B")])
    star.latents = ["H"]
    fit = fc.MarkovNetworkMLE({"H": [0, 1]}, tied=[[("H", "A"), ("H", "B")]], max_iter=3).fit(star, record.GAPPY)
    assert reloaded(fit).score(record.GAPPY) == fit.score(record.GAPPY) == pytest.approx(fit.log_likelihood_)


def test_lazily_made_marginals(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._inference.foundation.MOST_EAGER_ENTRIES", 0)
    found = fc.ConditionalCoveringInference(record.models()["arrays"]).estimate()
    found.marginals["A"].values[:] = 0.5
    for marginals in (reloaded(found).marginals, reloaded(found.marginals), copy.deepcopy(found).marginals):
        np.testing.assert_allclose([marginals[name].values * 48 for name in "ABC"], [[24, 24], [24, 24], [44, 4]])


@pytest.mark.parametrize("duplicate", [reloaded, copy.deepcopy])
def test_logs_that_no_float_holds_outlast_copies(duplicate, tmp_path):
    (tmp_path / "m.LG").write_text("MARKOV 2 2 2 2 2 0 1 1 0 4 1000 1001 -1000 1002 2 -900 -900")
    model = duplicate(fc.read_uai(tmp_path / "m.LG")).copy()
    model.factors[:] = [copy.copy(factor).copy() for factor in model.factors]
    log_z = fc.ConditionalCoveringInference(model).log_partition_upper_bound()
    assert math.isclose(log_z, logsumexp([100, 101, -1900, 102]), abs_tol=1e-9)
