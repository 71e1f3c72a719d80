"""Cheap eliminations, constant tables and products, against enumeration."""

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover._backend.model.problem import FactorGroup, assemble
from pgmpy_fcover._backend.presolve import summing
from pgmpy_fcover._backend.presolve.reduce import presolve_sum, reduce_sum
from pgmpy_fcover._backend.presolve.slack import Slack
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.presolve.checks import checked, enumerated, free_count, problem_from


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


@pytest.mark.parametrize("seed", range(12))
def test_short_waves_keep_the_distribution(seed, monkeypatch):
    monkeypatch.setattr(summing, "_WAVE_VARIABLES", 3)
    monkeypatch.setattr(summing, "_WAVE_ENTRIES", 10)
    monkeypatch.setattr(summing, "_FREE_WAVES", 1 + seed)
    checked(sparse_problem(seed), kept=range(seed % 2))


@pytest.mark.parametrize("seed", range(12))
def test_maximising_out_keeps_the_best_assignment(seed):
    problem, best = sparse_problem(seed), enumerated(sparse_problem(seed))[1].max()
    rest, conditionals = summing.summed(problem, summing.Reach.LINK, (), Slack(0.0), Budget(), np.maximum)
    states, logs = enumerated(rest)
    conditionals.fill(assignment := states[:, [logs.argmax()]], None)
    assert [logs.max(), problem.score(assignment[:, 0])] == pytest.approx([best, best])


@pytest.mark.parametrize("seed", range(4))
def test_proofs_come_first_on_a_problem_of_many_groups(seed, monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._backend.presolve.reduce._FEW_GROUPS", 0)
    problem = sparse_problem(1 + 3 * seed)
    reduced = presolve_sum(problem, Budget(), max_slack=0.0).problem
    assert logsumexp(enumerated(reduced)[1]) == pytest.approx(logsumexp(enumerated(problem)[1]))


@pytest.mark.parametrize("kind", ["chain", "tree", "star"])
def test_a_large_tree_vanishes_in_few_waves(kind):
    rng, count = np.random.default_rng(0), 3000
    names, children = rng.permutation(count), np.arange(1, count)
    parents = {"chain": children - 1, "tree": rng.integers(children), "star": 0 * children}[kind]
    tables, below = rng.normal(size=(count - 1, 3, 3)), np.zeros((count, 3))
    for child in children[::-1]:
        below[parents[child - 1]] += np.logaddexp.reduce(tables[child - 1] + below[child], axis=1)
    problem = assemble(np.full(count, 3), [FactorGroup(names[np.column_stack([parents, children])], tables)])
    reduction = reduce_sum(problem, Budget())
    assert free_count(reduction.problem) == 0 and reduction.problem.constant == pytest.approx(logsumexp(below[0]))
    assert len(reduction.eliminated_blocks) < 60 and reduction.largest_region <= 27


def test_leaves_get_their_exact_beliefs():
    rng, cards = np.random.default_rng(0), np.array([2, 3, 4, 2])
    problem = problem_from(cards, [(pair, rng.random(cards[pair])) for pair in ([1, 0], [1, 2], [3, 1])])
    reduction, (states, logs) = reduce_sum(problem, Budget(), [1]), enumerated(problem)
    marginals = np.concatenate([np.bincount(row, np.exp(logs - logsumexp(logs))) for row in states])
    np.testing.assert_allclose(reduction.postsolve_beliefs(reduction.problem.unary_beliefs, fills=True), marginals)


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
