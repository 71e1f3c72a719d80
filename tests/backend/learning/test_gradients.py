"""Each engine's value and gradient, against enumeration and finite differences."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from pgmpy_fcover._backend.exact.pricing import plan_exact
from pgmpy_fcover._backend.exact.trees import tree_from_order
from pgmpy_fcover._backend.learning import peeling
from pgmpy_fcover._backend.learning.layout import Layout
from pgmpy_fcover._backend.learning.partition import NarrowPartition, TreePartition
from pgmpy_fcover._backend.learning.preconditioner import Preconditioner
from pgmpy_fcover._backend.learning.rows import EMPTY, ClampedPartition, Rows, separated
from pgmpy_fcover._backend.learning.split import SplitPartition
from pgmpy_fcover._backend.minibucket.splitting import Heuristic, split_buckets
from pgmpy_fcover._backend.runtime.budget import Budget

SEEDS = range(6)


class Case:
    """Mixed cardinalities and arities, with unsorted and repeated scopes, and a variable with one state."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.cards = cards = np.array([*rng.integers(2, 4, 6), 1])
        scopes = [(v,) for v in range(6)] + [
            tuple(rng.permutation(7)[: rng.integers(2, 4)].tolist()) for _ in range(14)
        ]
        self.layout = Layout(cards, scopes, {})
        self.logs = rng.normal(size=self.layout.entry_count) * [1, 30][seed % 3 == 2]
        self.problem = self.layout.problem(self.logs)
        self.states = np.array(list(itertools.product(*map(range, cards)))).T
        entries = [np.ravel_multi_index(self.states[list(scope)], cards[list(scope)]) for scope in scopes]
        self.features = np.hstack([np.eye(cards[list(s)].prod())[own] for s, own in zip(scopes, entries, strict=True)])
        self.scores = self.features @ self.logs

    def rows(self, count, empty):
        states = self.states[:, self.rng.integers(self.states.shape[1], size=count)]
        states[:6][self.rng.random((6, count)) < empty] = EMPTY
        return Rows(states, self.rng.dirichlet(np.ones(count)))

    def clamped(self, data):
        allowed = ((data.states[:, :, None] == self.states[:, None]) | (data.states[:, :, None] == EMPTY)).all(axis=0)
        scores = np.where(allowed, self.scores, -np.inf)
        return data.weights @ logsumexp(scores, axis=1), data.weights @ softmax(scores, axis=1) @ self.features


def tree_partition(case, sliced=()):
    plan = plan_exact(tree_from_order(case.problem, range(6)), case.cards.tolist(), 1e9, marginals=True)
    return TreePartition(case.layout, dataclasses.replace(plan, sliced=sliced))


def split_partition(case, states):
    tree = split_buckets(case.problem, Heuristic(range(6)), states, Budget())
    return SplitPartition(case.layout, case.problem, tree, Budget())


EXACT = {
    "narrow": lambda case: NarrowPartition.if_it_fits(case.layout, 1e9, Budget()),
    "tree": tree_partition,
    "sliced": lambda case: tree_partition(case, (0, 3)),
    "unsplit": lambda case: split_partition(case, 10**6),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("engine", EXACT)
def test_exact_engines_give_ln_z_and_the_factors_marginals(engine, seed):
    case = Case(seed)
    partition = EXACT[engine](case)
    bound = partition.at(case.logs, partition.first_variational, Budget())
    assert partition.exact
    assert bound.value == pytest.approx(logsumexp(case.scores), abs=1e-9)
    np.testing.assert_allclose(bound.marginals, softmax(case.scores) @ case.features, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_split_buckets_bound_ln_z_at_any_setting_and_give_their_slopes(seed):
    case = Case(seed)
    partition = split_partition(case, 9)
    assert not partition.exact
    for size in (0, 10, 0.3):
        variational = size * case.rng.normal(size=len(partition.first_variational))
        bound = partition.at(case.logs, variational, Budget())
        assert bound.value >= logsumexp(case.scores) - 1e-9
    move, shift = (1e-6 * case.rng.normal(size=len(vector)) for vector in (case.logs, variational))
    ahead, behind = (partition.at(case.logs + s * move, variational + s * shift, Budget()).value for s in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(bound.marginals @ move + bound.variational_gradient @ shift, abs=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_rows_with_empty_cells_are_summed_exactly_in_any_batches(seed, regime):
    regime.small_batches_of_rows([2**16, 300][seed % 2])
    case = Case(seed)
    data = case.rows(40, empty=0.4)
    clamped = ClampedPartition(case.layout, *separated(case.layout, data), 1e9, Budget(), map)
    (value, counts), (true_value, true_counts) = clamped.at(case.logs, Budget()), case.clamped(data)
    assert clamped.exact
    assert value == pytest.approx(true_value, abs=1e-9)
    np.testing.assert_allclose(counts, true_counts, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_mean_field_bounds_the_rows_that_are_too_wide_and_settles_on_its_slopes(seed, regime, monkeypatch):
    regime.rows_too_wide_to_sum()
    monkeypatch.setattr(peeling, "_PARTIAL_BITS", [0, 4][seed % 2])
    case = Case(seed)
    data = case.rows(12, empty=0.7)
    clamped = ClampedPartition(case.layout, *separated(case.layout, data), 0, Budget(), map)
    values = [clamped.at(case.logs, Budget())[0] for _ in range(40)]
    assert not clamped.exact
    assert np.diff(values).min() > -1e-9 and values[-1] <= case.clamped(data)[0] + 1e-9
    value, counts = clamped.at(case.logs, Budget())
    move = 1e-6 * case.rng.normal(size=len(counts))
    assert clamped.at(case.logs + move, Budget())[0] - value == pytest.approx(counts @ move, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_coordinates_span_exactly_the_directions_that_change_a_probability(seed):
    case = Case(seed)
    data = case.rows(50, empty=0)
    preconditioner = Preconditioner(case.layout, case.layout.counts(*data), ridge=0.01, rarest=0.01)
    if seed % 2:
        preconditioner.whiten(data, Budget())
    centred = case.features - case.features.mean(axis=0)
    projection = np.linalg.pinv(centred, rcond=1e-10) @ centred
    steps = np.array([preconditioner.step(unit) for unit in np.eye(preconditioner.size)]).T
    assert preconditioner.size == np.linalg.matrix_rank(steps) == round(np.trace(projection))
    np.testing.assert_allclose(projection @ steps, steps, atol=1e-9)
    np.testing.assert_allclose(preconditioner.gradient(case.logs), case.logs @ steps, atol=1e-9)
    np.testing.assert_allclose(preconditioner.shortest(case.logs), projection @ case.logs, atol=1e-9)


@pytest.mark.parametrize("links", [0, 1e9])
def test_sums_that_are_rebuilt_give_the_numbers_of_those_that_are_kept(links, regime):
    regime.rows_too_wide_to_sum()
    case = Case(1)
    data = separated(case.layout, case.rows(12, empty=0.7))
    kept, rebuilt = (ClampedPartition(case.layout, *data, links, Budget(), map, memory) for memory in (np.inf, 1))
    assert kept.nbytes > rebuilt.nbytes == 0 and kept.exact == rebuilt.exact == bool(links)
    for _ in range(3):
        np.testing.assert_equal(rebuilt.at(case.logs, Budget()), kept.at(case.logs, Budget()))
