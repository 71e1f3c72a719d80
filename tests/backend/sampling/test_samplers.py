"""Each sampler against enumeration: its estimates of Z are unbiased, and its particles follow the model."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover._backend.exact import pricing
from pgmpy_fcover._backend.exact.elimination import Elimination
from pgmpy_fcover._backend.exact.samples import exact_draws
from pgmpy_fcover._backend.exact.trees import tree_from_order
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.sampling.annealing import Annealer
from pgmpy_fcover._backend.sampling.particles import Particles, resampled
from pgmpy_fcover._backend.sampling.pool import Pool
from pgmpy_fcover._backend.sampling.sequential import independent_run, resampling_run
from tests.backend.sampling.cases import MODELS, Case
from tests.models import pairwise, problem_of


@pytest.fixture(params=MODELS, scope="module")
def case(request):
    return Case(request.param)


def test_resampling_is_unbiased_even_with_few_particles(case):
    proposal, rng = case.proposal(), np.random.default_rng(0)
    case.assert_unbiased([resampling_run(proposal, 24, rng, Budget()) for _ in range(300)])


def test_independent_weights_lie_under_the_ceiling_and_are_unbiased(case):
    proposal, rng, runs = case.proposal(), np.random.default_rng(0), []
    assert proposal.log_ceiling >= case.log_z - 1e-9 * abs(case.log_z)
    for _ in range(60):
        weights, states = independent_run(proposal, 500, rng, Budget(), keeps_states=True)
        assert 0 < weights.min() <= weights.max() <= 1
        runs.append(Particles(proposal.log_ceiling + math.log(weights.sum() / 500), states, weights / weights.sum()))
    case.assert_unbiased(runs)


def test_the_weight_of_every_assignment_is_its_score_over_its_chance(case):
    """The telescoping identity, which the floor of the stored conditionals would break at small weights."""
    proposal = case.proposal(passes=30)
    states = np.indices(case.problem.cards[case.free]).reshape(len(case.free), -1)
    slots, total = np.zeros((proposal.slot_count, states.shape[1]), np.uint8), proposal.log_ceiling
    for bucket in proposal.buckets:
        table = bucket.read(slots)
        if bucket.is_split:
            assert logsumexp(table, axis=0).max() < 1e-9
        else:
            with np.errstate(divide="ignore"):
                table = np.log(np.diff(table, axis=0, prepend=0, append=1))
        slots[bucket.slot] = states[bucket.row]
        total = total + np.take_along_axis(table, states[None, bucket.row], axis=0)[0]
    np.testing.assert_allclose(np.exp(total - case.log_z), case.probabilities, atol=1e-9)


@pytest.mark.parametrize("name", ["plain", "zeros", "dense", "rare mode"])
def test_annealing_is_unbiased_even_with_few_steps(name):
    case, rng = Case(name), np.random.default_rng(0)
    annealer = Annealer(case.problem, 2**24)
    case.assert_unbiased([annealer.run(0.005, rng, Budget()) for _ in range(50)])


@pytest.mark.parametrize("max_bytes", [math.inf, 1])
def test_exact_draws_follow_the_model_also_in_slices(case, max_bytes, monkeypatch):
    monkeypatch.setattr(pricing, "_NEGLIGIBLE_ENTRIES", 4)
    tree = tree_from_order(case.problem, case.free.tolist())
    plan = pricing.plan_exact(tree, case.problem.cards.tolist(), max_bytes, marginals=True)
    assert bool(plan.sliced) == (max_bytes == 1)
    states = exact_draws(Elimination(case.problem, plan, Budget()), 30_000, np.random.default_rng(0))
    case.assert_distributed(states[case.free])
    # Rows are not grouped by slice.
    case.assert_distributed(states[case.free, :3000])


def test_resampling_gives_each_particle_its_share_on_average():
    weights, rng = np.array([0.0, 0.55, 0.05, 0.0, 0.4, 0.0]), np.random.default_rng(0)
    counts = np.array([np.bincount(resampled(weights, 7, rng), minlength=6) for _ in range(2000)])
    assert (counts.sum(axis=1) == 7).all() and not counts[:, weights == 0].any()
    np.testing.assert_allclose(counts.mean(axis=0), 7 * weights, atol=0.05)


def test_a_pool_weighs_runs_by_size_and_knows_when_they_disagree():
    problem, rng = problem_of(pairwise([(0, 1)])), np.random.default_rng(0)

    def pool_of(logs):
        pool = Pool(problem, 1000)
        for number, log in enumerate(logs):
            run = Particles(log, np.full((2, 500), number % 2, np.uint8), np.full(500, 1 / 500))
            pool.add(pool.summariser.summary(run, 1 + number % 2, rng))
        return pool

    calm = pool_of([math.log(1.2), math.log(0.9)] * 6)
    assert calm.runs_agree and calm.log_estimate == pytest.approx(0.0) and 0.02 < calm.standard_error < 0.06
    np.testing.assert_allclose(calm.marginals, [0.4, 0.6] * 2)
    assert calm.samples(1000, rng).mean() == pytest.approx(0.6, abs=0.02)
    wild = pool_of([0.0] * 11 + [6.0])
    assert not wild.runs_agree and wild.standard_error > 1
    assert not pool_of([0.0] * 3).runs_agree and not pool_of([-math.inf] * 12).runs_agree
