"""Fitted estimators that commits 8b2fbdb and 2974887 wrote have all that a new one has."""

import lzma
import pickle

import numpy as np
import pytest

from tests.likelihood import Enumeration
from tests.released import record_second, record_third
from tests.released.record import FOLDER
from tests.released.test_second_pickles import STORED, load

THIRD = pickle.loads(lzma.decompress((FOLDER / "third.pickle.xz").read_bytes()))


@pytest.mark.parametrize(
    ("stored", "name", "data", "is_converged"),
    [
        (STORED, "fitted", record_second.DATA, True),
        (STORED, "fitted, hidden", record_second.GAPPY, False),
        (THIRD, "exact", record_third.DATA, True),
        (THIRD, "unfinished", record_third.DATA, False),
    ],
)
def test_new_methods_and_attributes_work(stored, name, data, is_converged):
    truth = Enumeration((fit := load(name, stored)).model_)
    rows = np.log(truth.agreement(data) @ truth.joint())
    np.testing.assert_allclose(fit.score_samples(data, method="estimate"), rows, atol=1e-9)
    assert fit.score(data) <= rows.mean() + 1e-9 and fit.exact_ == (name != "unfinished")
    assert (fit.converged_, fit.needs_time_, "not" in fit.diagnosis_) == (is_converged, *[not is_converged] * 2)
    terms = {(variable,): field for variable, field in fit.fields_.items()} | fit.couplings_
    scores = sum(table[tuple(truth.numbers[list(scope)].to_numpy().T)] for scope, table in terms.items())
    assert np.ptp(scores - truth.scores()) < 1e-9 and np.isnan(fit.mismatch_)
    assert set(fit.coupling_strengths().index) == set(truth.states)
