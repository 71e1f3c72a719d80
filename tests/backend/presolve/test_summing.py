"""Cheap eliminations, constant tables and products, against enumeration."""

import numpy as np
import pytest

from pgmpy_fcover._backend.presolve.reduce import reduce_sum
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.presolve.checks import checked, free_count, problem_from


def sparse_problem(seed):
    rng = np.random.default_rng(seed)
    cards = rng.choice([1, 2, 2, 2, 3, 4], 8)
    zeros, spread = [0, 0.15, 0.4][seed % 3], [1, 3, 30, 300][seed % 4]
    scopes = [rng.permutation(8)[: rng.integers(1, 4)] for _ in range(rng.integers(5, 14))]
    tables = [np.exp(rng.uniform(-spread, spread, cards[s])) * (rng.random(cards[s]) >= zeros) for s in scopes]
    return problem_from(cards, zip(scopes, tables, strict=True))


def bayesian_problem(seed, count=9, noise=0.0):
    rng = np.random.default_rng(seed)
    cards, names, factors = rng.choice([2, 2, 3], count), rng.permutation(count), []
    for child in range(count):
        scope = names[[*rng.permutation(child)[:4], child]]
        table = rng.dirichlet(np.ones(cards[scope[-1]]), size=tuple(cards[scope[:-1]]))
        factors.append((scope, table * (1 + noise * rng.uniform(-1, 1, table.shape))))
    return problem_from(cards, factors)


@pytest.mark.parametrize("seed", range(48))
def test_sparse_models_keep_their_distribution(seed):
    checked(sparse_problem(seed), kept=range(seed % 5 // 2))


@pytest.mark.parametrize("work", [0, 1e-3, 3e-3, 5e-3, 1e-2, 2e-2])
def test_a_reduction_that_is_cut_short_is_valid(work):
    checked(bayesian_problem(0), budget=Budget(work=work))


def test_a_bayesian_network_vanishes():
    reduction = reduce_sum(bayesian_problem(0, count=300), Budget())
    assert (free_count(reduction.problem), reduction.slack) == (0, 0.0)
    assert reduction.problem.constant == pytest.approx(0, abs=1e-10)


def test_rounded_rows_vanish_at_the_price_of_slack():
    problem = bayesian_problem(0, count=300, noise=1e-9)
    reduction = reduce_sum(problem, Budget())
    assert free_count(reduction.problem) == 0
    assert 0 < reduction.slack <= 1e-6
    assert reduce_sum(problem, Budget(), max_slack=0).slack == 0


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10, 1e-8, 1e-7, 1e-6, 1e-3])
@pytest.mark.parametrize("max_slack", [0, 1e-6, 0.1])
def test_almost_constant_tables_give_no_false_bound(noise, max_slack):
    checked(bayesian_problem(1, count=7, noise=noise), kept=[3], max_slack=max_slack)


def product_problem(seed, noise=0.0, zeros=0.0):
    rng = np.random.default_rng(seed)
    cards, table = rng.choice([2, 2, 3], 6), np.ones(())
    for block in np.split(rng.permutation(6), [[1, 2, 3, 4, 5], [2, 4], [1, 3]][seed % 3]):
        shape = [card if axis in block else 1 for axis, card in enumerate(cards)]
        part = rng.uniform(0.1, 2, shape)
        part.flat[rng.integers(part.size)] *= rng.random() >= zeros
        table = table * part
    return cards, table * (1 + noise * rng.uniform(-1, 1, table.shape))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-5])
def test_products_split_and_near_misses_do_not(seed, noise):
    cards, table = product_problem(seed, noise, zeros=seed // 3 / 2)
    reduction = checked(problem_from(cards, [(range(6), table)]), kept=range(6))
    widest = max(map(len, reduction.problem.scopes))
    assert widest <= [1, 2, 3][seed % 3] if noise < 1e-6 else widest > 3
    assert (reduction.slack > 0) == (noise == 1e-9)


@pytest.mark.parametrize("entry", [0.0, 1e-300])
def test_one_stray_zero_or_its_absence_stops_a_split(entry):
    table = np.einsum("i,j,k->ijk", [1, 2], [3, 1], [2, 5, 0.0])
    table[1, 1, 2 if entry else 1] = entry
    assert checked(problem_from([2, 2, 3], [(range(3), table)]), kept=range(3)).problem.scopes == [(0, 1, 2)]


def test_a_grid_is_left_alone():
    rng, index = np.random.default_rng(0), np.arange(900).reshape(30, 30)
    edges = [*zip(index[1:].flat, index[:-1].flat, strict=True), *zip(index.T[1:].flat, index.T[:-1].flat, strict=True)]
    problem = problem_from([2] * 900, [(edge, rng.uniform(1, 2, (2, 2))) for edge in edges])
    assert reduce_sum(problem, Budget()).problem is problem


def test_narrow_integers_are_widened_for_a_variable_with_many_states():
    reduction = reduce_sum(problem_from([300], [([0], np.arange(300) == 299)]), Budget())
    assert reduction.postsolve_samples(np.zeros((1, 2), dtype=np.uint8), np.random.default_rng(0)).tolist() == [
        [299, 299]
    ]
