"""The k most probable assignments, against enumeration."""

import itertools
import math

import numpy as np
import pytest

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference
from tests.answers import Enumeration, ancestral, slack
from tests.models import any_model, factor, markov, random_evidence, random_model, states_of

pytestmark = pytest.mark.usefixtures("quiet")


def with_ties(seed):
    model = random_model(seed, zeros=0.2)
    for each in model.factors:
        each.values = np.ceil(each.values)
    return model


def check(found, truth, names, k):
    """Check all that is promised, and return whether every rank is proved and the list is full."""
    table = truth.log_joint(names)
    left, ranked = table.copy(), np.sort(table, axis=None)[::-1]
    assert len(found) <= k
    for rank, each in enumerate(found):
        place = tuple(truth.states[name].index(each.assignment[name]) for name in names)
        assert left[place] > -math.inf, "It is possible, and was not listed before."
        assert each.log_score <= table[place] + slack(table[place])
        assert each.upper_bound >= left.max() - slack(left.max())
        if each.optimal:
            assert each.log_score == pytest.approx(ranked[rank], abs=1e-6) == table[place]
        left[place] = -math.inf
    assert all(one.log_score >= other.log_score for one, other in itertools.pairwise(found))
    return all(each.optimal for each in found) and len(found) == min(k, np.isfinite(table).sum())


def question(seed):
    model, rng = with_ties(seed) if seed % 3 == 0 else any_model(seed), np.random.default_rng(seed)
    evidence = random_evidence(states_of(model), rng, 0.2)
    names = [name for name in states_of(model) if isinstance(evidence.get(name, []), list)]
    variables = names[::-2] if seed % 5 < 2 else None
    return model, variables, evidence, variables or names, [1, 4, 10, 60][seed // 2 % 4]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(40))
def test_ranks_are_proved_where_elimination_fits(inference, seed):
    model, variables, evidence, names, k = question(seed)
    if (truth := ancestral(model, names, evidence)).log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            inference(model).map_estimates(k, variables, evidence)
    else:
        assert check(inference(model).map_estimates(k, variables, evidence), truth, names, k)


@pytest.mark.filterwarnings("ignore:Only")
@pytest.mark.parametrize("seed", range(22))
@pytest.mark.parametrize("beam", ["wide", "narrow", "cutsets", "none"])
def test_ranks_are_claimed_only_if_proved_where_regions_are_too_small(beam, seed, regime):
    regime.hard_map()
    regime.loose_ranking(beam)
    model, variables, evidence, names, k = question(seed)
    if (truth := ancestral(model, names, evidence)).log_z > -math.inf:
        found = ConditionalCoveringInference(model, max_region_states=4).map_estimates(
            k, variables, evidence, use_toulbar2=False
        )
        is_proved = check(found, truth, names, k)
        assert found and (is_proved or beam != "wide" or k > 10)


def test_cutsets_find_the_runners_up_that_no_single_change_reaches(regime):
    regime.hard_map()
    regime.loose_ranking("cutsets")
    # In a permutation, no variable can change alone.
    differ = markov(*(factor(pair, 1 - np.eye(4)) for pair in itertools.combinations(range(4), 2)))
    found = ConditionalCoveringInference(differ).map_estimates(3, use_toulbar2=False)
    assert check(found, Enumeration(differ), [0, 1, 2, 3], 3)


def test_a_short_list_that_may_not_be_all_gives_a_warning(regime):
    regime.hard_map()
    regime.loose_ranking("none")
    differ = markov(*(factor(pair, 1 - np.eye(3)) for pair in itertools.combinations(range(3), 2)))
    with pytest.warns(UserWarning, match="Only . possible"):
        assert len(ConditionalCoveringInference(differ).map_estimates(7, use_toulbar2=False)) <= 6


def test_arrays_constants_and_bad_counts(inference):
    infer = inference(ArrayModel([2, 3], [([[0]], [[1e12, 1e12 + 1]]), ([[1]], [[-1e12, -1e12 + 0.25, -np.inf]])]))
    found = infer.map_estimates(10**30, as_arrays=True)
    assert [(each.assignment.tolist(), each.log_score) for each in found] == [
        ([1, 1], 1.25),
        ([1, 0], 1),
        ([0, 1], 0.25),
        ([0, 0], 0),
    ]
    assert [each.assignment for each in infer.map_estimates(3, evidence={0: 0, 1: 0})] == [{}]
    for k, error in [(0, ValueError), (1.5, ValueError), ("3", TypeError), (True, TypeError)]:
        with pytest.raises(error, match="k must be"):
            infer.map_estimates(k)
