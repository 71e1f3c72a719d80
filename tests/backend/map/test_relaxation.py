"""Simplification and relaxations of maxima, forced onto models that are small enough to enumerate."""

import math

import numpy as np
import pytest

from pgmpy_fcover._backend.map import relaxation
from pgmpy_fcover._backend.map.presolve import presolve_maximum
from pgmpy_fcover._backend.model.objective import Objective
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import slack
from tests.backend.map.cases import objective_and_scores, score_at


@pytest.mark.parametrize("seed", range(45))
def test_the_presolved_model_has_the_same_maximum_and_leads_back_to_it(seed):
    objective, scores = objective_and_scores(seed)
    if (best := scores.max()) == -math.inf:
        return
    support = restrict_to_support(objective.problem)
    presolved, small = presolve_maximum(
        Objective(support.problem, objective.summed & (support.problem.cards > 1)), Budget(work=5)
    )
    bound, assignment, _ = relaxation.Relaxation(small, 2**24, np.random.default_rng(0)).solved(Budget(work=5))
    assert bound == pytest.approx(best, abs=slack(best))
    assert score_at(scores, support.postsolve_assignment(presolved.postsolve_assignment(assignment))) >= best - slack(
        best
    )


@pytest.mark.parametrize("seed", range(27))
def test_every_order_and_pass_bounds_the_maximum_and_a_wide_beam_finds_it(seed, regime, monkeypatch):
    regime.loose_relaxation()
    monkeypatch.setattr(relaxation, "beam_width", lambda *_: 4096)
    objective, scores = objective_and_scores(seed)
    relaxed, best = relaxation.Relaxation(objective, 2**24, np.random.default_rng(0)), scores.max()
    update = [each for _ in range(2) for each in relaxed.tighten(Budget(work=0.03))]
    assert best - slack(best) <= min(each.upper_bound for each in update) < math.inf
    if not objective.summed.any():
        assert score_at(scores, relaxed.decoded) >= best - slack(best)
