"""Limits at a confidence cover as often as they say, also where a rare value holds most of the mean."""

import math

import numpy as np
import pytest

from pgmpy_fcover._backend.sampling import confidence
from pgmpy_fcover._backend.sampling.confidence import (
    WeightCounts,
    lower_limit,
    mean_lower_limit,
    mean_upper_limit,
    share_lower_limit,
)
from pgmpy_fcover._backend.session.record import risk_of_call

RISK, REPEATS = 0.2, 60
WEIGHTS = {
    "even": (lambda rng, n: rng.random(n), 0.5),
    "coin": (lambda rng, n: 1.0 * (rng.random(n) < 0.03), 0.03),
    "rare mode": (lambda rng, n: np.where(rng.random(n) < 1e-3, 1.0, 1e-5), 1e-3 + 0.999e-5),
    "tiny": (lambda rng, n: np.full(n, 1e-30), 1e-30),
}


@pytest.fixture(autouse=True)
def _coarse_limits(monkeypatch):
    monkeypatch.setattr(confidence, "_BISECTIONS", 16)


@pytest.mark.parametrize("name", WEIGHTS)
def test_both_limits_on_a_mean_cover(name):
    (draw, mean), rng = WEIGHTS[name], np.random.default_rng(0)
    counts = [WeightCounts().with_more(draw(rng, 400)) for _ in range(REPEATS)]
    assert np.mean([mean_lower_limit(each, RISK) > math.log(mean) for each in counts]) <= RISK
    assert np.mean([mean_upper_limit(each, RISK) < math.log(mean) for each in counts]) <= RISK


def test_the_limits_close_in_as_the_square_root_of_the_trials():
    rng = np.random.default_rng(0)
    counts = [WeightCounts().with_more(rng.random(n)) for n in (1000, 100_000)]
    few, many = (mean_upper_limit(each, 0.025) - mean_lower_limit(each, 0.025) for each in counts)
    assert 0 < many < few / 7 and many < 0.02


def test_trials_that_found_nothing_bound_the_mean_from_above_only():
    counts = WeightCounts().with_more(np.zeros(0), zeros=10_000)
    assert mean_lower_limit(counts, 0.05) == -math.inf
    # No valid limit is under the one for a coin that never came up.
    assert 1 - 0.05**1e-4 < math.exp(mean_upper_limit(counts, 0.05)) < 5e-4


@pytest.mark.parametrize("spread", [0.05, 1.0, 4.0])
def test_the_limit_from_unbiased_estimates_covers_even_if_one_stops_when_it_looks_best(spread):
    logs = 700 + np.random.default_rng(0).normal(-(spread**2) / 2, spread, (REPEATS, 9))
    best = np.array([max(lower_limit(row[:count], RISK) for count in (1, 3, 9)) for row in logs])
    assert np.mean(best > 700) <= RISK
    assert np.median(best) > 700 - 0.5 - spread**2
    assert lower_limit([], RISK) == lower_limit([-math.inf], RISK) == lower_limit([0.0], 0.0) == -math.inf


def test_the_limit_on_a_probability_covers_when_rare_weights_all_lie_outside():
    rng, lows = np.random.default_rng(0), []
    for _ in range(REPEATS):
        outside = rng.random(2000) < 0.002
        counts = (WeightCounts().with_more(np.full(n, w)) for n, w in (((~outside).sum(), 0.002), (outside.sum(), 1.0)))
        lows.append(share_lower_limit(*counts, RISK))
    assert np.mean(np.array(lows) > 0.998 / 1.998) <= RISK and np.median(lows) > 0.1


def test_the_calls_share_no_more_than_the_whole_risk():
    assert 0.999 < sum(map(risk_of_call, range(10_000))) <= 1
    assert np.exp(confidence._LOG_PRIOR).sum() == pytest.approx(1) and confidence._STAKES.max() < 1
