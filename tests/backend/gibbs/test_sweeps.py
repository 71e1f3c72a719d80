"""Gibbs moves against enumeration."""

import numpy as np
import pytest

from pgmpy_fcover._backend.gibbs.rejuvenation import rejuvenate
from pgmpy_fcover._backend.gibbs.sweeps import Gibbs
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.sampling.cases import MODELS, Case


@pytest.mark.parametrize("name", MODELS)
def test_a_sweep_keeps_the_distribution_and_tracks_the_energy(name):
    case = Case(name)
    rng, gibbs = np.random.default_rng(0), Gibbs(case.problem, 1e4)
    cells = rng.choice(len(case.logs), 20_000, p=case.probabilities)
    states = np.array(np.unravel_index(cells, case.problem.cards[case.free]), dtype=float)
    energies = gibbs.energies(states) + gibbs.sweep(states, 1.0, rng, Budget())
    np.testing.assert_allclose(energies, gibbs.energies(states), atol=1e-8)
    case.assert_distributed(states.astype(int))


def test_moves_set_copies_apart_and_enter_no_zero():
    case = Case("zeros")
    states = np.zeros((len(case.problem.cards), 500), np.uint8)
    states[case.free] = np.array(np.unravel_index([case.logs.argmax()], case.problem.cards[case.free]))
    rejuvenate(case.problem, states, 2**24, np.random.default_rng(0), Budget(work=1))
    cells = case.cells(states[case.free])
    assert len(set(cells)) > 10 and np.isfinite(case.logs[cells]).all()
