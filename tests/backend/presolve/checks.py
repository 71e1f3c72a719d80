"""Compare a reduction with the full table of its source."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import binom

from pgmpy_fcover._backend.model.problem import assemble, group_factors
from pgmpy_fcover._backend.model.softmax import log_of
from pgmpy_fcover._backend.presolve.reduce import reduce_sum
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import slack

DRAWS = 4000


def problem_from(cards, factors):
    return assemble(np.array(cards), group_factors((tuple(s), log_of(np.asarray(t, dtype=float))) for s, t in factors))


def scores(problem, states):
    logs = np.full(states.shape[1], problem.constant)
    for scope, table in problem.factors():
        logs += table[tuple(states[list(scope)])]
    return logs


def enumerated(problem):
    """Every assignment, as columns, and its log score."""
    strides = np.cumprod([1, *problem.cards[:0:-1]])[::-1]
    states = np.arange(problem.cards.prod()) // strides[:, None] % problem.cards[:, None]
    return states, scores(problem, states)


def free_count(problem):
    return int((problem.cards > 1).sum())


def checked(problem, kept=(), budget=None, **options):
    reduction = reduce_sum(problem, budget or Budget(), kept, **options)
    assert 0 <= reduction.slack <= options.get("max_slack", 1e-6)
    assert_faithful(reduction, kept)
    return reduction


def assert_faithful(reduction, kept):
    """Check ln Z, the survivors' distribution and the extended samples."""
    problem = reduction.source
    (states, logs), (reduced_states, reduced_logs) = enumerated(problem), enumerated(reduction.problem)
    log_z, reduced_log_z = logsumexp(logs), logsumexp(reduced_logs)
    assert reduced_log_z - reduction.slack - slack(log_z) <= log_z <= reduced_log_z + slack(log_z)
    assert reduction.surviving[list(kept)].all()
    gone = np.flatnonzero(~reduction.surviving)
    assert (reduction.problem.cards[gone] == 1).all()
    assert sorted(region[0] for region in reduction.eliminated_regions) == gone.tolist()
    if log_z == -np.inf:
        return

    def cells(columns):
        return np.ravel_multi_index(tuple(columns[: len(problem.cards)]), problem.cards)

    chances, reduced_chances = np.exp(logs - log_z), np.exp(reduced_logs - reduced_log_z)
    joint = np.bincount(cells(states * reduction.surviving[:, None]), chances, len(logs))
    reduced_joint = np.bincount(cells(reduced_states), reduced_chances, len(logs))
    np.testing.assert_allclose(reduced_joint, joint, rtol=1e-8 + 2 * reduction.slack, atol=1e-200)

    rng = np.random.default_rng(0)
    drawn = reduced_states[:, rng.choice(len(reduced_logs), DRAWS, p=reduced_chances)]
    samples = reduction.postsolve_samples(drawn, rng)
    assert (samples[reduction.surviving] == drawn[: len(samples)][reduction.surviving]).all()
    # Each assignment, then each state, occurs about as often as it should.
    for seen, everything in [(cells(samples), np.arange(len(logs))), *zip(samples, states, strict=True)]:
        expected = np.bincount(everything, chances).clip(0, 1)
        counts = np.bincount(seen, minlength=len(expected))
        odd = np.abs(counts - DRAWS * expected) > 3 * np.sqrt(DRAWS * expected)
        if odd.any():
            tails = binom.cdf(counts[odd], DRAWS, expected[odd]), binom.sf(counts[odd] - 1, DRAWS, expected[odd])
            assert np.min(tails) > 1e-9

    possible = reduced_states[:, reduced_logs > -np.inf]
    assert np.isfinite(scores(problem, reduction.postsolve_samples(possible, rng))).all()
    for assignment in possible.T[rng.integers(possible.shape[1], size=3)]:
        assert problem.score(reduction.postsolve_assignment(assignment)) > -np.inf
