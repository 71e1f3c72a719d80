"""The search for a feasible assignment, and the formula behind it."""

import copy
import itertools
import pickle
import signal

import numpy as np
import pytest

from pgmpy_fcover._backend.lower.local import LocalSearch
from pgmpy_fcover._backend.model import sat as feasibility
from pgmpy_fcover._backend.model.sat import InfeasibleError, SatSolver, formula_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration
from tests.models import factor, markov, problem_of, random_model


def search(problem, budget):
    beliefs = np.ones(len(problem.state_owner))
    return LocalSearch(problem, 2**24, 0).feasible(beliefs, budget)


@pytest.mark.parametrize("seed", range(40))
def test_search_finds_an_assignment_exactly_when_there_is_one(seed):
    model = random_model(seed, count=8, zeros=0.35)
    problem = problem_of(model)
    if Enumeration(model).log_z == -np.inf:
        with pytest.raises(InfeasibleError):
            search(problem, Budget())
    else:
        assert problem.score(search(problem, Budget())) > -np.inf


def test_search_backtracks_through_a_planted_formula():
    rng = np.random.default_rng(0)
    planted, clauses = rng.integers(2, size=80), []
    while len(clauses) < 340:
        scope, falsifying = rng.permutation(80)[:3], rng.integers(2, size=3)
        if (planted[scope] != falsifying).any():
            values = np.ones((2, 2, 2))
            values[tuple(falsifying)] = 0
            clauses.append(factor(scope.tolist(), values))
    problem = problem_of(markov(*clauses))
    assert problem.score(search(problem, Budget(work=20))) == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_models_of_the_formula_are_the_possible_assignments(seed):
    problem = problem_of(
        random_model(seed, count=3 + seed % 3, zeros=0.15 + 0.05 * (seed % 4), max_card=[11, 4, 3][seed % 3])
    )
    formula = formula_of(problem, Budget())
    sat = SatSolver(formula, Budget())
    for states in itertools.product(*map(range, problem.cards)):
        literals = formula.literals[problem.indicator(np.array(states))]
        assert sat.solve(Budget(), literals[literals != 0].tolist()) == (problem.score(np.array(states)) > -np.inf)


def test_the_surest_beliefs_are_followed():
    problem = problem_of(markov(*(factor([v, v + 1], np.eye(2)) for v in range(9))))
    for sure, state in itertools.product([0, 4, 9], [0, 1]):
        beliefs = np.tile([0.4, 0.6] if state == 0 else [0.6, 0.4], (10, 1))
        beliefs[sure] = np.eye(2)[state]
        assert (LocalSearch(problem, 2**24, 0).feasible(beliefs.ravel(), Budget()) == state).all()


def test_a_hard_formula_ends_with_the_budget_and_leaves_no_trace(capfd):
    pigeons = problem_of(markov(*(factor(pair, 1 - np.eye(12)) for pair in itertools.combinations(range(13), 2))))
    local, handler = LocalSearch(pigeons, 2**24, 0), signal.getsignal(signal.SIGINT)
    budgets = [Budget(work=0.02), Budget(work=0.02), Budget(seconds=0.02)]
    for each, budget in zip([local, local, copy.deepcopy(local)], budgets, strict=True):
        assert each.feasible(np.ones(13 * 12), budget) is None
        assert pickle.loads(pickle.dumps(each)).constrained.all()
    assert budgets[0].spent == budgets[1].spent
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


def test_the_solver_is_stopped_if_it_ignores_its_budgets(monkeypatch):
    for name in ("conf_budget", "prop_budget"):
        monkeypatch.setattr(feasibility.Minisat22, name, lambda *_: None)
    pigeons = problem_of(markov(*(factor(pair, 1 - np.eye(15)) for pair in itertools.combinations(range(16), 2))))
    formula = formula_of(pigeons, Budget())
    sat = SatSolver(formula, Budget())
    assert sat.solve(Budget(seconds=0.02)) is None
    monkeypatch.setattr(feasibility, "_RUNAWAY_SECONDS", 0.02)
    assert sat.solve(Budget(work=1e-4)) is None
    assert sat.solve(Budget(), formula.literals[[0, 15]].tolist()) is False
