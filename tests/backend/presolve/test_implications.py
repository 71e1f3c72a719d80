"""Impossible states and ties, against enumeration."""

import itertools

import numpy as np
import pytest

from pgmpy_fcover._backend.model.sat import InfeasibleError
from pgmpy_fcover._backend.presolve import implications
from pgmpy_fcover._backend.presolve.implications import possible_states
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import chain, factor, markov, problem_of, random_model


def scores(problem):
    return np.array([problem.score(np.array(states)) for states in np.ndindex(*problem.cards)]).reshape(problem.cards)


@pytest.mark.parametrize("seed", range(40))
def test_implications_are_true_and_complete(seed, monkeypatch):
    monkeypatch.setattr(implications, "_FIRST_MODELS", 1)
    problem = problem_of(random_model(seed, count=6, zeros=0.3))
    logs = scores(problem)
    possible = np.argwhere(logs > -np.inf)
    if not len(possible):
        with pytest.raises(InfeasibleError):
            possible_states(problem, Budget())
        return
    for budget in (Budget(work=seed * 1e-4), Budget()):
        allowed = possible_states(problem, budget)
        assert allowed[problem.state_starts[:-1] + possible].all()
    assert allowed.sum() == len(np.unique(problem.state_starts[:-1] + possible))


def test_nothing_is_claimed_without_zeros_or_without_time():
    budget = Budget(work=1)
    assert possible_states(problem_of(chain(5)), budget).all() and budget.spent == 0
    triangle = markov(*(factor(pair, 1 - np.eye(2)) for pair in itertools.combinations(range(3), 2)))
    assert possible_states(problem_of(triangle), Budget(seconds=0)).all()
