import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.sparse import csr_array
from scipy.special import logsumexp

from pgmpy_fcover._backend.model.spins import spins_of
from pgmpy_fcover._backend.runtime.anytime import Horizon
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.spectral.forest import Forest
from pgmpy_fcover._backend.spectral.quadratic import Quadratic
from pgmpy_fcover._backend.spectral.sums import SpectralSum, _HolderSplit
from tests.answers import slack
from tests.backend.spectral.cases import ising, ising_case, log_scores, problem_and_scores
from tests.models import problem_of


@pytest.mark.parametrize("mixes", [False, True])
@pytest.mark.parametrize("seed", range(90))
def test_the_descent_ends_on_a_bound(seed, mixes):
    (problem, logs), budget = problem_and_scores(seed), Budget()
    bound, log_z = SpectralSum(problem, 2**20, mixes=mixes), logsumexp(logs)
    bound.step(Horizon(budget, 1.0, 1.0), 0.0)
    assert log_z - slack(log_z) <= bound.upper_bound < math.inf


@pytest.mark.parametrize("seed", range(90))
def test_any_parameters_and_wrong_eigenvectors_give_a_bound(seed):
    (couplings, fields), rng = ising_case(seed), np.random.default_rng(seed)
    log_z, h = logsumexp(log_scores(couplings, fields)), rng.lognormal(size=10) * (0.5 + np.abs(couplings).sum(axis=1))
    bound = Quadratic(couplings, fields, rng.normal(size=10), h)
    assert bound.certified() == pytest.approx(bound.value, rel=1e-6) and bound.certified() >= log_z - slack(log_z)
    bound.m, bound.q = bound.m * rng.choice([1, 1.001, 50]), bound.q - rng.choice([0, 0.5])
    bound.vectors = bound.vectors * rng.choice([1, 0.5]) + rng.choice([0, 1e-3]) * rng.normal(size=(10, 10))
    assert bound.certified() >= log_z - slack(log_z)


def test_without_couplings_it_is_exact():
    fields = np.array([0.2, -1.0, 4.0])
    bound = Quadratic(np.zeros((3, 3)), fields, np.ones(3), np.abs(fields))
    assert bound.certified() == pytest.approx(np.log(2 * np.cosh(fields)).sum())


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_is_that_of_the_value(seed):
    rng = np.random.default_rng(seed)
    spins = spins_of(problem_of(ising(rng.normal(0, 0.5, (7, 7)), rng.normal(size=7))), Budget())
    fixed, parameters = (spins, spins.couplings.toarray(), Forest(spins.couplings)), rng.normal(0, 0.5, 28)
    slopes = approx_fprime(parameters, lambda own: _HolderSplit(*fixed, own).value, 1e-7)
    assert _HolderSplit(*fixed, parameters).gradient() == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_forest_is_summed_exactly(seed):
    rng = np.random.default_rng(seed)
    couplings = np.triu(rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.3), 1)
    forest, fields, own = Forest(csr_array(couplings + couplings.T)), rng.normal(size=9), np.zeros((9, 9))
    own[forest.children, forest.parents] = strengths = (couplings + couplings.T)[forest.children, forest.parents]
    assert forest.solved(fields, strengths)[0] == pytest.approx(logsumexp(log_scores(own + own.T, fields)))
    assert np.abs(strengths).max() == np.abs(couplings).max()


def test_the_mixture_beats_the_spectrum_alone_where_a_few_couplings_are_strong():
    couplings = np.random.default_rng(0).normal(0, 0.03, (16, 16)) + np.eye(16, k=1)
    problem, log_z = problem_of(ising(couplings, np.zeros(16))), logsumexp(log_scores(couplings, np.zeros(16)))
    alone, mixed = (SpectralSum(problem, 2**20, mixes=mixes) for mixes in (False, True))
    for bound in (alone, mixed):
        bound.step(Horizon(Budget(), 1.0, 1.0), 0.0)
    assert 0 < mixed.upper_bound - log_z < (alone.upper_bound - log_z) / 2
