"""Each engine's value and gradient, against enumeration and finite differences."""

import dataclasses

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from pgmpy_fcover._backend.exact.pricing import plan_exact
from pgmpy_fcover._backend.exact.trees import tree_from_order
from pgmpy_fcover._backend.minibucket.splitting import Heuristic, split_buckets
from pgmpy_fcover._backend.planned.exact import NarrowPartition, TreePartition
from pgmpy_fcover._backend.planned.split import SplitPartition
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.planned.cases import SEEDS, Case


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
