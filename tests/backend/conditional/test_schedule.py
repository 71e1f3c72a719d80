"""The conditional class's schedule, on a simulated clock that moves only as work is charged."""

import itertools
import math
import warnings

import pytest

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.exact import elimination
from pgmpy_fcover._backend.exact.search import ExactSearch
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import grid_log_z
from tests.models import pairwise, problem_of

pytestmark = pytest.mark.usefixtures("quiet")

SIDE = 14
MODEL = spin_glass(SIDE)
LOG_Z = grid_log_z(MODEL, SIDE)
# So little memory that elimination is sliced, which makes it long for its size.
MEMORY = 2**19


@pytest.fixture
def infer(regime):
    """An object that must make do with its first tree, and the price of that tree."""
    regime.first_tree_only()
    infer = ConditionalCoveringInference(MODEL, max_memory=MEMORY)
    infer.first = infer.log_partition_upper_bound()
    infer.price = infer._session(None, None).solver.presolved_solver._search.plan.seconds
    return infer


def measured_anew(infer):
    solver = infer._session(None, None).solver.presolved_solver
    solver._search.pace._sums = solver._schedule.pace._sums = None
    return infer


def test_a_machine_four_times_slower_gives_up_early_and_falls_back(infer, regime):
    clock, limit = regime.simulated_clock(slowdown=4), 2.5 * infer.price
    result = measured_anew(infer).tighten(time_limit=limit)
    assert 0 < clock.eliminating < 0.2 * limit
    assert not result.exact and LOG_Z < result.upper_bound < infer.first
    assert clock.now < 1.15 * limit
    assert result.exact_seconds == pytest.approx(4 * infer.price, rel=0.35)
    assert "try time_limit=" in result.outlook
    assert infer.tighten(time_limit=int(result.outlook.rpartition("=")[2])).exact


def test_a_machine_four_times_faster_runs_a_plan_priced_above_the_limit(infer, regime):
    regime.simulated_clock(slowdown=1 / 4)
    limit = 0.8 * infer.price
    result = ConditionalCoveringInference(MODEL, max_memory=MEMORY).tighten(time_limit=limit)
    assert result.exact and result.upper_bound == pytest.approx(LOG_Z, rel=1e-12)


def test_finished_slices_bound_ln_z_from_below_and_are_not_run_again(infer, regime, monkeypatch):
    clock = regime.simulated_clock()
    partial_sums = elimination.Elimination.partial_sums

    def interrupted(self, partial_sum):
        slices = math.prod(self.problem.cards[list(self.plan.sliced)])
        yield from itertools.islice(partial_sums(self, partial_sum), slices // 2)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(elimination.Elimination, "partial_sums", interrupted)
        infer.tighten(time_limit=100 * infer.price)
    assert LOG_Z - 5 < infer._session(None, None).lower_bound < LOG_Z
    clock.eliminating = 0.0
    result = infer.tighten(time_limit=100 * infer.price)
    assert result.exact and result.upper_bound == pytest.approx(LOG_Z, rel=1e-12)
    assert clock.eliminating < 0.7 * infer.price


def test_an_elimination_that_fails_late_leaves_a_better_bound_than_the_first(infer, regime):
    clock, limit = regime.simulated_clock(), 1.5 * infer.price

    def stalling():
        clock.drag = 50 if clock.eliminating > 0.9 * infer.price else 1

    regime.before_each_deadline_check(stalling)
    result = measured_anew(infer).tighten(time_limit=limit)
    assert clock.eliminating > 0.9 * infer.price
    assert not result.exact and LOG_Z < result.upper_bound < infer.first


def test_a_longer_search_repeats_a_shorter_one():
    problem = problem_of(pairwise(itertools.combinations(range(12), 2)))
    searches = [ExactSearch(problem, 2**30, 0) for _ in range(2)]
    for search, seconds in zip(searches, (100, 1000), strict=True):
        search.open(Budget())
        search.improve(Budget(seconds=seconds))
    assert searches[0].plan.tree.steps == searches[1].plan.tree.steps


def test_the_result_says_what_was_done_and_what_more_would_take():
    exact = ConditionalCoveringInference(spin_glass(4)).tighten()
    assert (exact.exact_seconds, exact.exact_bytes) == (0, 0) and exact.outlook.startswith("exact")
    capped = ConditionalCoveringInference(spin_glass(6), max_region_states=8).tighten(tol=1.0)
    assert capped.largest_region == 8 and 0 < capped.exact_seconds < math.inf and capped.exact_bytes > 0
    assert "up to 8 states" in repr(capped) and "will not help" in capped.outlook
    dense = FractionalCoveringInference(pairwise(itertools.combinations(range(70), 2)), "factors").tighten(max_iter=0)
    assert dense.largest_region == 4 and "out of reach" in dense.outlook


def test_a_limit_too_short_for_planning_in_python_gets_a_compiled_bound(regime):
    regime.simulated_clock()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba had to compile")
        result = ConditionalCoveringInference(spin_glass(80, as_arrays=True)).tighten(time_limit=0.15)
    assert result.upper_bound < 1.1 * 80**2
