import math

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.minibucket import blocks
from pgmpy_fcover._backend.minibucket.broadcasting import broadcast_of
from pgmpy_fcover._backend.minibucket.descent import Descent
from pgmpy_fcover._backend.minibucket.passes import Parameters
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic
from pgmpy_fcover._backend.minibucket.strengths import Strengths
from pgmpy_fcover._backend.runtime import threads
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.models import hard_case, problem_of, random_model


def descent(model, seed, max_states, batched_states):
    problem = problem_of(model)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(problem.cards > 1)).tolist()
    heuristic = Heuristic(order, seed % 3, adapts=seed % 7 == 6)
    if seed % 7 in (4, 5):
        beliefs = np.random.default_rng(seed).random(len(problem.state_owner)) ** 8
        heuristic = heuristic._replace(strengths=Strengths(problem, beliefs, Budget()))
    plan = plan_buckets(problem, heuristic, max_states, math.inf, Budget())
    return Descent(problem, plan.tree, plan.price._replace(batched_states=batched_states))


@pytest.mark.parametrize("seed", range(96))
def test_every_pass_is_a_bound(seed):
    model, _ = hard_case(seed)
    log_z = Enumeration(model).log_z
    run = descent(
        model, seed, max_states=[1, 4, 9, 27, 60][seed % 5], batched_states=[2048, 8, 0, None][seed // 12 % 4]
    )
    for _ in range(15):
        run.advance(Budget())
        assert log_z - slack(log_z) <= run.bound < math.inf


@pytest.mark.parametrize("batched_states", [2048, 0, None])
def test_unsplit_buckets_are_exact_for_sums_marginals_and_maxima(batched_states):
    model = random_model(3, zeros=0.1)
    truth, run = Enumeration(model), descent(model, 0, math.inf, batched_states)
    run.advance(Budget())
    count = len(truth.names)
    assert run.bound == pytest.approx(truth.log_z)
    np.testing.assert_allclose(run.beliefs, np.concatenate([truth.joint([v]) for v in range(count)]), atol=1e-12)
    passes = run.passes(Budget())
    assert passes.forward(run.best, np.zeros(count), Budget(), scores=True) == pytest.approx(truth.logs.max())
    assert run.problem.score(passes.decode(Budget())) == pytest.approx(truth.logs.max())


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


@pytest.mark.parametrize("seed", range(12))
def test_compiled_passes_equal_batched_ones(seed):
    model, temperatures = random_model(seed, count=12, zeros=0.05 * (seed % 2)), np.where(np.arange(12) % 3, 1.0, 0.3)
    batched, compiled = (descent(model, seed, 12, states) for states in (2048, None))
    for run in (batched, compiled) * 5:
        run.advance(Budget(), temperatures)
    np.testing.assert_allclose(compiled.trajectory, batched.trajectory, rtol=1e-6)
    np.testing.assert_allclose(compiled.beliefs, batched.beliefs, atol=1e-5)
    beliefs = [run.visit_best(Budget()).belief_of(len(run.tree.sizes) // 2) for run in (batched, compiled)]
    np.testing.assert_allclose(*beliefs, atol=1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_averaged_passes_rise_and_stay_under_ln_z_and_the_best_score(seed):
    model = random_model(seed, count=8, zeros=0.1 * (seed % 2))
    truth, run = Enumeration(model), descent(model, seed, 4, None)
    possible = np.array(np.unravel_index(np.argmax(truth.logs > -math.inf), truth.logs.shape))
    for temperature, ceiling in ((1.0, truth.log_z), (0.0, truth.logs.max())):
        passes, beliefs = run.passes(Budget()), run.problem.indicator(possible).astype(float)
        values = [passes.averaged(beliefs, temperature, Budget(), updates=done > 0) for done in range(4)]
        assert np.diff([run.problem.score(possible), *values, ceiling]).min() > -1e-6
    assert run.problem.score(passes.decode(Budget())) >= values[-1] - 1e-9


@pytest.mark.parametrize("batched_states", [2048, None])
def test_the_derivative_in_a_weight_is_the_conditional_entropy(batched_states):
    run = descent(spin_glass(3), 0, 4, batched_states)
    passes = run.passes(Budget())
    shifts, shares = passes.first_parameters()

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
