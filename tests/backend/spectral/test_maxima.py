import math

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from scipy.sparse import csr_array

from pgmpy_fcover._backend.model.objective import BoundUpdate
from pgmpy_fcover._backend.model.spins import spins_of
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.spectral.definite import TooLargeError, proved_shift
from pgmpy_fcover._backend.spectral.maxima import SpectralMaximum
from tests.answers import slack
from tests.backend.spectral.cases import ising, spins_and_scores
from tests.models import problem_of


def bounds(spins, assignment, score, work=0.1):
    search = SpectralMaximum(spins, 2**24, np.random.default_rng(0))
    return [
        update.upper_bound for update in search.tighten(BoundUpdate(math.inf, assignment, score), Budget(work=work))
    ]


@pytest.mark.parametrize("seed", range(90))
def test_every_value_is_a_bound(seed):
    spins, logs = spins_and_scores(seed)
    known = np.array(np.unravel_index(logs.argmax() if seed % 7 else 5, logs.shape))
    found = bounds(spins, known, logs[tuple(known)], [1e-5, 0.1][seed % 4 > 0])
    assert logs.max() - slack(logs.max()) <= min(found) < math.inf


@pytest.mark.parametrize("seed", range(6))
def test_a_wrong_estimate_of_the_eigenvalue_proves_nothing_false(seed, monkeypatch):
    monkeypatch.setattr(SpectralMaximum, "_estimated_shift", lambda *_: 0.0)
    spins, logs = spins_and_scores(30 * seed + 12)
    assert min(bounds(spins, None, logs.max(), 1e-5), default=math.inf) >= logs.max()


@pytest.mark.parametrize("seed", range(3))
def test_it_reaches_the_semidefinite_program(seed):
    rng = np.random.default_rng(seed)
    whole = np.triu(rng.normal(size=(21, 21)) * (rng.random((21, 21)) < 0.5), 1)
    gram = cp.Variable((21, 21), PSD=True)
    best = cp.Problem(cp.Maximize(cp.sum(cp.multiply(whole, gram))), [cp.diag(gram) == 1]).solve(cp.CLARABEL)
    spins = spins_of(problem_of(ising(whole[:20, :20], whole[:20, 20])), Budget())
    assert best - 1e-5 <= min(bounds(spins, None, best - 1)) <= best + 0.03


@pytest.mark.parametrize("change", [-1e-3, -1e-9, 1e-9, 1.0])
@pytest.mark.parametrize("graph", [nx.random_regular_graph(3, 1500, seed=0), nx.path_graph(3000), nx.complete_graph(9)])
def test_only_a_semidefinite_matrix_is_proved_so(graph, change):
    """A Laplacian's least eigenvalue is 0. The large ones go through rounds of sparse elimination."""
    matrix = csr_array(nx.laplacian_matrix(graph).astype(float))
    matrix.setdiag(matrix.diagonal() + change)
    shift = proved_shift(matrix, 2**24, Budget())
    assert (shift is None) == (change < 0) and (shift is None or 0 < shift < 1e-7)


def test_a_factorisation_that_does_not_fit_is_refused():
    with pytest.raises(TooLargeError):
        proved_shift(csr_array(np.eye(300) + 1e-3), 2**16, Budget())
