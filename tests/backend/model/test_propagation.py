"""Propagation, simplification and the search for a feasible assignment."""

import heapq
import itertools

import numpy as np
import pytest

from pgmpy_fcover._backend.model.propagation import supported_states
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.model.ties import simplified
from tests.models import factor, markov, problem_of, random_model

IS_WORTH_A_ROUND = "pgmpy_fcover._backend.model.propagation._is_worth_a_round"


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
    monkeypatch.setattr(IS_WORTH_A_ROUND, lambda *_: False)
    visits, heappop = [], heapq.heappop
    monkeypatch.setattr(heapq, "heappop", lambda queue: visits.append(1) or heappop(queue))
    rising = np.triu(np.ones((40, 40)), 1)
    restriction = restrict_to_support(problem_of(markov(*(factor([i, i + 1], rising) for i in range(30)))))
    assert restriction.problem.cards.tolist() == [10] * 31
    assert len(visits) <= 3 * 30


def arc_consistent(problem, allowed):
    domains = np.split(allowed.copy(), problem.state_starts[1:-1])
    for _ in allowed:
        for scope, table in problem.factors():
            live = [x for x in np.argwhere(table > -np.inf) if all(map(lambda v, state: domains[v][state], scope, x))]
            for axis, variable in enumerate(scope):
                domains[variable] &= np.isin(np.arange(table.shape[axis]), [x[axis] for x in live])
    return np.concatenate(domains) if all(domain.any() for domain in domains) else None


@pytest.mark.parametrize("rounds", [0, 1, 1000])
def test_propagation_reaches_one_fixed_point_after_any_number_of_rounds(monkeypatch, rounds):
    for seed in range(25):
        monkeypatch.setattr(IS_WORTH_A_ROUND, lambda *_, done=itertools.count(): next(done) < rounds)  # noqa: B008
        problem = problem_of(random_model(seed, zeros=0.3))
        allowed = np.random.default_rng(seed).random(len(problem.state_owner)) < 0.95
        np.testing.assert_equal(supported_states(problem, allowed), arc_consistent(problem, allowed))


@pytest.mark.parametrize("seed", range(10))
def test_ties_that_form_cycles_or_disagree_keep_every_score(seed):
    rng = np.random.default_rng(seed)
    scopes = [rng.permutation(6)[: rng.integers(2, 4)].tolist() for _ in range(7)]
    tables = [rng.uniform(1, 2, [3] * len(scope)) for scope in scopes]
    for table in tables[2:]:
        table *= np.eye(3)[rng.permutation(3) if rng.random() < 0.4 else slice(None)]
    problem = problem_of(markov(*map(factor, scopes, tables)))
    np.testing.assert_allclose(scores(simplified(problem)), scores(problem))
