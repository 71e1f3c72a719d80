"""The paper's class with `max_region_states`, up to which `tighten` grows tabulated regions."""

import math
import pickle
import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import PolyCollection

from pgmpy_fcover import FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.fractional.grown import schedule as growing
from pgmpy_fcover._backend.fractional.solvers import tabulated as fractional
from pgmpy_fcover._backend.runtime import budget
from pgmpy_fcover.plots import _region_graph, plot_cover, plot_region_graph
from tests.answers import Enumeration, conic_bound, slack
from tests.inference.test_tighten import interrupt_after
from tests.models import chain, factor, markov, problem_of, random_model, squares

GRID = spin_glass(4, coupling=1.5)
LOG_Z = Enumeration(GRID).log_z


@pytest.fixture(autouse=True)
def _short_solves(regime):
    regime.default_work(tabulated_solve=0.1, growth_round=0.005)


def grown(model=GRID, max_region_states=256, evidence=None, max_iter=12, **options):
    infer = FractionalCoveringInference(model, max_region_states=max_region_states, **options)
    return infer, infer.tighten(evidence, max_iter=max_iter, show_progress=False)


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_growth_goes_well_below_the_best_cover_of_squares(solver):
    infer, result = grown(direction_solver=solver)
    best = conic_bound(GRID, list(FractionalCoveringInference(GRID, squares(4)).region_graph))
    assert LOG_Z < result.upper_bound < LOG_Z + 0.7 * (best - LOG_Z)
    assert max(map(len, result.covering_numbers)) == 8
    assert result.covering_numbers == infer.covering_numbers


@pytest.mark.parametrize("seed", range(12))
def test_every_iterate_is_a_bound_and_keeps_to_the_cap(seed):
    model = random_model(seed, count=10, zeros=[0, 0.05, 0.15][seed % 3], spread=[1, 3, 30, 690][seed % 4])
    evidence, cap = dict.fromkeys(range(seed % 2), 0), [20, 100, 300][seed // 4]
    infer = FractionalCoveringInference(model, max_region_states=cap)
    session, log_z = infer._session(evidence, None), Enumeration(model, evidence).log_z
    first, values = infer.tighten(evidence, max_iter=0).covering_numbers, []
    result = infer.tighten(
        evidence, max_iter=11, tol=0, callback=lambda _: values.append(session.solver._loop.current.value)
    )
    assert min([*values, result.upper_bound]) >= log_z - slack(log_z)
    cover = result.covering_numbers
    assert all(sum(c for region, c in cover.items() if v in region) == pytest.approx(1, abs=1e-12) for v in model)
    for region in cover.keys() - first.keys():
        assert math.prod(session.solver.problem.cards[infer.variables.index(v)] for v in region) <= cap


@pytest.mark.parametrize(
    ("model", "evidence"), [(GRID, {}), (GRID, {5: 1}), (random_model(3, count=12, zeros=0.05), {2: 0})]
)
def test_a_grown_cover_gives_its_bound_again(model, evidence):
    _, result = grown(model, 128, evidence, max_iter=growing.GROWING_ITERATIONS)
    again = FractionalCoveringInference(model, covering_numbers=dict(result.covering_numbers))
    assert again.log_partition_upper_bound(evidence) == pytest.approx(result.upper_bound, abs=5e-3)
    assert again.tighten(evidence, max_iter=1).upper_bound <= result.upper_bound + 5e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_cover_of_a_component_that_evidence_makes_exact_gives_ln_z_again(seed):
    model, evidence = random_model(seed, count=7, spread=3, max_arity=4), {1: 0}
    _, result = grown(model, 4096, evidence)
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    assert again.log_partition_upper_bound(evidence) == pytest.approx(Enumeration(model, evidence).log_z, abs=1e-4)


def test_the_grown_bound_is_the_conic_optimum_of_its_cover():
    model = spin_glass(3)
    _, result = grown(model, 64, max_iter=growing.GROWING_ITERATIONS)
    cover = result.covering_numbers
    assert result.upper_bound == pytest.approx(conic_bound(model, list(cover), cover), abs=1e-3)


def test_a_cover_of_states_that_zeros_removed_can_be_handed_over():
    table = np.zeros((40, 40))
    table[:2, :2] = [[2, 1], [1, 3]]
    model = markov(*(factor((i, i + 1), table) for i in range(8)))
    _, result = grown(model, 64, max_iter=6)
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    assert again.log_partition_upper_bound() == pytest.approx(result.upper_bound, abs=5e-3)


@pytest.mark.parametrize("topology", ["hasse", "bipartite"])
def test_the_region_graph_follows_the_cover(topology):
    infer, result = grown(topology=topology)
    regions = list(result.covering_numbers)
    inclusion = nx.DiGraph((p, c) for p in regions for c in regions if c < p)
    outer = {(p, c) for p, c in inclusion.edges if not inclusion.in_degree(p)}
    expected = set(nx.transitive_reduction(inclusion).edges) if topology == "hasse" else outer
    assert set(infer.region_graph) == set(regions) and set(infer.region_graph.edges) == expected


def test_a_grown_region_can_prove_that_z_is_zero():
    odd_ring = [factor((i, (i + 1) % 9), [0, 1, 1, 0]) for i in range(9)]
    problem = problem_of(markov(*odd_ring, factor((8, 9), [1.1, 1, 1, 1.1]), factor((9, 10), [9, 1, 1, 9])))
    method, unlimited = fractional.TabulatedMethod(1024, "hasse", "auto", 0.0), budget.Budget()
    solver = fractional.FractionalSolver(problem, method, method.dag_for(problem))
    solver.start(unlimited)
    assert solver.upper_bound > -math.inf
    for _ in range(39):
        if not solver.exact:
            solver.step(unlimited, 1e-3)
    assert solver.exact and solver.upper_bound == -math.inf


def test_queries_read_the_grown_regions():
    model = markov(*GRID.factors, *(factor([v], [1, 2]) for v in (0, 6, 13)))
    truth = np.array([Enumeration(model).probability({v: 0}) for v in range(16)])

    def error(infer):
        beliefs = infer.query(range(16), joint=False)
        return np.abs([beliefs[v].values[0] for v in range(16)] - truth).mean()

    infer, _ = grown(model, 1024)
    assert error(infer) < 0.7 * error(FractionalCoveringInference(model, max_region_states=1024))
    np.testing.assert_allclose(infer.query([0, 5]).values.sum(axis=1), infer.query([0]).values, atol=1e-6)


def test_growth_repeats_itself_across_calls_and_pickles():
    infer, _ = grown(max_iter=5)
    assert pickle.loads(pickle.dumps(infer)).tighten(max_iter=7).covering_numbers == grown()[1].covering_numbers


def test_a_sweep_keeps_to_the_limit_on_memory(monkeypatch):
    monkeypatch.setattr(growing, "GROWN_SWEEP_SIZE", 6000)
    monkeypatch.setattr(growing, "_PARTITIONS_THAT_FIT", 0.1)
    infer, sizes = FractionalCoveringInference(GRID, max_region_states=4096), []
    solver = infer._session(None, None).solver

    def note_size(_):
        wiring = solver._loop.current.dual.wiring
        sizes.append(wiring.sizes[wiring.dag.parents].sum())

    result = infer.tighten(max_iter=30, callback=note_size)
    assert sizes[0] < max(sizes) <= solver._wiring.visited + 6000 and result.upper_bound > LOG_Z


def test_where_nothing_can_grow_the_weights_converge():
    model = chain(4, card=12)
    _, result = grown(model, 100, max_iter=None)
    assert result.converged
    assert result.upper_bound == pytest.approx(conic_bound(model, list(result.covering_numbers)), abs=5e-3)


def test_a_short_limit_does_not_all_go_to_the_first_cover(regime):
    clock = regime.simulated_clock()
    model = spin_glass(10, coupling=3)
    first = FractionalCoveringInference(model, max_region_states=4096).log_partition_upper_bound()
    result = FractionalCoveringInference(model, max_region_states=4096).tighten(time_limit=clock.now)
    assert result.stop_reason == "time_limit" and result.upper_bound < first - 1


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_during_growth_loses_nothing():
    infer, _ = grown(max_iter=2)
    for lines in np.geomspace(20, 40_000, 25).astype(int):
        tracer = sys.gettrace()
        sys.settrace(interrupt_after(lines))
        try:
            with pytest.raises(KeyboardInterrupt):
                infer.tighten(max_iter=12, tol=0)
        finally:
            sys.settrace(tracer)
        assert set(infer.region_graph) == set(infer.covering_numbers)
    assert LOG_Z < infer.tighten(max_iter=12).upper_bound < grown()[1].upper_bound + 0.05


def test_plots_show_the_grown_regions(monkeypatch):
    infer, result = grown()
    pos = {i: (i % 4, i // 4) for i in range(16)}
    (polygons,) = [c for c in plot_cover(infer, pos=pos).collections if isinstance(c, PolyCollection)]
    enclosed = {frozenset(v for v in pos if path.contains_point(pos[v])) for path in polygons.get_paths()}
    large = {region for region, c in result.covering_numbers.items() if len(region) > 4 and c > 0.005}
    assert large and large <= enclosed
    monkeypatch.setattr(_region_graph, "_MOST_REGIONS", len(result.covering_numbers) - 1)
    assert plot_region_graph(infer).get_xticklabels()[0].get_text() == "8"
    plt.close("all")
