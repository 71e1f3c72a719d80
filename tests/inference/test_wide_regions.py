"""The paper's class with regions that are eliminated: whole components, wide covers, and a user's wide regions."""

import itertools
import math
import pickle
import sys

import numpy as np
import pytest
from pgmpy.factors.discrete import DiscreteFactor
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.fractional.solvers import listed
from pgmpy_fcover._backend.fractional.wide import schedule as wide_schedule
from tests.answers import Enumeration, conic_bound, grid_log_z, slack
from tests.inference.test_tighten import interrupt_after
from tests.models import factor, layered_bayesian, markov, pairwise, random_model

GRID = spin_glass(4, coupling=1.5)
HALVES = [range(8), range(8, 16), [0, 1, 4, 5, 8, 9, 12, 13], [2, 3, 6, 7, 10, 11, 14, 15]]


@pytest.fixture
def narrow(regime):
    regime.wide_regions_only(entries=40.0)


@pytest.fixture
def eliminated(regime):
    regime.listed_regions_are_eliminated()


def strips(side, height, offset=0):
    edges = [0, *range(offset or height, side, height), side]
    return [range(top * side, bottom * side) for top, bottom in itertools.pairwise(edges)]


def assert_is_cover(numbers, model):
    assert min(numbers.values()) >= 0
    for variable in model:
        assert sum(c for region, c in numbers.items() if variable in region) == pytest.approx(1, abs=1e-12)


def hard_case(seed):
    model = random_model(seed, count=11, zeros=[0, 0.04, 0.12][seed % 3], spread=[1, 3, 30, 690][seed % 4])
    return model, dict.fromkeys(range(seed % 2), 0)


def test_a_grid_that_fits_is_one_region():
    infer = FractionalCoveringInference(model := spin_glass(10))
    result = infer.tighten()
    assert result.exact and result.upper_bound == pytest.approx(grid_log_z(model, 10), abs=1e-9)
    assert result.covering_numbers == infer.covering_numbers == {frozenset(range(100)): 1}
    assert list(infer.region_graph) == [frozenset(range(100))] and result.optimality_gap == 0
    for evidence in ({}, {0: 1, 55: 0}):
        result = infer.tighten(evidence)
        again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers).tighten(evidence)
        assert again.exact and again.upper_bound == pytest.approx(result.upper_bound)


@pytest.mark.parametrize(("length", "card", "max_memory"), [(3000, 3, 2**31), (25_000, 4, 2**24)])
def test_trees_of_any_length_are_exact(length, card, max_memory):
    rng = np.random.default_rng(0)
    parents, tables = rng.integers(np.arange(1, length)), rng.normal(size=(length - 1, card, card))
    parents[length // 2 :] = np.arange(length // 2, length - 1)
    messages = np.zeros((length, card))
    for child in range(length - 1, 0, -1):
        messages[parents[child - 1]] += np.logaddexp.reduce(tables[child - 1] + messages[child], axis=1)
    model = ArrayModel([card] * length, [(np.column_stack([parents, np.arange(1, length)]), tables)])
    result = FractionalCoveringInference(model, max_memory=max_memory).tighten()
    assert result.exact and result.upper_bound == pytest.approx(logsumexp(messages[0]), rel=1e-12)
    assert list(result.covering_numbers.values()) == [1]


def test_a_node_with_17_parents_is_exact():
    model = layered_bayesian([[]] * 17 + [list(range(17))], 2)
    truth, infer = Enumeration(model, {17: 1}), FractionalCoveringInference(model)
    result = infer.tighten({17: 1})
    assert result.exact and result.upper_bound == pytest.approx(truth.log_z, abs=1e-9)
    for method in (None, "bound"):
        np.testing.assert_allclose(infer.query([3, 9], {17: 1}, method=method).values, truth.joint([3, 9]), atol=1e-9)


def test_query_gives_beliefs_only_where_the_user_chose_the_regions():
    model = markov(*GRID.factors, factor([0], [1, 4]))
    truth = Enumeration(model).joint([5])
    np.testing.assert_allclose(FractionalCoveringInference(model).query([5]).values, truth, atol=1e-9)
    for options in ({"regions": "factors"}, {"max_region_states": 16}):
        infer = FractionalCoveringInference(model, **options)
        beliefs = infer.query([5]).values
        assert np.array_equal(beliefs, infer.query([5], method="bound").values) and abs(beliefs - truth).max() > 0.01


@pytest.mark.parametrize("seed", range(24))
def test_every_step_of_a_wide_cover_is_a_bound(narrow, seed):
    model, evidence = hard_case(seed)
    likelihood = [DiscreteFactor([10], [card := model.get_cardinality(10)], np.arange(card) + 0.5)][: seed % 5 // 4]
    log_z, infer = Enumeration(model, evidence, likelihood).log_z, FractionalCoveringInference(model)
    bounds = []
    for steps in (1, 2, 1 + seed % 7):
        infer = pickle.loads(pickle.dumps(infer))
        result = infer.tighten(evidence, likelihood, max_iter=steps, tol=0)
        assert_is_cover(result.covering_numbers, model)
        bounds += [step.upper_bound for step in result.history]
    assert bounds == sorted(bounds, reverse=True) and bounds[-1] >= log_z - slack(log_z)
    assert not result.exact or result.upper_bound <= log_z + slack(log_z)


@pytest.mark.parametrize("seed", range(12))
def test_every_step_on_listed_regions_is_a_bound(eliminated, seed):
    (model, evidence), rng = hard_case(seed), np.random.default_rng(seed)
    regions = [rng.permutation(11)[: rng.integers(3, 9)].tolist() for _ in range(1 + seed % 4)]
    log_z, infer = Enumeration(model, evidence).log_z, FractionalCoveringInference(model, regions)
    hurried, result = infer.tighten(evidence, time_limit=1e-3), infer.tighten(evidence, max_iter=3)
    assert hurried.upper_bound >= result.upper_bound >= log_z - slack(log_z)
    assert not result.exact or result.upper_bound <= log_z + slack(log_z)
    assert_is_cover(result.covering_numbers, model)
    assert result.covering_numbers.keys() >= set(map(frozenset, regions))


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_cover_reaches_the_optimum_of_a_conic_solver(narrow, seed):
    # No variable of a torus can be summed out beforehand, so the cover is one of the model itself.
    edges = [(v, w) for v in range(9) for w in ((v + 3) % 9, v - v % 3 + (v + 1) % 3)]
    model = pairwise(edges, seed=seed, spread=1.5)
    model.factors[0].values[0, 0] *= seed % 2
    model.factors.extend(factor([v], [1, 1]) for v in range(9))
    result = FractionalCoveringInference(model).tighten(max_iter=60, tol=1e-6)
    cover = result.covering_numbers
    assert not result.exact and max(map(len, cover)) > 2
    # Wide regions agree on factors and variables, and not on what else they share.
    assert result.upper_bound == pytest.approx(conic_bound(model, list(cover), cover, agree_on=2), abs=2e-3)


@pytest.mark.parametrize(
    "numbers", [[0.5] * 4, [0.8, 0.8, 0.2, 0.2], [1, 1, 0, 0]], ids=["even", "uneven", "one partition"]
)
@pytest.mark.parametrize("evidence", [{}, {5: 1}])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_given_numbers_give_the_conic_value(eliminated, numbers, evidence):
    model = markov(*GRID.factors, factor([0, 1], [0, 1, 1, 1]))
    cover = dict(zip(map(frozenset, HALVES), numbers, strict=True))
    infer = FractionalCoveringInference(model, covering_numbers=cover)
    held = markov(*model.factors, *(factor([v], np.eye(2)[state]) for v, state in evidence.items()))
    listed_cover = infer.covering_numbers
    assert {region: listed_cover[region] for region in cover} == pytest.approx(cover)
    expected = conic_bound(held, list(listed_cover), listed_cover)
    assert infer.log_partition_upper_bound(evidence) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("solver", ["barrier", "highs"])
def test_the_numbers_move_to_the_best_cover(eliminated, solver):
    start = dict(zip(map(frozenset, HALVES), [0.9, 0.9, 0.1, 0.1], strict=True))
    infer = FractionalCoveringInference(GRID, covering_numbers=start, direction_solver=solver)
    result = infer.tighten(max_iter=40)
    best = conic_bound(GRID, list(result.covering_numbers))
    assert best - 1e-6 < result.upper_bound < best + 0.02 < result.initial_upper_bound - 0.1


def test_listed_strips_beat_squares_and_can_be_handed_on():
    model, regions = spin_glass(10), [*strips(10, 4), *strips(10, 4, 2)]
    infer = FractionalCoveringInference(model, regions)
    result, log_z = infer.tighten(max_iter=4), grid_log_z(model, 10)
    assert log_z < result.upper_bound < log_z + 4 and result.largest_region <= 64
    assert set(infer.region_graph) == set(result.covering_numbers)
    assert infer.region_graph.has_edge(frozenset(regions[0]), frozenset([20, 10]))
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    assert again.log_partition_upper_bound() == pytest.approx(result.upper_bound, abs=0.01)
    pair = infer.query([0, 1]).values
    np.testing.assert_allclose(pair, FractionalCoveringInference(model).query([0, 1]).values, atol=0.02)
    assert infer.map_estimate().optimal


def test_a_wide_cover_of_a_presolved_model_gives_its_bound_again(regime, monkeypatch):
    # Each spin has a tail of two, which the presolve sums out. A separate ring is small enough to be one region.
    grid, tails = spin_glass(14), [(v + 196 * k, v + 196 * (k + 1)) for v in range(196) for k in range(2)]
    ring = [(600 + v, 600 + (v + step) % 20) for v in range(20) for step in (1, 2, 5)]
    model = markov(*grid.factors, *pairwise(tails).factors, *pairwise(ring).factors)
    regime.no_easy_exact_answer()
    regime.default_work(tabulated_solve=0.01)
    monkeypatch.setattr(wide_schedule, "_TRIAL_STATES", 32)
    infer, evidence = FractionalCoveringInference(model), {7: 0, 500: 1}
    result = infer.tighten(evidence, max_iter=4)
    assert not result.exact and result.covering_numbers[frozenset(range(600, 620))] == 1
    assert_is_cover(result.covering_numbers, model)
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    assert -0.5 < again.log_partition_upper_bound(evidence) - result.upper_bound < 0.05
    wanted = [0, 196, 392, 610]
    beliefs = again.query(wanted, evidence, joint=False)
    monkeypatch.undo()
    regime.undo()
    exact = FractionalCoveringInference(model)
    assert 0 < result.upper_bound - exact.tighten(evidence).upper_bound < 10
    for variable, truth in exact.query(wanted, evidence, joint=False).items():
        np.testing.assert_allclose(beliefs[variable].values, truth.values, atol=1e-9 if variable == 610 else 0.05)


def test_wide_regions_keep_to_a_small_memory_and_still_beat_small_ones():
    model = pairwise(itertools.combinations(range(50), 2), spread=0.3)
    result = FractionalCoveringInference(model, max_memory=2**22).tighten(max_iter=12)
    small = FractionalCoveringInference(model, "factors").tighten(max_iter=12)
    assert not result.exact and result.upper_bound < small.upper_bound - 3
    assert 8 * result.largest_region < 2**22


def test_a_region_with_nearly_as_many_states_as_a_float_holds():
    model = pairwise([(v, v + 1) for v in range(1100)])
    result = FractionalCoveringInference(model, [range(1023), range(1023, 1101)]).tighten(max_iter=1)
    assert 0 < result.upper_bound - FractionalCoveringInference(model).log_partition_upper_bound() < 1


def test_a_region_that_is_too_wide_is_refused_and_the_object_still_works():
    model = pairwise(itertools.combinations(range(45), 2))
    infer = FractionalCoveringInference(model, [range(40)])
    with pytest.raises(ValueError, match="too wide to eliminate within max_memory"):
        infer.tighten()
    assert math.isfinite(infer.log_partition_upper_bound(dict.fromkeys(range(36), 0)))


def test_regions_are_tabulated_unless_elimination_is_far_cheaper():
    def is_eliminated(model, region):
        solver = FractionalCoveringInference(model, [region])._session(None, None).solver
        return isinstance(solver, listed.ListedSolver)

    assert not is_eliminated(spin_glass(5), range(16)) and is_eliminated(spin_glass(5), range(17))
    assert not is_eliminated(pairwise(itertools.combinations(range(18), 2)), range(17))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_line_of_a_wide_cover_loses_nothing(narrow):
    infer, log_z, best = FractionalCoveringInference(GRID), Enumeration(GRID).log_z, math.inf
    for lines in np.geomspace(20, 30_000, 30).astype(int):
        tracer = sys.gettrace()
        sys.settrace(interrupt_after(lines))
        try:
            infer.tighten(max_iter=40, tol=0)
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        result = infer.tighten(max_iter=0)
        assert log_z < result.upper_bound <= best
        assert_is_cover(result.covering_numbers, GRID)
        best = result.upper_bound
    assert infer.tighten(max_iter=12).upper_bound < FractionalCoveringInference(GRID, "factors").tighten().upper_bound
