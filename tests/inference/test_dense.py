"""Dense Ising models, through the public calls. Small ones are made to take the paths of large ones."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ConditionalCoveringInference
from tests.answers import slack
from tests.backend.spectral.cases import ising, ising_case, log_scores


@pytest.mark.parametrize("seed", range(30))
def test_bounds_hold_with_evidence_and_after_any_stop(seed, regime):
    regime.dense_models()
    regime.default_work(search=0.1)
    (couplings, fields), checks = ising_case(7 * seed), itertools.count()
    infer, logs = ConditionalCoveringInference(ising(couplings, fields)), log_scores(couplings, fields)
    evidence = {0: 1, 1: 0} if seed % 2 else {}
    logs = logs[1, 0] if evidence else logs
    log_z = logsumexp(logs)
    assert infer.tighten(evidence, time_limit=0).upper_bound >= log_z - slack(log_z)

    def interrupt_once():
        if next(checks) == 5 * seed:
            raise KeyboardInterrupt

    regime.before_each_deadline_check(interrupt_once)
    for _ in range(2):
        try:
            upper, lower = infer.tighten(evidence, max_iter=3).upper_bound, infer.log_partition_lower_bound(evidence)
            best = infer.map_estimate(evidence=evidence, use_toulbar2=False)
        except KeyboardInterrupt:
            infer = pickle.loads(pickle.dumps(infer))
    assert lower - slack(log_z) <= log_z <= upper + slack(log_z)
    assert best.log_score == pytest.approx(logs.max()) and best.upper_bound >= logs.max() - slack(logs.max())


def test_a_dense_spin_glass_gets_useful_bounds_and_intervals():
    """At high temperature, ln Z is close to ``n ln 2`` plus half the sum of the squared couplings."""
    couplings = np.triu(np.random.default_rng(0).normal(0, 0.03, (100, 100)), 1)
    infer, log_z = (
        ConditionalCoveringInference(ising(couplings, np.zeros(100))),
        100 * math.log(2) + (couplings**2).sum() / 2,
    )
    assert log_z < infer.log_partition_upper_bound() < log_z + 4
    assert log_z - 1 < infer.log_partition_lower_bound(time_limit=1) < log_z


def test_a_planted_maximum_is_proved_among_dense_couplings():
    rng = np.random.default_rng(0)
    planted = rng.choice([-1, 1], 150)
    couplings = 0.6 * np.outer(planted, planted) + rng.normal(size=(150, 150))
    best = ConditionalCoveringInference(ising(couplings, 0.1 * planted)).map_estimate(
        use_toulbar2=False, as_arrays=True
    )
    assert best.optimal and (2 * best.assignment - 1 == planted).all()
