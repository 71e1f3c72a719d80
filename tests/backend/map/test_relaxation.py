"""Simplification and relaxations of maxima, forced onto models that are small enough to enumerate."""

import math

import numpy as np
import pytest

from pgmpy_fcover._backend.map import relaxation as max_ladder
from pgmpy_fcover._backend.map.presolve import presolve_maximum
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.model.objective import BoundUpdate, Objective
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import slack
from tests.backend.map.cases import objective_and_scores, score_at


@pytest.mark.parametrize("seed", range(45))
def test_the_core_has_the_same_maximum_and_leads_back_to_it(seed):
    objective, scores = objective_and_scores(seed)
    if (best := scores.max()) == -math.inf:
        return
    support = restrict_to_support(objective.problem)
    presolved, small = presolve_maximum(
        Objective(support.problem, objective.summed & (support.problem.cards > 1)), Budget(work=5)
    )
    bound, assignment, _ = max_ladder.Relaxation(small, 2**24, np.random.default_rng(0)).solved(Budget(work=5))
    assert bound == pytest.approx(best, abs=slack(best))
    assert score_at(scores, support.postsolve_assignment(presolved.postsolve_assignment(assignment))) >= best - slack(
        best
    )


@pytest.mark.parametrize("seed", range(27))
def test_every_order_and_pass_bounds_the_maximum_and_a_wide_beam_finds_it(seed, monkeypatch):
    monkeypatch.setattr(max_ladder.Relaxation, "_exact", lambda *_: BoundUpdate())
    monkeypatch.setattr(max_ladder, "fit_buckets", lambda p, r, _, size, __, b: plan_buckets(p, r, 4, size, b))
    monkeypatch.setattr(max_ladder, "beam_width", lambda *_: 4096)
    monkeypatch.setattr(max_ladder, "_MOST_PASSES", 6)
    objective, scores = objective_and_scores(seed)
    relaxation, best = max_ladder.Relaxation(objective, 2**24, np.random.default_rng(0)), scores.max()
    update = [
        each
        for last in (False, True)
        for each in relaxation.tighten(Budget(work=0.1), lambda *_: BoundUpdate(), is_last=last)
    ]
    assert best - slack(best) <= min(each.upper_bound for each in update) < math.inf
    if not objective.summed.any():
        assert score_at(scores, relaxation.decoded) >= best - slack(best)
