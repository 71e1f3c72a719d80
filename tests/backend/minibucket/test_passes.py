import math

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.minibucket import blocks
from pgmpy_fcover._backend.minibucket.broadcasting import broadcast_of
from pgmpy_fcover._backend.minibucket.descent import BucketDescent
from pgmpy_fcover._backend.minibucket.passes import Parameters, Passes
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic
from pgmpy_fcover._backend.runtime import threads
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.models import hard_case, problem_of, random_model


def descent(model, seed, max_states, batched_states):
    problem = problem_of(model)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(problem.cards > 1)).tolist()
    plan = plan_buckets(problem, Heuristic(order, seed % 3), max_states, math.inf, Budget())
    return BucketDescent(problem, plan.tree, plan.price._replace(batched_states=batched_states))


@pytest.mark.parametrize("seed", range(72))
def test_every_pass_is_a_bound(seed):
    model, _ = hard_case(seed)
    log_z = Enumeration(model).log_z
    run = descent(model, seed, max_states=[1, 4, 9, 27, 60][seed % 5], batched_states=[2048, 8, 0][seed // 12 % 3])
    for _ in range(15):
        run.advance(Budget())
        assert log_z - slack(log_z) <= run.bound < math.inf


@pytest.mark.parametrize("batched_states", [2048, 0])
def test_unsplit_buckets_are_exact_for_sums_marginals_and_maxima(batched_states):
    model = random_model(3, zeros=0.1)
    truth, run = Enumeration(model), descent(model, 0, math.inf, batched_states)
    run.advance(Budget())
    count = len(truth.names)
    assert run.bound == pytest.approx(truth.log_z)
    np.testing.assert_allclose(run.beliefs, np.concatenate([truth.joint([v]) for v in range(count)]), atol=1e-12)
    passes = run.passes(Budget())
    assert passes.forward(run.best, np.zeros(count), Budget(), scores=True) == pytest.approx(truth.logs.max())
    assert run.problem.score(passes.decode()) == pytest.approx(truth.logs.max())


def test_large_blocks_on_threads_equal_batched_ones(monkeypatch):
    monkeypatch.setattr(blocks, "CACHED_ENTRIES", 64)
    monkeypatch.setattr(threads, "_FEWEST_ENTRIES", 64)
    batched, large = (descent(spin_glass(7), 1, 512, states) for states in (2048, 16))
    for _ in range(4):
        batched.advance(Budget())
        with threadpool_limits(2):
            large.advance(Budget())
    np.testing.assert_allclose(large.trajectory, batched.trajectory)
    assert batched.trajectory[-1] < batched.trajectory[0] - 0.1


def test_the_derivative_in_a_weight_is_the_conditional_entropy():
    run = descent(spin_glass(3), 0, 4, 2048)
    passes = Passes(run.problem, run.tree, 2048, Budget())
    shifts, shares = passes.even_parameters()

    def bound(weights):
        return passes.forward(Parameters(shifts, weights), np.ones(9), Budget())

    bound(shares)
    entropies = passes.backward(Budget())
    split = np.flatnonzero(shares < 1)
    gradient = [(bound(shares + nudge) - bound(shares - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(shares))[split]]
    assert len(split) > 0
    np.testing.assert_allclose(entropies[split], gradient, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_broadcast_adds_and_sums_like_numpy(seed):
    rng = np.random.default_rng(seed)
    cards = rng.choice([2, 2, 2, 3, 7], 9).tolist()
    for mask in (rng.random(9) < density for density in (0.9, 0.5, 0.2, 0.2, 0.2)):
        broadcast = broadcast_of(cards, tuple(range(9)), np.flatnonzero(mask).tolist())
        small, table = rng.random(np.where(mask, cards, 1)), rng.random(cards)
        expected = table + small
        broadcast.add(table, small.ravel())
        np.testing.assert_allclose(table, expected)
        np.testing.assert_allclose(broadcast.total(table), table.sum(axis=tuple(np.flatnonzero(~mask))).ravel())
