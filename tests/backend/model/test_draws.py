import numpy as np
import pytest

from pgmpy_fcover._backend.model.draws import independent_draws
from pgmpy_fcover._backend.model.problem import Problem


@pytest.mark.parametrize("card", [3, 300])
def test_independent_draws_follow_the_beliefs(card):
    beliefs = np.zeros((2, card))
    beliefs[0, [0, -1]], beliefs[1, 1] = (1, 3), 1
    states = independent_draws(Problem(np.full(2, card), (), 0.0), beliefs.ravel(), 4000, np.random.default_rng(0))
    assert set(states[0]) == {0, card - 1} and set(states[1]) == {1}
    assert np.mean(states[0] == 0) == pytest.approx(0.25, abs=0.03)
