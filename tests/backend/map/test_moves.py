"""Move moves, merges, annealing and the proofs that a sum has one term, against enumeration."""

import math

import numpy as np
import pytest

from pgmpy_fcover._backend.gibbs.annealing import annealed
from pgmpy_fcover._backend.map import neighbourhood_search as neighbourhood_search
from pgmpy_fcover._backend.map.block_moves import moved, plan_move
from pgmpy_fcover._backend.map.presolve import determined
from pgmpy_fcover._backend.model.objective import Objective, scores_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.backend.map.cases import objective_and_scores, score_at
from tests.models import problem_of, random_model


@pytest.mark.parametrize("seed", range(36))
def test_a_block_move_finds_each_members_best_given_what_is_held(seed):
    (objective, scores), rng = objective_and_scores(seed), np.random.default_rng(seed)
    cards, sums = objective.problem.cards, np.flatnonzero(objective.summed).tolist()
    block = plan_move(objective, sums, 3, rng.lognormal(size=len(cards)), Budget())
    assert not (block.clamped & objective.summed).any()
    before = rng.integers(cards[:, None], size=(len(cards), 5))
    after, values = moved(objective, block, before, None, Budget())
    assert (after == before)[block.clamped].all()
    for states, value in zip(after.T, values, strict=True):
        best = scores[
            tuple(state if clamped else slice(None) for state, clamped in zip(states, block.clamped, strict=True))
        ].max()
        assert value == pytest.approx(best, abs=slack(best)) == score_at(scores, states)
    noise = rng.gumbel(size=(cards.sum(), 5)) * ~objective.summed[objective.problem.state_owner, None]
    after, values = moved(objective, block, before, noise, Budget())
    assert values == pytest.approx([score_at(scores, states) for states in after.T], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(18))
def test_evolution_with_tiny_blocks_never_overstates_a_score(seed, monkeypatch):
    for name in ("_FIRST_BITS", "_SUM_BITS", "_SPARE_BITS", "_SUM_ENTRIES"):
        monkeypatch.setattr(neighbourhood_search, name, 1)
    objective, scores = objective_and_scores(seed)
    search = neighbourhood_search.NeighbourhoodSearch(objective, 2**24, np.random.default_rng(0), Budget())
    found = [
        update for _ in range(2) for update in search.generation(Budget(work=0.01)) if update.assignment is not None
    ]
    assert bool(found) == (scores.max() > -math.inf)
    for _, assignment, score in found:
        truth = score_at(scores, assignment)
        assert score <= truth + slack(truth) and (search.pinned or score >= truth - slack(truth))


def test_annealing_finds_the_maximum_of_a_small_model_with_strong_fields():
    problem = problem_of(model := random_model(0, count=12, spread=3))
    states = annealed(Objective(problem, problem.cards < 0), 8, 2**24, np.random.default_rng(0), Budget(work=0.03))
    assert scores_of(problem, states).max() == pytest.approx(Enumeration(model).logs.max())


def test_determined_variables_are_just_those_with_one_state_for_each_query():
    counts = []
    for seed in range(40):
        model = random_model(seed, count=6, zeros=0.45)
        problem, possible = problem_of(model), Enumeration(model).logs > -np.inf
        summed = (np.arange(6) % 3 == seed % 3) & (problem.cards > 1)
        if possible.any():
            found = determined(Objective(problem, summed), Budget(work=1))
            for variable in np.flatnonzero(summed):
                others = tuple(other for other in np.flatnonzero(summed) if other != variable)
                assert found[variable] == (possible.any(axis=others, keepdims=True).sum(axis=variable).max() == 1)
                counts.append(found[variable])
    assert 0 < sum(counts) < len(counts)
