"""Models with many states, through the public calls. Small ones are made to take the paths of large ones."""

import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ConditionalCoveringInference, image_grid
from tests.answers import slack
from tests.backend.pairwise.cases import pairwise_case
from tests.shared_models import always_share

pytestmark = pytest.mark.filterwarnings("ignore:These probabilities", "ignore:Exact sampling", "ignore:No assignment")


@pytest.fixture
def case(seed, regime, monkeypatch):
    """An object, evidence, and the log scores under it."""
    always_share(monkeypatch)
    regime.messages_come_first()
    regime.default_work(search=0.05, chains=0.01, sampling=0.02)
    if seed % 2:
        regime.no_time_for_regions_beyond_edges()
    model, logs = pairwise_case(seed)
    evidence = {1: 0} if seed % 11 < 4 else {}
    if evidence:
        logs[:, 1:] = -math.inf
    return ConditionalCoveringInference(model), evidence, logs


@pytest.mark.parametrize("seed", range(42))
def test_bounds_on_ln_z_hold_after_any_stop(seed, case, regime):
    (infer, evidence, logs), checks = case, itertools.count()
    log_z = logsumexp(logs)

    def interrupt_once():
        if next(checks) == 3 + seed:
            raise KeyboardInterrupt

    regime.before_each_deadline_check(interrupt_once)
    for iterations in (0, 3, 30):
        try:
            assert infer.tighten(evidence, max_iter=iterations).upper_bound >= log_z - slack(log_z)
        except KeyboardInterrupt:
            infer = pickle.loads(pickle.dumps(infer))
    checks = itertools.count(10**6)
    assert infer.log_partition_lower_bound(evidence) <= log_z + slack(log_z)
    assert log_z - slack(log_z) <= infer.log_partition_upper_bound(evidence) < math.inf


@pytest.mark.parametrize("seed", range(63))
def test_map_is_bounded_and_optimal_only_if_it_is(seed, case, regime):
    infer, evidence, logs = case
    if logs.max() == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.map_estimate(evidence=evidence)
        return
    if seed % 3 == 0:
        regime.loose_relaxation()
    for limit in (0.002, None):
        found = infer.map_estimate(evidence=evidence, time_limit=limit, use_toulbar2=False)
        states = found.assignment | evidence
        assert found.log_score == pytest.approx(logs[tuple(states[v] for v in range(logs.ndim))])
        assert found.upper_bound >= logs.max() - slack(logs.max())
        assert not found.optimal or found.log_score == pytest.approx(logs.max(), abs=1e-6)


@pytest.mark.parametrize("seed", [1, 3, 9])
def test_edges_give_a_cover_beliefs_and_samples(seed, case):
    infer, evidence, logs = case
    result = infer.tighten(evidence, max_iter=20)
    assert not result.exact and max(map(len, result.covering_numbers)) == 2
    for method in ("bound", "estimate"):
        assert infer.query([0], evidence, method=method).values.sum() == pytest.approx(1)
    weights = Counter()
    for own in result.covering_numbers.values():
        weights.update(own)
    assert list(weights.values()) == pytest.approx([1] * len(weights))
    for row in infer.sample(3, evidence).to_dict("records"):
        assert logs[tuple((row | evidence)[v] for v in range(logs.ndim))] > -math.inf


@pytest.mark.parametrize(
    "table", [2.0 * np.eye(12), -0.8 * np.minimum(abs(np.subtract.outer(range(12), range(12))), 5)]
)
def test_a_noisy_picture_is_restored_with_a_proof(table):
    truth = np.kron(np.random.default_rng(0).integers(12, size=(4, 4)), np.ones((18, 18), dtype=int))
    noisy = truth + np.random.default_rng(1).normal(0, 0.7, truth.shape)
    infer = ConditionalCoveringInference(image_grid(-((noisy[..., None] - np.arange(12)) ** 2), table))
    best = infer.map_estimate(as_arrays=True, use_toulbar2=False)
    assert best.optimal and np.mean(best.assignment != truth.ravel()) < 0.03
    assert best.log_score < infer.log_partition_upper_bound() < best.log_score + 0.6 * truth.size
