"""Seeded property tests: whatever is called a bound is one."""

import math

import numpy as np
import pytest

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference
from tests.answers import Enumeration, slack
from tests.models import hard_case

SETTINGS = [
    lambda model: FractionalCoveringInference(model, regions="factors", direction_solver="barrier"),
    lambda model: FractionalCoveringInference(model, max_region_states=30, topology="bipartite"),
    lambda model: FractionalCoveringInference(model, max_region_states=1),
    lambda model: ConditionalCoveringInference(model, max_region_states=1),
    lambda model: ConditionalCoveringInference(model, max_region_states=12),
    lambda model: ConditionalCoveringInference(model, max_memory=1),
    lambda model: ConditionalCoveringInference(model, max_region_states=6, elimination_order=list(model)),
]


def case(seed):
    model, evidence = hard_case(seed)
    free = [variable for variable in model if variable not in evidence]
    return SETTINGS[seed % len(SETTINGS)](model), evidence, Enumeration(model, evidence), free


@pytest.mark.parametrize("seed", range(84))
def test_every_iterate_lies_above_ln_z_and_the_lower_bound_below(seed):
    infer, evidence, truth, _ = case(seed)
    log_z = truth.log_z
    bounds = [infer.tighten(evidence, time_limit=0).upper_bound, infer.log_partition_upper_bound(evidence)]
    result = infer.tighten(evidence, max_iter=8, tol=0)
    bounds += [progress.upper_bound for progress in result.history]
    assert bounds == sorted(bounds, reverse=True)
    assert log_z - slack(log_z) <= bounds[-1] == result.upper_bound < math.inf
    if result.exact:
        assert result.upper_bound == pytest.approx(log_z, abs=slack(log_z))
    lower = infer.log_partition_lower_bound(evidence)
    assert lower <= log_z + slack(log_z)
    assert (lower > -math.inf) == (log_z > -math.inf)


@pytest.mark.parametrize("seed", range(100, 142))
def test_the_interval_contains_the_probability(seed):
    infer, evidence, truth, free = case(seed)
    event = dict.fromkeys(free[: [1, 2, 5][seed % 3]], 0)
    if truth.log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.probability_bounds(event, evidence)
        return
    low, high = infer.probability_bounds(event, evidence, time_limit=0.15)
    assert 0 <= low <= high <= 1
    assert low - 1e-9 <= truth.probability(event) <= high + 1e-9


@pytest.mark.parametrize("seed", range(200, 256))
def test_the_map_score_is_true_and_its_bound_holds(seed):
    infer, evidence, truth, free = case(seed)
    wanted = free if seed // 7 % 2 else free[:2]
    if truth.log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.map_estimate(wanted, evidence)
        return
    result, best = infer.map_estimate(wanted, evidence), truth.log_joint(wanted).max()
    assert result.log_score == pytest.approx(truth.log_mass(result.assignment), abs=slack(best))
    assert result.upper_bound >= best - slack(best)
    assert result.optimal and result.log_score == pytest.approx(best, abs=slack(best))


@pytest.mark.parametrize("seed", range(300, 328))
def test_queries_are_distributions_that_agree_with_each_other(seed):
    infer, evidence, truth, free = case(seed)
    if truth.log_z == -math.inf:
        assert infer.log_partition_lower_bound(evidence) == -math.inf
        with pytest.raises(ValueError, match="impossible"):
            infer.query(free, evidence, joint=False)
        return
    wanted = free[::-1][:3]
    joint, singles = infer.query(wanted, evidence), infer.query(wanted, evidence, joint=False)
    assert joint.variables == wanted and joint.values.min() >= 0
    for axis, variable in enumerate(wanted):
        marginal = np.moveaxis(joint.values, axis, 0).reshape(joint.cardinality[axis], -1).sum(axis=1)
        np.testing.assert_allclose(marginal, singles[variable].values, atol=1e-3)
