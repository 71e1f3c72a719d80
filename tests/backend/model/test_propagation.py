"""Propagation, simplification and the search for a feasible assignment."""

import heapq
import itertools

import numpy as np
import pytest

from pgmpy_fcover._backend.model.propagation import Constraints, supported_states
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.model.ties import simplified
from tests.models import factor, markov, problem_of, random_model


def scores(problem):
    return [problem.score(np.array(x)) for x in itertools.product(*map(range, problem.cards))]


def test_unsupported_states_are_removed_to_a_fixed_point():
    rising = np.triu(np.ones((4, 4)), 1)
    restriction = restrict_to_support(problem_of(markov(*(factor([i, i + 1], rising) for i in range(2)))))
    assert [restriction.kept_states(v).tolist() for v in range(3)] == [[0, 1], [1, 2], [2, 3]]
    assert restrict_to_support(problem_of(markov(*(factor([i, i + 1], rising) for i in range(4))))) is None


@pytest.mark.parametrize("seed", range(8))
def test_simplification_keeps_every_score_and_leaves_tied_variables_in_one_factor(seed):
    rng = np.random.default_rng(seed)
    ties = [factor(pair, np.eye(3)[rng.permutation(3)] * rng.uniform(1, 2, 3)) for pair in [(3, 1), (3, 4)]]
    others = [factor(scope, rng.random([3] * len(scope))) for scope in [(4, 0, 1), (2, 3), (0, 2), (4,)]]
    idle = factor((0, 2, 4), np.repeat(rng.random((3, 1, 3)), 3, axis=1))
    problem = problem_of(markov(*ties, *others, idle))
    simple = simplified(problem)
    np.testing.assert_allclose(scores(simple), scores(problem))
    assert sorted(scope for scope in simple.scopes if len(scope) > 1) == [(0, 1), (0, 2), (1, 2), (1, 3), (1, 4)]


def test_propagation_crosses_a_chain_in_a_few_trips(monkeypatch):
    visits, heappop = [], heapq.heappop
    monkeypatch.setattr(heapq, "heappop", lambda queue: visits.append(1) or heappop(queue))
    rising = np.triu(np.ones((40, 40)), 1)
    restriction = restrict_to_support(problem_of(markov(*(factor([i, i + 1], rising) for i in range(30)))))
    assert restriction.problem.cards.tolist() == [10] * 31
    assert len(visits) <= 3 * 30


@pytest.mark.parametrize("rounds", [1, 40])
def test_propagation_in_rounds_ends_where_it_does_one_constraint_at_a_time(monkeypatch, rounds):
    monkeypatch.setattr("pgmpy_fcover._backend.model.propagation._MOST_ONE_BY_ONE", 0)
    monkeypatch.setattr("pgmpy_fcover._backend.model.propagation._MOST_ROUNDS", rounds)
    for seed in range(25):
        problem = problem_of(random_model(seed, zeros=0.3))
        allowed = np.ones(len(problem.state_owner), dtype=bool)
        np.testing.assert_equal(supported_states(problem, allowed), Constraints(problem).supported(allowed))
