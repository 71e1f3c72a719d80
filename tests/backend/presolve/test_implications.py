"""Impossible states and ties, against enumeration."""

import itertools

import numpy as np
import pytest

from pgmpy_fcover._backend.model.sat import InfeasibleError
from pgmpy_fcover._backend.presolve import implications
from pgmpy_fcover._backend.presolve.implications import implied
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
            implied(problem, Budget())
        return
    for budget in (Budget(work=seed * 1e-4), Budget()):
        found = implied(problem, budget)
        tied, allowed = found.applied()
        assert (scores(tied) == logs).all()
        assert allowed[problem.state_starts[:-1] + possible].all()
    assert allowed.sum() == len(np.unique(problem.state_starts[:-1] + possible))
    patterns = [tuple(map(column.index, column)) for column in possible.T.tolist() if len(set(column)) > 1]
    assert len(found.ties) == len(patterns) - len(set(patterns))


def test_two_parities_of_the_same_inputs_are_tied_unless_one_row_differs():
    parity = np.indices((2,) * 6).sum(axis=0) % 2
    near_miss = parity.copy()
    near_miss[1, 0, 1, 1, 0] = 1
    for table, ties in ((parity, [(5, 6)]), (near_miss, [])):
        problem = problem_of(markov(factor([0, 1, 2, 3, 4, 5], 1 - parity), factor([0, 1, 2, 3, 4, 6], table)))
        assert [pair for pair, _ in implied(problem, Budget()).ties] == ties


def test_nothing_is_claimed_without_zeros_or_without_time():
    budget = Budget(work=1)
    assert implied(problem_of(chain(5)), budget).count == budget.spent == 0
    triangle = markov(*(factor(pair, 1 - np.eye(2)) for pair in itertools.combinations(range(3), 2)))
    assert implied(problem_of(triangle), Budget(seconds=0)).count == 0
