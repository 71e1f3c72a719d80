import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.fractional import wiring as wiring_module
from pgmpy_fcover._backend.fractional.covers import repaired, starting_cover
from pgmpy_fcover._backend.fractional.descent import descend, evaluate
from pgmpy_fcover._backend.fractional.dual import Dual
from pgmpy_fcover._backend.fractional.inclusion import build_dag
from pgmpy_fcover._backend.fractional.small_regions import automatic_regions
from pgmpy_fcover._backend.fractional.solvers.tabulated import wire
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.backend.fractional.reference import ReferenceSolver
from tests.models import hard_case, problem_of, random_model


def wired(model, topology="hasse", max_states=40):
    problem = problem_of(model)
    return wire(problem, build_dag(automatic_regions(problem, max_states), topology))


def random_cover(wiring, seed):
    """Over the seeds: positive, with some zeros, and on singletons alone."""
    rng = np.random.default_rng(seed)
    regions = wiring.dag.regions
    weights = rng.random(len(regions)) * (rng.random(len(regions)) >= [0, 0.4, 1][seed % 3])
    alone = wiring.dag.is_maximal & ~np.isin(np.arange(len(regions)), wiring.dag.parents)
    return repaired(regions, np.where(alone, 1.0, weights))


@pytest.mark.parametrize("topology", ["hasse", "bipartite"])
@pytest.mark.parametrize("seed", range(9))
def test_batched_sweeps_equal_the_reference(seed, topology, monkeypatch):
    monkeypatch.setattr(wiring_module, "CACHED_ENTRIES", [2**15, 64][seed % 2])
    wiring = wired(random_model(seed, count=9, zeros=0.05 * (seed % 2)), topology)
    assert wiring.feasible
    cover = random_cover(wiring, seed)
    dual, state, reference = Dual(wiring, cover), wiring.blank_state(), ReferenceSolver(wiring, cover)
    for _ in range(4):
        dual.sweep(state)
        reference.sweep()
        assert dual.value(state) == pytest.approx(reference.dual(), abs=1e-10)


@pytest.mark.parametrize("seed", range(60))
def test_every_sweep_is_a_bound_and_the_dual_never_rises(seed):
    model, _ = hard_case(seed)
    log_z = Enumeration(model).log_z
    wiring = wired(model, ["hasse", "bipartite"][seed % 2], max_states=20)
    if not wiring.feasible:
        assert log_z == -np.inf
        return
    dual, state = Dual(wiring, random_cover(wiring, seed // 2)), wiring.blank_state()
    previous = dual.value(state)
    for _ in range(20):
        dual.sweep(state)
        value = dual.value(state)
        assert log_z - slack(log_z) <= value <= previous + slack(previous)
        previous = value
    assert evaluate(dual, state.copy()).value == pytest.approx(previous, abs=slack(previous))


def test_the_reported_bound_comes_from_the_messages_not_from_drifted_tables():
    wiring = wired(spin_glass(3), max_states=16)
    dual, state = Dual(wiring, starting_cover(wiring.dag)), wiring.blank_state()
    dual.sweep(state)
    value = dual.value(state)
    state[: len(wiring.potentials)] -= 1.0
    assert evaluate(dual, state).value == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_derivative_in_a_covering_number_is_the_entropy(seed):
    wiring = wired(random_model(seed, count=6), max_states=12)
    cover = starting_cover(wiring.dag) + 0.05

    def solved(numbers, start):
        return descend(Dual(wiring, numbers), start, Budget(), 5000, gap=1e-10, disagreement=1e-10)

    optimum = solved(cover, wiring.blank_state())
    entropies = optimum.dual.entropies(optimum.dual.beliefs(optimum.state))
    assert optimum.converged
    for region, nudge in enumerate(1e-4 * np.eye(len(cover))):
        slope = (solved(cover + nudge, optimum.state).value - solved(cover - nudge, optimum.state).value) / 2e-4
        assert slope == pytest.approx(entropies[region], abs=1e-5)


def test_a_region_of_weight_zero_takes_its_belief_from_its_parents():
    wiring = wired(spin_glass(3), max_states=16)
    regions = wiring.dag.regions
    cover = repaired(regions, np.where(regions.lengths == 4, 0.25, 0.0))
    solved = descend(Dual(wiring, cover), wiring.blank_state(), Budget(), 500, gap=1e-9, disagreement=1e-8)
    beliefs = solved.dual.beliefs(solved.state)
    edge, square = regions.find(np.array([[1, 4]]))[0], regions.find(np.array([[0, 1, 3, 4]]))[0]
    expected = beliefs[wiring.entries_of(square, np.arange(16))].reshape(2, 2, 2, 2).sum(axis=(0, 2))
    np.testing.assert_allclose(beliefs[wiring.entries_of(edge, np.arange(4))], expected.ravel(), atol=1e-6)
