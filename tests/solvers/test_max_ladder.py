"""Simplification and relaxations of maxima, forced onto models that are small enough to enumerate."""

import math

import numpy as np
import pytest

from pgmpy_fcover._backend.buckets.sizing import plan_buckets
from pgmpy_fcover._backend.core.budget import Budget
from pgmpy_fcover._backend.core.restriction import restrict_to_support
from pgmpy_fcover._backend.maxima.goal import Goal, News
from pgmpy_fcover._solvers import max_ladder
from pgmpy_fcover._solvers.max_core import max_core
from tests.answers import slack
from tests.backend.maxima.cases import goal_and_scores, score_at


@pytest.mark.parametrize("seed", range(45))
def test_the_core_has_the_same_maximum_and_leads_back_to_it(seed):
    goal, scores = goal_and_scores(seed)
    if (best := scores.max()) == -math.inf:
        return
    support = restrict_to_support(goal.problem)
    core, small = max_core(Goal(support.problem, goal.summed & (support.problem.cards > 1)), Budget(work=5))
    bound, assignment, _ = max_ladder.MaxLadder(small, 2**24, np.random.default_rng(0)).solved(Budget(work=5))
    assert bound == pytest.approx(best, abs=slack(best))
    assert score_at(scores, support.widen_assignment(core.widen_assignment(assignment))) >= best - slack(best)


@pytest.mark.parametrize("seed", range(27))
def test_every_order_and_pass_bounds_the_maximum_and_a_wide_beam_finds_it(seed, monkeypatch):
    monkeypatch.setattr(max_ladder.MaxLadder, "_exact", lambda *_: News())
    monkeypatch.setattr(max_ladder, "fit_buckets", lambda p, r, _, size, __, b: plan_buckets(p, r, 4, size, b))
    monkeypatch.setattr(max_ladder, "beam_width", lambda *_: 4096)
    monkeypatch.setattr(max_ladder, "_MOST_PASSES", 6)
    goal, scores = goal_and_scores(seed)
    ladder, best = max_ladder.MaxLadder(goal, 2**24, np.random.default_rng(0)), scores.max()
    news = [each for last in (False, True) for each in ladder.climb(Budget(work=0.1), lambda *_: News(), is_last=last)]
    assert best - slack(best) <= min(each.upper_bound for each in news) < math.inf
    if not goal.summed.any():
        assert score_at(scores, ladder.decoded) >= best - slack(best)
