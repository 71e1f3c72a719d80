"""Local intervals with blankets too small to cover the model, against enumeration."""

import itertools
import math
import tracemalloc

import numpy as np
import pytest

from pgmpy_fcover import ConditionalCoveringInference, spin_glass
from pgmpy_fcover._backend.blanket import growth as blanket
from pgmpy_fcover._backend.blanket import schedule as neighbourhood
from pgmpy_fcover._backend.model.graph import FactorIndex
from pgmpy_fcover._backend.runtime.allocation import keep_freed_memory
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._queries import intervals
from tests.answers import Enumeration
from tests.models import factor, hard_case, markov, pairwise, problem_of, random_bayesian, random_model


def local_interval(problem, event, entries):
    marked = [(variable, np.isin(np.arange(problem.cards[variable]), states)) for variable, states in event]
    max_bytes = entries * neighbourhood._BYTES_PER_ENTRY
    return np.exp(neighbourhood.local_interval(FactorIndex(problem), marked, 10.0, max_bytes, Budget()))


def chance(problem, event):
    logs = np.full(problem.cards, problem.constant)
    for scope, table in problem.factors():
        logs += table.reshape([card if v in scope else 1 for v, card in enumerate(problem.cards)])
    if logs.max() == -np.inf:
        return math.nan
    masses = np.exp(logs - logs.max())
    return masses[tuple(dict(event).get(v, slice(None)) for v in range(logs.ndim))].sum() / masses.sum()


@pytest.mark.parametrize("seed", range(60))
def test_every_blanket_holds_the_probability(seed):
    spread, zeros = [0.5, 2, 30, 690][seed % 4], [0, 0.1, 0.25][seed % 3]
    model = random_model(
        seed, count=10, zeros=zeros, spread=spread, max_card=2 + seed // 4 % 2, max_arity=2 + seed // 30
    )
    problem, rng = problem_of(random_bayesian(seed, 9) if seed % 7 == 0 else model), np.random.default_rng(seed)
    variables = rng.permutation(len(problem.cards))[: [1, 1, 1, 2, 4][seed % 5]].tolist()
    event = [(v, int(rng.integers(problem.cards[v]))) for v in variables]
    truth = chance(problem, event)
    for entries in (1, 16, 48, 2**20):
        low, high = local_interval(problem, event, entries)
        assert 0 <= low <= high <= 1
        assert math.isnan(truth) or (low <= truth * (1 + 1e-9) + 1e-300 and truth <= high * (1 + 1e-9) + 1e-300)
    assert math.isnan(truth) or low == pytest.approx(high)


def test_bounds_on_the_border_itself_narrow_the_interval(monkeypatch):
    problem = problem_of(spin_glass(4, coupling=0.4))
    low, high = local_interval(problem, [(5, 1)], 32)
    monkeypatch.setattr(neighbourhood, "can_be_narrowed", lambda _: False)
    plain_low, plain_high = local_interval(problem, [(5, 1)], 32)
    assert plain_low < low <= chance(problem, [(5, 1)]) <= high < plain_high
    assert high - low < 0.6 * (plain_high - plain_low)


@pytest.mark.parametrize("most_factors", [5, 512])
def test_a_hub_stays_on_the_border(most_factors, monkeypatch):
    monkeypatch.setattr(blanket, "_MOST_FACTORS", most_factors)
    spokes = [(hub, v) for hub in (0, 1) for v in range(hub + 1, 9)]
    problem = problem_of(pairwise([*spokes, *itertools.pairwise(range(2, 9))], card=3, spread=0.3))
    for variable in (0, 4):
        low, high = local_interval(problem, [(variable, 1)], 200)
        assert low - 1e-12 <= chance(problem, [(variable, 1)]) <= high + 1e-12
    assert high - low < 0.3


def test_a_blanket_keeps_to_its_memory():
    problem = problem_of(spin_glass(10))
    # Its one block is never touched, so it takes no memory.
    keep_freed_memory()
    tracemalloc.start()
    local_interval(problem, [(55, 0)], 2**20 / neighbourhood._BYTES_PER_ENTRY)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2**17 < peak < 2**20


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("near_alone", [False, True])
def test_each_search_alone_holds_under_evidence(seed, near_alone, monkeypatch):
    monkeypatch.setattr(neighbourhood, "_BYTES_PER_ENTRY", 2**24)
    monkeypatch.setattr(intervals, "_FIRST_ROUND_WORK" if near_alone else "_FIRST_NEAR_WORK", math.inf)
    model, evidence = hard_case(seed + 2)
    truth = Enumeration(model, evidence)
    event = dict.fromkeys([v for v in model if v not in evidence][: 1 + seed % 2], 0)
    infer = ConditionalCoveringInference(model)
    if truth.log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.probability_bounds(event, evidence)
    else:
        low, high = infer.probability_bounds(event, evidence)
        assert low - 1e-9 <= truth.probability(event) <= high + 1e-9


def test_a_contradiction_far_from_the_event_is_found():
    odd_cycle = [factor(pair, 1 - np.eye(2)) for pair in itertools.combinations("abc", 2)]
    with pytest.raises(ValueError, match="impossible"):
        ConditionalCoveringInference(markov(factor("xy", [1, 2, 3, 4]), *odd_cycle)).probability_bounds({"x": 0})
