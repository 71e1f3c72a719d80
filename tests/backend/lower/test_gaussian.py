import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import entr, logsumexp

from pgmpy_fcover._backend.lower.gaussian import _Signs, gaussian_bound
from pgmpy_fcover._backend.model.spins import spins_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import slack
from tests.backend.spectral.cases import ising, log_scores, spins_and_scores
from tests.models import problem_of


@pytest.mark.parametrize("seed", range(60))
def test_the_ascent_ends_below_ln_z(seed):
    spins, logs = spins_and_scores(seed)
    found, log_z = (
        gaussian_bound(spins, np.random.default_rng(seed).random(10), 2**20, Budget(work=0.02)),
        logsumexp(logs),
    )
    assert -math.inf < found <= log_z + slack(log_z)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_that_of_sampled_signs_and_the_guide_is_close(seed):
    rng = np.random.default_rng(seed)
    couplings, fields, parameters = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(0, 0.6, 10)
    parameters[0] *= seed > 0
    signs, mixing = _Signs(spins_of(problem_of(ising(couplings, fields)), Budget())), np.eye(4)
    mixing[np.tri(4, k=-1, dtype=bool)] = parameters[4:]
    ups = parameters[:4] * np.linalg.norm(mixing, axis=1) + rng.normal(size=(400_000, 4)) @ mixing.T > 0
    shares = np.bincount(ups @ [8, 4, 2, 1], minlength=16) / len(ups)
    energy, entropy = shares @ log_scores(couplings, fields).ravel(), entr(shares).sum()
    assert energy + 0.7 * entropy < signs.bound(parameters) < energy + entropy + 0.02
    parameters[0] += 0.1
    value, gradient = signs.guide(parameters)
    assert value == pytest.approx(signs.bound(parameters), abs=0.02)
    assert gradient == pytest.approx(approx_fprime(parameters, lambda own: signs.guide(own)[0], 1e-7), abs=1e-4)


def test_at_high_temperature_it_gains_most_of_what_mean_field_misses():
    """There ln Z is ``n ln 2`` plus half the sum of the squared couplings, to second order."""
    couplings = np.triu(np.random.default_rng(0).normal(0, 0.04, (60, 60)), 1)
    spins = spins_of(problem_of(ising(couplings, np.zeros(60))), Budget())
    gain = gaussian_bound(spins, np.full(60, 0.5), 2**24, Budget(work=1)) - 60 * math.log(2)
    assert 0.55 < gain / ((couplings**2).sum() / 2) < 1
