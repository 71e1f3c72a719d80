import dataclasses
import math

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.exact.annealing import anneal
from pgmpy_fcover._backend.exact.elimination import Elimination
from pgmpy_fcover._backend.exact.pricing import plan_exact
from pgmpy_fcover._backend.exact.tensors import contract, from_logs
from pgmpy_fcover._backend.exact.trees import keeping, tree_from_order
from pgmpy_fcover._backend.runtime.budget import Budget, OutOfTimeError
from tests.answers import Enumeration, grid_log_z, slack
from tests.models import hard_case, problem_of


@pytest.mark.parametrize("spread", [1, 300, 3000])
@pytest.mark.parametrize("seed", range(12))
def test_a_contraction_equals_its_sum_in_logs(seed, spread):
    rng = np.random.default_rng(seed)
    cards = rng.choice([2, 2, 2, 3], 15)
    kinds = rng.choice(4, 15, p=rng.dirichlet(np.ones(4)))
    full, tensors = 0, []
    for absent in (0, 1):
        variables = rng.permutation(np.flatnonzero(kinds != absent)).tolist()
        logs = np.where(rng.random(cards[variables]) < 0.3, -np.inf, rng.uniform(-spread, spread, cards[variables]))
        tensors.append(from_logs(tuple(variables), logs))
        full = full + logs.transpose(np.argsort(variables)).reshape(np.where(kinds != absent, cards, 1))
    kept = np.flatnonzero(kinds != 3).tolist()
    product = contract(*tensors, kept, rng.permutation(15).tolist().__getitem__)
    expected = logsumexp(full, axis=tuple(np.flatnonzero(kinds == 3)))
    np.testing.assert_allclose(product.logs().transpose(np.argsort(product.variables)), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(36))
def test_annealed_trees_give_ln_z_marginals_and_joints(seed):
    model, _ = hard_case(seed)
    truth, problem, rng = Enumeration(model), problem_of(model), np.random.default_rng(seed)
    cards, free = problem.cards.tolist(), rng.permutation(np.flatnonzero(problem.cards > 1)).tolist()
    tree = anneal(tree_from_order(problem, free), cards, math.inf, rng, Budget(work=0.001))
    elimination = Elimination(problem, plan_exact(tree, cards, math.inf, marginals=True), Budget())
    assert elimination.log_joint() == pytest.approx(truth.log_z, abs=slack(truth.log_z))
    if truth.log_z > -np.inf:
        expected = np.concatenate([truth.joint([v]) for v in range(len(cards))])
        np.testing.assert_allclose(elimination.marginals(), expected, atol=1e-9)
        joint = Elimination(problem, plan_exact(keeping(tree, free[:2]), cards, math.inf), Budget())
        np.testing.assert_allclose(joint.log_joint(free[:2]), truth.log_joint(free[:2]), atol=1e-8)


def grid_tree(side):
    model = spin_glass(side)
    problem = problem_of(model)
    return model, problem, tree_from_order(problem, list(range(side * side)))


def test_slices_add_up_to_the_whole():
    model, problem, tree = grid_tree(12)
    whole = plan_exact(tree, problem.cards.tolist(), math.inf, marginals=True)
    expected = Elimination(problem, whole, Budget()).marginals()
    sliced = dataclasses.replace(whole, sliced=(5, 70), depths=np.full(len(tree.steps), 2))
    assert Elimination(problem, sliced, Budget()).log_joint() == pytest.approx(grid_log_z(model, 12))
    np.testing.assert_allclose(Elimination(problem, sliced, Budget()).marginals(), expected)


def test_checkpoints_give_the_same_marginals_in_less_memory():
    _, problem, tree = grid_tree(12)
    roomy, tight = (plan_exact(tree, problem.cards.tolist(), room, marginals=True) for room in (math.inf, 2**21))
    assert tight.backward.halves and not roomy.backward.halves
    np.testing.assert_allclose(*(Elimination(problem, plan, Budget()).marginals() for plan in (roomy, tight)))


def test_a_deadline_stops_elimination():
    _, problem, tree = grid_tree(3)
    with pytest.raises(OutOfTimeError):
        Elimination(problem, plan_exact(tree, problem.cards.tolist(), math.inf), Budget(seconds=0)).log_joint()
