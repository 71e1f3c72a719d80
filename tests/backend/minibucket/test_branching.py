"""Branches bound ln Z after every split, and close in on it."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

from pgmpy_fcover import ConditionalCoveringInference
from pgmpy_fcover._backend.minibucket import branching
from pgmpy_fcover._backend.minibucket.runs import Run
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic
from pgmpy_fcover._backend.model.problem import assemble, group_factors
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.runtime.anytime import Horizon, Status
from pgmpy_fcover._backend.runtime.budget import Budget, OutOfTimeError
from pgmpy_fcover._backend.runtime.pace import Pace
from tests.models import pairwise


def dense_problem(seed):
    """Return a complete graph on variables of two and three states, with zeros, and its ln Z by enumeration."""
    rng = np.random.default_rng(seed)
    cards, factors = rng.integers(2, 4, 7), []
    for scope in itertools.combinations(range(7), 2):
        table = rng.normal(0, 1.5, cards[list(scope)])
        factors.append((scope, np.where(rng.random(table.shape) < 0.06 * (seed % 2), -np.inf, table)))
    problem = restrict_to_support(assemble(cards, group_factors(factors), 3.0)).problem
    scores = [problem.score(np.array(states)) for states in np.ndindex(*problem.cards)]
    return problem, np.logaddexp.reduce(scores)


def branches_of(problem, monkeypatch):
    def small(problem, heuristic, states, max_bytes, seconds, budget, guess):
        return plan_buckets(problem, heuristic, 20, max_bytes, budget)

    monkeypatch.setattr(branching, "fit_buckets", small)
    monkeypatch.setattr(branching, "_FEWEST_PASSES", 3)
    plan = plan_buckets(problem, Heuristic(np.flatnonzero(problem.cards > 1).tolist()), 20, 2**24, Budget())
    root = Run(problem, plan)
    root.advance(Budget())
    schedule = SimpleNamespace(best=root, has_converged=True, room=2**24, release=root.release, pace=Pace())
    return root, branching.Branching(schedule)


def has_converged(branches):
    return branches.step(Horizon(Budget(), math.inf, math.inf), 0.0) is Status.CONVERGED


@pytest.mark.parametrize("seed", range(6))
def test_every_step_is_a_bound_and_the_last_is_ln_z(seed, monkeypatch):
    problem, log_z = dense_problem(seed)
    root, branches = branches_of(problem, monkeypatch)
    bounds = [root.bound]
    while not has_converged(branches):
        bounds.append(branches.upper_bound)
    assert bounds == sorted(bounds, reverse=True) and bounds[0] > log_z + 0.1
    assert bounds[-1] == pytest.approx(log_z, abs=1e-9)


def test_a_split_that_is_cut_short_changes_nothing(monkeypatch):
    problem, log_z = dense_problem(0)
    (root, branches), calls, bound = branches_of(problem, monkeypatch), itertools.count(), branching.Bounder.bound

    def second_is_late(*arguments):
        if next(calls) == 1:
            raise OutOfTimeError
        return bound(*arguments)

    monkeypatch.setattr(branching.Bounder, "bound", second_is_late)
    with pytest.raises(OutOfTimeError):
        has_converged(branches)
    assert branches.upper_bound == root.bound
    while not has_converged(branches):
        assert branches.upper_bound >= log_z - 1e-9


def test_tighten_goes_on_once_regions_have_filled_the_memory(regime):
    regime.no_spectral_bounds()
    infer = ConditionalCoveringInference(pairwise(itertools.combinations(range(45), 2)), max_memory=2**20)
    inner = infer._session(None, None).solver.presolved_solver
    full = infer.tighten(max_iter=10**4, tol=0.05, callback=lambda _: inner.is_branching, show_progress=False)
    later = infer.tighten(max_iter=4, show_progress=False)
    assert full.stop_reason == "callback" and -math.inf < later.upper_bound < full.upper_bound - 0.5
