"""Plans in rounds are covers that keep their limits, and only models that gain by them get them."""

import math
import tracemalloc

import networkx as nx
import numpy as np
import pytest

from pgmpy_fcover import ArrayModel, image_grid, spin_glass
from pgmpy_fcover._backend.large.schedule import RoundSchedule
from pgmpy_fcover._backend.large.suitability import suits_rounds
from pgmpy_fcover._backend.runtime.budget import Budget, OutOfTimeError
from tests.answers import Enumeration, grid_log_z
from tests.models import problem_of, random_model


def opened(model, max_states=math.inf, max_bytes=2**30):
    schedule = RoundSchedule(problem_of(model), max_states, max_bytes, 0)
    schedule.open(Budget())
    return schedule


def with_edges(edges, card=2):
    edges = np.array(edges)
    tables = np.random.default_rng(0).normal(size=(len(edges), card, card))
    return ArrayModel(np.full(edges.max() + 1, card), [(edges, tables)])


@pytest.mark.parametrize("max_states", [4, 12])
def test_no_region_outgrows_the_limit_or_the_largest_factor(max_states):
    plan = opened(random_model(3, count=60, max_arity=2), max_states).best.plan
    assert max(stage.card * batch.width for stage in plan.stages for batch in stage.batches) <= max(max_states, 9)


def test_a_hub_with_many_distinct_parts_is_bounded():
    model = with_edges(nx.complete_bipartite_graph(3, 60).edges)
    (edges, tables), hubs = model.groups[0], np.indices((2, 2, 2)).reshape(3, -1)
    fields = tables[np.arange(180)[:, None], hubs[edges[:, 0]]].reshape(3, 60, 8, 2).sum(axis=0)
    log_z = np.logaddexp.reduce(np.logaddexp.reduce(fields, axis=2).sum(axis=0))
    assert opened(model).best.bound == pytest.approx(log_z)
    assert log_z < opened(model, 4).best.bound


def test_lanes_of_a_crowded_bucket_still_give_a_bound(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._backend.large.partition._LANE", 3)
    model = with_edges(nx.complete_graph(10).edges)
    bounds = opened(model, 8).best.trajectory
    assert Enumeration(model.to_pgmpy()).log_z < bounds[-1] < bounds[0]


def test_a_grid_is_bounded_within_four_percent_by_regions_of_32_states():
    log_z = grid_log_z(spin_glass(12), 12)
    assert log_z < opened(spin_glass(12, as_arrays=True), 32).best.bound < 1.04 * log_z


def test_planning_and_passes_stay_within_the_memory_limit():
    problem, limit = problem_of(spin_glass(90, as_arrays=True)), 20e6
    schedule = RoundSchedule(problem, math.inf, limit, 0)
    tracemalloc.start()
    schedule.open(Budget())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert limit / 3 < peak < limit


def test_planning_goes_on_where_a_deadline_stopped_it():
    class Impatient(Budget):
        def check(self):
            if self.charged > 0.01:
                raise OutOfTimeError

    model = spin_glass(10, as_arrays=True)
    schedule, calls = RoundSchedule(problem_of(model), 16, 2**30, 0), 0
    for calls in range(1, 50):  # noqa: B007
        try:
            schedule.plan(Impatient())
            break
        except OutOfTimeError:
            pass
    schedule.open(Budget())
    assert 1 < calls < 49 and schedule.best.bound == opened(model, 16).best.bound


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: spin_glass(100, as_arrays=True), False),
        (lambda: spin_glass(150, as_arrays=True), True),
        (lambda: image_grid(np.zeros((12, 2000, 2)), np.eye(2)), False),
        (lambda: image_grid(np.zeros((150, 150, 2)), [[0, 0], [0, -np.inf]]), False),
        (lambda: image_grid(np.zeros((1, 22_000, 2)), np.eye(2)), True),
        (lambda: image_grid(np.zeros((1, 22_000, 6)), np.eye(6)), False),
    ],
    ids=["small", "wide", "narrow", "zeros", "chain", "chain of many states"],
)
def test_models_that_other_means_may_solve_are_left_to_them_if_memory_allows(model, expected):
    problem = problem_of(model())
    assert suits_rounds(problem, 2**30) == expected
    # Rounds would have to split a chain of many states in so little memory.
    assert suits_rounds(problem, 2**24) == (len(problem.cards) > 20_000 and problem.cards.max() == 2)
