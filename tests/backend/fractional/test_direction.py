import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.fractional.covers import repaired
from pgmpy_fcover._backend.fractional.direction import BarrierSolver, solve_with_highs
from pgmpy_fcover._backend.fractional.small_regions import automatic_regions
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import factor, markov, pairwise, problem_of, random_model

MODELS = {
    "grid": lambda: spin_glass(5),
    "irregular": lambda: random_model(0, count=12),
    "hub": lambda: pairwise([(0, leaf) for leaf in range(1, 60)]),
    "lone variables": lambda: markov(*spin_glass(3).factors, factor(["x"], [1, 2]), factor(["y", "z"], [1, 2, 3, 4])),
}


def program(name):
    regions = automatic_regions(problem_of(MODELS[name]()), 16)
    return regions, np.random.default_rng(0).uniform(0.3, 0.7, len(regions)) * regions.lengths


@pytest.mark.parametrize("epsilon", [0.1, 0.01])
@pytest.mark.parametrize("name", MODELS)
def test_the_barrier_is_within_theorem_6_of_highs(name, epsilon):
    regions, entropies = program(name)
    least = solve_with_highs(regions, entropies, Budget()).cover @ entropies
    direction = BarrierSolver(regions).solve(entropies, epsilon, 600, Budget())
    error = epsilon * np.log(np.diff(regions.around.indptr)).sum()
    assert least - 1e-9 <= direction.cover @ entropies <= least + error
    assert least - error <= direction.lower_bound <= least + 1e-9


@pytest.mark.parametrize("sweeps", [0, 1, 5])
@pytest.mark.parametrize("name", MODELS)
def test_an_unfinished_direction_is_an_exact_cover(name, sweeps):
    regions, entropies = program(name)
    cover = BarrierSolver(regions).solve(entropies, 1e-4, sweeps, Budget()).cover
    assert cover.min() >= 0
    np.testing.assert_allclose(regions.around @ cover, 1, atol=1e-14)


def test_a_warm_start_continues_the_last_solve():
    regions, entropies = program("grid")
    warm = BarrierSolver(regions)
    converged = warm.solve(entropies, 0.02, 600, Budget()).cover
    np.testing.assert_allclose(warm.solve(entropies, 0.02, 1, Budget()).cover, converged, atol=1e-5)
    assert np.abs(BarrierSolver(regions).solve(entropies, 0.02, 1, Budget()).cover - converged).max() > 0.01


def test_repair_fills_a_component_that_is_one_region():
    regions, _ = program("lone variables")
    np.testing.assert_allclose(regions.around @ repaired(regions, np.full(len(regions), 0.3)), 1, atol=1e-14)
