"""Shared tables behave as the array of their copies, and stay shared."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover._adapter.model import read_model
from pgmpy_fcover._backend.lower.losses import losses_of
from pgmpy_fcover._backend.lower.mean_field import averaged, product_bound
from pgmpy_fcover._backend.model.objective import Objective, scores_of
from pgmpy_fcover._backend.model.problem import FactorGroup, assemble
from pgmpy_fcover._backend.model.propagation import supported_states
from pgmpy_fcover._backend.model.restriction import restrict, restrict_to_support
from pgmpy_fcover._backend.model.sat import formula_of
from pgmpy_fcover._backend.model.shared import SharedTables
from pgmpy_fcover._backend.model.ties import simplified
from pgmpy_fcover._backend.presolve.reduce import presolve_sum
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.presolve.checks import checked, enumerated
from tests.shared_models import always_share, shared_case

ROWS = np.array([2, 0])
USES = [
    *(lambda t, index=index: t[index] for index in (1, ROWS, slice(1, None), np.array([True, False, True]))),
    *(lambda t, index=index: t[index] for index in ((ROWS, 1, ROWS), (..., 0), (1, ...), ROWS[:, None])),
    lambda t: (t.shape, t.ndim, t.size, len(t)),
    lambda t: (t.take(ROWS + 9), t.take(ROWS, axis=0), t.take([1], 2)),
    lambda t: (t.transpose(0, 2, 1), t.transpose(), np.moveaxis(t, -1, 1), np.moveaxis(t, 0, -1)),
    lambda t: (list(t), t > 0, 1 - t, t.reshape(3, -1), t.min(), np.concatenate([t, t]), np.array(t)),
]


@pytest.mark.parametrize("scales", [[1.0, 1.0, 1.0], [1.0, 0.0, -2.0]])
def test_they_act_as_their_copies(scales):
    table = np.arange(6.0).reshape(2, 3)
    shared, full = SharedTables(table, np.array(scales)), np.multiply.outer(scales, table)
    for use in USES:
        found, wanted = use(shared), use(full)
        for one, other in zip(found, wanted, strict=True):
            np.testing.assert_equal(np.asarray(one), other)
    assert shared[ROWS].table is table and np.array(shared).flags.writeable


def logs_of(problem):
    assert len(set(problem.scopes)) == problem.factor_count and all(list(s) == sorted(s) for s in problem.scopes)
    return enumerated(problem)[1].reshape(problem.cards)


@pytest.mark.parametrize("seed", range(40))
def test_every_step_gives_what_the_copies_give(seed, monkeypatch):
    always_share(monkeypatch)
    (model, logs), rng = shared_case(seed), np.random.default_rng(seed)
    problem = read_model(model).network.problem
    copied = replace(problem, groups=tuple(FactorGroup(scopes, np.array(tables)) for scopes, tables in problem.groups))
    states, owner = enumerated(problem)[0], problem.state_owner
    for found in (logs_of(problem), logs_of(simplified(problem)), scores_of(problem, states).reshape(logs.shape)):
        np.testing.assert_allclose(found, logs, atol=1e-10)

    allowed = (rng.random(len(owner)) < 0.8) | problem.indicator(states[:, seed])
    kept = np.ix_(*(allowed[owner == v] for v in range(7)))
    np.testing.assert_allclose(logs_of(restrict(problem, allowed).problem), logs[kept], atol=1e-10)
    np.testing.assert_equal(supported_states(problem, allowed), supported_states(copied, allowed))
    beliefs, clamped = rng.random(len(owner)) * allowed, rng.random(7) < 0.5
    beliefs /= np.bincount(owner, beliefs)[owner]
    for measure in (
        lambda p: [p.crude_bound, p.has_zeros, *p.unary, (own := Objective(p, clamped)).floor, own.scale],
        lambda p: logs_of(averaged(p, beliefs, clamped)),
        lambda p: product_bound(p, beliefs, Budget()),
        lambda p: losses_of(p, beliefs, allowed).variables,
    ):
        np.testing.assert_allclose(measure(problem), measure(copied), atol=1e-10)
    assert sorted(formula_of(problem, Budget()).clauses) == sorted(formula_of(copied, Budget()).clauses)

    objective, is_possible = Objective(problem, clamped), logs > -np.inf
    if is_possible.any():
        softened = logs_of(objective.softened())
        np.testing.assert_allclose(softened[is_possible], logs[is_possible], atol=1e-10)
        assert np.isfinite(softened).all() and logsumexp([-np.inf, *softened[~is_possible]]) < objective.floor
    checked(problem, kept=range(seed % 4))


@pytest.mark.parametrize("kind", ["soft", "zeros", "ties", "product"])
def test_no_step_copies_a_large_group_out(kind):
    rng, count, card = np.random.default_rng(0), 1000, 200
    table = np.add.outer(*rng.random((2, card))) if kind == "product" else rng.random((card, card))
    table[{"zeros": np.eye(card) > 0, "ties": np.eye(card)[::-1] == 0}.get(kind, False)] = -np.inf
    names = rng.permutation(count)
    scopes = np.column_stack([names[:-1], np.full(count - 1, count), names[1:]])
    groups = [FactorGroup.of(scopes, table[:, None], rng.uniform(1, 2, count - 1))] * 2
    tracemalloc.start()
    try:
        problem = assemble(np.array([card] * count + [1]), groups)
        allowed = np.arange(count * card + 1) % card < 180
        restricted = restrict_to_support(problem, allowed).problem
        beliefs = np.ones(count * card + 1)
        assert product_bound(problem, beliefs, Budget()) <= problem.crude_bound + problem.rounding
        averaged(problem, beliefs, np.arange(count + 1) % 3 == 0)
        objective = Objective(restricted, problem.cards < 0)
        assert objective.scale > 0 and not objective.softened().has_zeros
        presolve_sum(simplified(restricted), Budget(work=1))
        # The copies would take 305 MiB.
        assert tracemalloc.get_traced_memory()[1] < 60 * 2**20
    finally:
        tracemalloc.stop()
